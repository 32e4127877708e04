"""`auto` on a costly function, and among whole numbers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxshade as js
from jaxshade.core.bounds import as_box
from jaxshade.core.objective import Integrality
from jaxshade.hybrids.portfolio.flips import flipped
from jaxshade.methods.trust_region import minimizer
from jaxshade.ops.random import Random

CENTRE = np.array([0.3, 0.6, 0.45])


@pytest.mark.parametrize(
    ("curvature", "radius", "upper", "step"),
    [(2, 9, 9, [1, 0.5]), (0, 1, 9, [2 / 5**0.5, 1 / 5**0.5]), (2, 9, 0.7, [0.7, 0.5])],
    ids=["inside", "on the sphere", "on a bound"],
)
def test_the_step_minimizes_the_model_in_a_ball_and_a_box(curvature, radius, upper, step):
    inputs = [-2, -1], curvature * np.eye(2), radius, [-9, -9], [upper, 9]
    np.testing.assert_allclose(
        jax.jit(minimizer)(*(np.array(each, float) for each in inputs)), step, rtol=0.03
    )


def bowl(x, xp=np):
    return xp.sum(xp.cosh(3 * xp.cumsum(x - CENTRE)) - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        js.host(lambda x: bowl(x) + 1e-6 * np.sin(1e9 * x @ CENTRE)),
        js.host(lambda x: round(bowl(x), 6)),
        js.host(lambda x: 1e9 + bowl(x)),
        lambda x: bowl(x, jnp) + 1e-6 * jnp.sin(1e9 * x @ CENTRE),
    ],
    ids=["ripple", "rounding", "offset", "ripple with a gradient"],
)
def test_coarse_values_mislead_no_small_search(fun):
    result = js.minimize(fun, [(0, 1)] * 3, max_evals=90, runs=7)
    assert np.median([bowl(x) for x in np.asarray(result.x)]) < 1e-5


def test_a_hop_changes_few_whole_numbers_and_often_keeps_their_sum():
    box, x = as_box([(-0.5, 1.5)] * 6 + [(0, 1)]), np.array([1.0, 1, 0, 0, 0, 0, 0.3])
    integers = Integrality(np.arange(7) < 6, np.zeros(7), np.ones(7))
    hop = jax.jit(
        jax.vmap(lambda n: flipped(box, integers, x, Random(jnp.zeros(2, jnp.uint32), n, 1, float)))
    )
    moves = np.asarray(hop(np.arange(2000))) - x
    assert set(np.abs(moves).sum(axis=1)) == {1, 2, 3, 4} and not moves[:, 6].any()
    assert np.mean(moves.sum(axis=1) == 0) == pytest.approx((0.45 + 0.15) * 0.75, abs=0.04)


@pytest.mark.slow
def test_three_assets_are_chosen_out_of_ten():
    loadings = np.random.default_rng(0).standard_normal((10, 12))
    covariance = loadings @ loadings.T
    budget = LinearConstraint(np.kron(np.eye(2), np.ones(10)), [1, 0], [1, 3])
    only_if_chosen = LinearConstraint(np.hstack([np.eye(10), -np.eye(10)]), -np.inf, 0)
    options = {"constraints": [budget, only_if_chosen], "integrality": np.arange(20) >= 10}
    result = js.minimize(lambda x: x[:10] @ covariance @ x[:10], [(0, 1)] * 20, runs=3, **options)

    choices = (np.ix_(chosen, chosen) for chosen in itertools.combinations(range(10), 3))
    weights = (np.linalg.solve(covariance[chosen], np.ones(3)) for chosen in choices)
    assert result.fun.max() == pytest.approx(
        min(1 / own.sum() for own in weights if (own > 0).all()), rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "max_evals"), [([(0, 1)] * 3, 90), ([js.Choice([1.0, 5, 2]), js.Integer(0, 5), (0, 1)], None)]
)
@pytest.mark.parametrize("gradient", ["auto", "finite-differences"])
def test_it_traces_under_strict_promotion(space, max_evals, gradient, float32_only):
    def solve():
        algorithm, options = js.auto(gradient=gradient), {"max_evals": max_evals, "stall_evals": 50}
        return js.minimize(
            lambda x: sum(jnp.float32(each) ** 2 for each in x), space, algorithm, **options
        ).fun

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(solve).dtype == np.float32
