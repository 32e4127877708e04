"""The fast elementary functions, and the basic functions that rest on an identity, against plain NumPy."""

import jax
import numpy as np
import pytest

from jaxshade.suites import basic, elementary

pytestmark = pytest.mark.accuracy

UNIFORM = np.random.default_rng(0).uniform(-1, 1, 20_000)


@pytest.mark.parametrize(
    ("name", "exact", "x", "rtol", "atol"),
    [
        ("sinpi", lambda t: np.sin(np.pi * t), UNIFORM * 0.5, 1e-15, 0),
        ("sinpi", lambda t: np.sin(np.pi * (t % 2)), UNIFORM * 1e6, 0, 2e-15),
        ("sinpi_squared", lambda t: np.sin(np.pi * (t % 1)) ** 2, UNIFORM * 1e6, 0, 2e-15),
        ("sin", np.sin, UNIFORM * 4, 0, 3e-15),
        ("cos", np.cos, UNIFORM * 4, 0, 3e-15),
        ("exp", np.exp, UNIFORM * 700, 1e-15, 0),
        ("log", np.log, np.exp(UNIFORM * 700), 1e-15, 0),
        ("log", np.log, 1 + UNIFORM * 0.5, 1e-15, 0),
    ],
)
def test_accuracy(name, exact, x, rtol, atol):
    np.testing.assert_allclose(jax.jit(getattr(elementary, name))(x), exact(x), rtol=rtol, atol=atol)


def test_the_ends_of_the_range():
    x = np.array([-np.inf, -1e4, 0, 1e4, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(elementary.exp)(x), [0, 0, 1, np.inf, np.inf, np.nan])
    there_and_back = jax.jit(lambda x: elementary.exp(elementary.log(x)))
    np.testing.assert_array_equal(there_and_back(np.array([0, 1, np.inf, np.nan])), [0, 1, np.inf, np.nan])


@pytest.mark.parametrize("rows", [1, 12, 13])
def test_total(rows):
    terms = UNIFORM[: rows * 6].reshape(rows, 2, 3)
    np.testing.assert_allclose(jax.jit(elementary.total)(terms), terms.sum(0), atol=1e-14)


def test_weierstrass_also_where_its_recurrence_is_least_stable():
    z = np.concatenate([UNIFORM, 0.5 + UNIFORM * 1e-8, 1 / 6 + UNIFORM * 1e-8])[None]
    expected = sum(0.5**k * (1 - np.cos(2 * np.pi * (3**k * z[0] % 1))) for k in range(21))
    # A hundred coordinates, all at the worst place, must stay within the competitions' 1e-8.
    np.testing.assert_allclose(jax.jit(basic.weierstrass)(z), expected, rtol=0, atol=1e-8 / 100)


def test_katsuura():
    z = 5 * UNIFORM.reshape(4, -1)
    roughness = sum(np.abs(2**j * z - np.floor(2**j * z + 0.5)) / 2**j for j in range(1, 33))
    expected = 10 / 16 * (np.prod((1 + np.arange(1, 5)[:, None] * roughness) ** (10 / 4**1.2), axis=0) - 1)
    np.testing.assert_allclose(jax.jit(basic.katsuura)(z), expected, rtol=1e-13)
