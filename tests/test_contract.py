"""What every algorithm promises."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import every_algorithm

import jaxshade as js

# One coordinate is pinned, and the others differ in scale by 18 orders.
BOUNDS = np.array([(-5, 5), (2, 2), (0, 1e-9), (-3e9, 1e9)])
CENTRE = np.array([1, 2, 4e-10, -1e9])
SCALE = np.array([1, 1, 1e-10, 1e9])
BUDGET = 6007

each = pytest.mark.parametrize("name", every_algorithm())
# The others take the longest to compile.
most = pytest.mark.parametrize("name", every_algorithm(quick=("lsrtde",)))


@pytest.fixture(autouse=True)
def strict_promotion():
    """Nothing may widen or broadcast by accident."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def holed_sphere(x, centre):
    value = jnp.sum(((x - centre) / SCALE.astype(x.dtype)) ** 2)
    return jnp.where(x[0] < -3, jnp.inf, jnp.where(x[0] < 0, jnp.nan, value))


@each
def test_minimize_compiles_once_and_spends_the_budget(name, compilations):
    def solve(seed, centre, bounds):
        plan = js.Plan("cpu", chunk_size=2, block_size=16, stages=2)
        options = {"max_evals": BUDGET, "runs": 3, "history": 4, "plan": plan}
        return js.minimize(holed_sphere, bounds, name, args=(centre,), seed=seed, **options)

    result = solve(0, CENTRE, BOUNDS)
    assert list(result.nfev) == [BUDGET] * 3
    assert result.success.all()
    assert (result.fun < 1e-3).all()
    np.testing.assert_allclose(result.fun, jax.vmap(holed_sphere, (0, None))(result.x, CENTRE), atol=1e-15)
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)
    # The runs differ. With gradients, all may be at the minimum by the first milestone.
    assert len(set(zip(result.history.fun[:, 0].tolist(), result.njev.tolist(), strict=True))) == 3

    with compilations() as compiled:
        nothing = solve(1, CENTRE * np.nan, BOUNDS * 2)
    assert not compiled
    assert list(nothing.status) == [js.Status.NO_FINITE_VALUE] * 3
    assert list(nothing.nfev) == [BUDGET] * 3


@most
def test_float32_steps_under_scan_keep_their_types_and_stay_in_the_box(name):
    bounds, centre = BOUNDS.astype(np.float32), CENTRE.astype(np.float32)
    solver = js.solver(name, bounds, max_evals=333)

    def generation(state, _):
        points, live, asked = solver.ask(state)
        values = jax.vmap(holed_sphere, (0, None))(points, centre)
        # A value that is not live would be the best of all if it were heeded.
        told = solver.tell(asked, jnp.where(live, values, -1))
        chex.assert_trees_all_equal_shapes_and_dtypes(state, asked, told)
        return told, (points, live, values)

    state, seen = jax.lax.scan(generation, solver.init(jax.random.key(0)), length=340)
    points, live, values = map(np.asarray, seen)
    result = solver.result(state)
    assert solver.done(state)
    assert live.sum() == int(result.nfev) == 333
    assert ((points[live] >= bounds[:, 0]) & (points[live] <= bounds[:, 1])).all()
    assert result.fun == np.nanmin(values[live])
    assert result.x.dtype == result.fun.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jso", "lshade-spacma", "rdex", "nl-shade-lbc", "lshade-rsp", "shade-ils"])
def test_the_check_that_users_run_passes(name):
    js.check_contract(name)


@most
def test_the_gpu_plan_under_jit_and_vmap_keeps_data_sets_apart(name, float32_only):
    def solve(centre):
        return js.minimize(holed_sphere, BOUNDS, name, args=(centre,), max_evals=BUDGET, runs=2, plan="gpu")

    result = jax.jit(jax.vmap(solve))(np.stack([CENTRE, CENTRE * np.nan, CENTRE * [3, 1, 1, 1]]))
    np.testing.assert_array_equal(result.success, [[True] * 2, [False] * 2, [True] * 2])
    np.testing.assert_array_equal(result.nfev, BUDGET)
    np.testing.assert_allclose(result.best().x[::2, 0], [1, 3], atol=0.05)
