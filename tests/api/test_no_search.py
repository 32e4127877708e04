"""Calls in which no real search takes place are errors, or no success."""

import multiprocessing
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.tracing import internals

BOX = [(-5, 5)] * 2
TABLE = np.array([4.0, 3, 2, 1])


def test_equal_rows_in_x0():
    rows = np.column_stack([np.linspace(-1, 1, 6), np.ones(6)])
    with pytest.raises(ValueError, match="All rows of x0 are equal in coordinate 1"):
        js.minimize(jnp.sum, BOX, "jso", x0=rows)
    assert (
        jax.jit(lambda x0: js.minimize(jnp.sum, BOX, "jso", x0=x0, max_evals=50).status)(rows)
        == js.Status.INVALID_INPUT
    )


def test_two_numbers_take_the_shape_of_x0_whatever_its_length():
    assert js.minimize(jnp.sum, js.Bounds(-3, 3), "jso", x0=np.zeros(5), max_evals=50).x.shape == (5,)


def test_lows_and_highs_written_as_two_pairs():
    with pytest.raises(ValueError, match=r"pin both.*jaxshade\.Bounds"):
        js.minimize(jnp.sum, [(-5, -5), (5, 5)], "jso")


def test_a_constant_index_beyond_the_data():
    with pytest.raises(ValueError, match="reads index 3"):
        js.minimize(lambda x, d: jnp.sum((x - d[3]) ** 2), BOX, "jso", args=(jnp.ones(3),))


READERS = {
    "one element": lambda i, table: table[i[0]],
    "several": lambda i, table: table[i].sum(),
    "of integers": lambda i, table: table.astype(int)[i[0]] * 1.0,
    "in a loop": lambda i, table: jax.lax.fori_loop(0, 2, lambda k, total: total + table[i[k]], 0.0),
}


@pytest.mark.parametrize("name", READERS)
def test_an_integer_variable_that_indexes_past_the_end(name):
    def solve(highest):
        def fun(x, table):
            return READERS[name](x.astype(int), table) - 1e-3 * x.sum()

        return js.minimize(fun, [(0, highest)] * 2, "jso", args=(TABLE,), integrality=True, max_evals=300)

    assert solve(3).success
    assert solve(5).status == js.Status.INDEX_OUT_OF_RANGE and not solve(5).success


def test_an_index_out_of_range_that_is_masked_does_no_harm():
    def fun(x, table):
        return jnp.where(x[0] < 4, table[x[0].astype(int)], -x[0])

    assert js.minimize(fun, [(0, 5)], "jso", args=(TABLE,), integrality=True, max_evals=100).success


LOADS = np.array([3.0, 2, 4])


def test_an_integer_variable_that_writes_past_the_end():
    def solve(highest):
        def longest(x):
            return jnp.zeros(2).at[x.astype(int)].add(LOADS).max()

        return js.minimize(longest, [(0, highest)] * 3, "jso", integrality=True, max_evals=200)

    assert solve(1).success and solve(2).status == js.Status.INDEX_OUT_OF_RANGE
    with pytest.raises(ValueError, match="writes index 2"):
        js.minimize(lambda x: jnp.zeros(2).at[2].set(x[0]).sum(), BOX, "jso")


@pytest.mark.slow
@pytest.mark.parametrize(
    "count",
    [
        lambda i: jnp.bincount(i, length=2),
        lambda i: jnp.histogram(i, np.array([0, 0.5, 1.5]))[0],
        lambda i: jax.ops.segment_sum(LOADS, i, 2),
        lambda i: jnp.zeros(2).at[i].add(LOADS, mode="clip") * np.array([1, 0]),
    ],
)
def test_what_jax_means_to_drop_does_no_harm(count):
    result = js.minimize(
        lambda x: count(x.astype(int)).sum() - x.sum(), [(0, 3)] * 3, "jso", integrality=True
    )
    assert result.success and result.x.tolist() == [3] * 3


@pytest.mark.parametrize("place", ["objective", pytest.param("constraint", marks=pytest.mark.slow)])
def test_a_solver_that_reads_past_the_end(place):
    def read(x):
        return jnp.asarray(TABLE)[x[0].astype(int)] - 0.01 * x[0]

    limits, fun = ((), read) if place == "objective" else (NonlinearConstraint(read, 0, 9), lambda x: -x[0])
    solver = js.solver("jso", [(0, 4)], constraints=limits, integrality=True, max_evals=20, x0=[4])
    assert solver.result(solver.step(solver.init(0), fun)).status == js.Status.INDEX_OUT_OF_RANGE


def likelihood(x):
    """It underflows everywhere."""
    return -jnp.exp(-1000 - x @ x)


def by_ask_and_tell(fun, bounds, **options):
    solver = js.solver("jso", bounds, **options)
    state = solver.init(0)
    while not solver.done(state):
        points, _, state = solver.ask(state)
        state = solver.tell(state, jax.vmap(fun)(points))
    return solver.result(state)


@pytest.mark.parametrize(
    "search",
    [
        js.minimize,
        *slowly(lambda fun, *rest, **more: js.minimize(js.host(fun), *rest, **more), by_ask_and_tell),
    ],
)
def test_a_constant_is_no_success_but_a_floor_is(search):
    assert search(likelihood, BOX, max_evals=200).status == js.Status.LOW_PRECISION
    assert search(lambda x: jnp.maximum(x[0] - 4, 0), BOX, max_evals=200).success


@pytest.mark.slow
@pytest.mark.parametrize("search", [js.minimize, by_ask_and_tell])
def test_a_constant_with_constraints_asks_for_a_feasible_point(search):
    assert search(likelihood, BOX, max_evals=200, constraints=NonlinearConstraint(jnp.sum, 1, 2)).success


def test_a_jitted_function_whose_global_has_changed():
    centre = [1.0]
    distance = jax.jit(lambda x: jnp.sum((x - centre[0]) ** 2))
    solver = js.solver("jso", BOX, max_evals=100)
    for centre[0] in (1.0, 3.0):
        for fun in (distance, lambda x: 2 * distance(x)):
            np.testing.assert_allclose(js.minimize(fun, BOX, "jso", max_evals=2000).x, centre[0], atol=1e-3)
        stepped = solver.result(solver.step(solver.step(solver.init(0), distance), distance))
        assert stepped.fun == pytest.approx(np.sum((stepped.x - centre[0]) ** 2))


def test_the_users_compiled_functions_outlive_our_housekeeping(monkeypatch, compilations):
    monkeypatch.setattr(internals, "_MOST_STEPS_KEPT", 0)
    users, x = jax.jit(lambda x: 3 * x), jnp.ones(7)
    users(x)
    js.minimize(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * x[0], 1.0), BOX, "jso", max_evals=50)
    with compilations() as events:
        users(x)
    assert events == []


@pytest.mark.parametrize("wrap", [lambda fun: fun, js.host], ids=["jax", "host"])
def test_minus_infinity(wrap):
    result = js.minimize(wrap(lambda x: jnp.where(x[0] > 4, -jnp.inf, x[1])), BOX, "jso", max_evals=200)
    assert (result.status, result.success) == (js.Status.UNBOUNDED, False)


def test_a_stray_stop_iteration():
    def running_dry():
        readings = iter(range(30))
        return js.host(lambda x: x.sum() + next(readings))

    assert not js.minimize(running_dry(), BOX, "jso", max_evals=200).success
    assert not js.minimize(
        js.host(np.sum), BOX, "jso", constraints=NonlinearConstraint(running_dry(), 0, 99)
    ).success


def test_a_masked_constraint_does_not_hold():
    root = NonlinearConstraint(lambda x: np.ma.sqrt(x[:1]), -np.inf, 9)
    assert js.minimize(js.host(np.sum), BOX, "jso", constraints=root, max_evals=300).x[0] >= 0


def search_in_a_fork():
    with pytest.raises(RuntimeError, match="spawn"):
        js.solver("jso", BOX)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_is_refused_at_once():
    jnp.ones(2).block_until_ready()
    child = multiprocessing.get_context("fork").Process(target=search_in_a_fork, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
