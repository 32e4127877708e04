"""With float64 off, data that lose their meaning in 32 bits are named, and ordinary data are not."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade.pytree import float64_on

pytestmark = [
    pytest.mark.usefixtures("float32_only"),
    pytest.mark.filterwarnings("error", "ignore:overflow encountered in cast"),
]

BOX = [(-5, 5)] * 2
RANDOM = np.random.default_rng(0)
SECONDS = 1.7e9 + np.arange(600.0)
HARMED = {
    "Unix times": (SECONDS, "merges 1700000000.0 and 1700000001.0"),
    "shuffled": (RANDOM.permutation(SECONDS), "merges"),
    "bursts over a year": (np.concatenate([SECONDS[:20] + day * 86400 for day in range(365)]), "merges"),
    "one column of a table": (np.column_stack([SECONDS, *RANDOM.normal(size=(200, 600))]), "merges"),
    "a small signal on an offset": (1 + 1e-8 * RANDOM.normal(size=50), "merges"),
    "milliseconds": ((SECONDS * 1000).astype(np.int64), "wraps 1,700,000,000,000 around"),
    "tiny": (1e-50 * np.arange(1, 9), "turns 1e-50 into zero"),
    "one tiny number": (6.6e-60, "into zero"),
    "huge": (np.array([1.0, 2e40]), "into infinity"),
}
HARMLESS = {
    "many samples": RANDOM.normal(size=1_000_000),
    "sorted samples": np.sort(RANDOM.normal(size=1_000_000)),
    "a fine grid": np.linspace(0, 1, 1_000_000),
    "a symmetric wave": np.cos(2 * np.pi * np.arange(100) / 100),
    "a peak's tails": np.exp(-(np.linspace(-20, 20, 200) ** 2)),
    "tails on a baseline": 1 + np.exp(-(np.linspace(-9, 9, 200) ** 2)),
    "temperatures": 293 + 5 * RANDOM.normal(size=1000),
    "gaps": np.array([1.0, np.nan, np.inf, -np.inf]),
    "counts": np.arange(10**6, 10**6 + 50),
}


def sphere(x):
    return jnp.sum(x**2)


def with_data(x, data):
    return sphere(x) + 0 * jnp.sum(jnp.asarray(data))


def search(fun, *args):
    return js.mts_ls1(fun, np.ones(2), BOX, args=args, max_evals=2)


@pytest.mark.parametrize("name", HARMED)
def test_harm_is_told_with_its_place_and_cure(name):
    data, harm = HARMED[name]
    with pytest.warns(UserWarning, match=rf"{harm}.* in args\[0\]\['t'\].*jax_enable_x64"):
        search(lambda x, given: with_data(x, given["t"]), {"t": data})
    with pytest.warns(UserWarning, match=f"{harm}.* that the objective reads"):
        search(lambda x: with_data(x, data))


@pytest.mark.parametrize("name", HARMLESS)
def test_ordinary_data_give_no_warning(name):
    assert search(with_data, HARMLESS[name]).nfev == 2


@pytest.mark.slow
def test_every_entry_checks_and_the_cure_works():
    signal = np.exp(-(((SECONDS - SECONDS[0] - 317) / 40) ** 2))

    def misfit(p, t):
        return jnp.sum((jnp.exp(-(((t - t[0] - p[0]) / p[1]) ** 2)) - signal) ** 2)

    bounds, solver = [(0, 600), (1, 100)], js.solver("jso", BOX)
    for call in (
        lambda: js.minimize(misfit, bounds, args=(SECONDS,), max_evals=3000),
        lambda: js.lbfgsb(with_data, np.ones(2), args=(SECONDS,)),
        lambda: solver.step(solver.init(0), with_data, SECONDS),
        lambda: search(lambda x, start, end: sphere(x) * (end - start), 1.7e9, 1.7e9 + 9),
        lambda: js.minimize(
            js.host(np.sum), BOX, constraints=LinearConstraint([[1, 1]], 1e9, 1e9 + 1), max_evals=9
        ),
        lambda: js.minimize(
            sphere, BOX, constraints=NonlinearConstraint(lambda x: x[0] - SECONDS, -1e10, 0), max_evals=9
        ),
    ):
        with pytest.warns(UserWarning, match="merges"):
            call()
    shifted = js.minimize(misfit, bounds, args=(SECONDS - SECONDS[0],), max_evals=3000)
    np.testing.assert_allclose(shifted.x, [317, 40], rtol=1e-4)


def by_ask_and_tell(objective):
    solver = js.solver("jso", BOX, max_evals=3000)
    state = solver.init(0)
    while not solver.done(state):
        points, _, state = solver.ask(state)
        state = solver.tell(state, [objective(x) for x in np.asarray(points)])
    return solver.result(state)


@pytest.mark.parametrize(
    "solve",
    [
        lambda objective: js.minimize(objective, BOX, max_evals=3000, runs=2).best(),
        by_ask_and_tell,
        lambda objective: js.lbfgsb(objective, np.array([3.0, 2]), BOX),
        lambda objective: js.mts_ls1(objective, np.array([3.0, 2]), BOX),
    ],
    ids=["minimize", "solver", "lbfgsb", "mts_ls1"],
)
def test_host_values_that_float32_cannot_rank(solve):
    def bowl(offset, scale):
        return js.host(lambda x: offset + scale * np.sum((x.astype(float) - 0.3) ** 2))

    for offset, scale in ((1e6, 1), (0, 1e-50)):
        with pytest.warns(UserWarning, match="merges the objective's values.*Subtract an offset"):
            solve(bowl(offset, scale))
    np.testing.assert_allclose(solve(bowl(1, 1)).x, 0.3, atol=0.01)
    # NumPy keeps the points' float32, so this one merges its values by itself.
    with pytest.warns(UserWarning, match="merges the objective's values near 1000"):
        solve(js.host(lambda x: np.sum((x - 0.3) ** 2) + 1e6))
    np.testing.assert_allclose(solve(js.host(lambda x: np.sum((x - 0.3) ** 2) + 1)).x, 0.3, atol=0.01)


def test_distant_minima_of_one_depth_are_no_loss():
    result = js.minimize(js.host(lambda x: (x[0] ** 2 - 1) ** 2 + 1), BOX, max_evals=5000)
    np.testing.assert_allclose(abs(result.x[0]), 1, atol=1e-3)


def test_float64_that_is_on_only_around_the_call_reaches_its_threads(float32_only):
    with float64_on():
        result = js.minimize(
            jnp.sum, [(0, 1)] * 2, max_evals=100, runs=2, plan=js.Plan(chunk_size=1, threads=2)
        )
    assert result.x.dtype == np.float64
