"""The two drivers, and the forms in which they run a search."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly
from scipy.optimize import LinearConstraint

import jaxshade as js
from jaxshade.algorithms.registry import FACTORIES
from jaxshade.api.preparation import prepare
from jaxshade.problem.checked import CheckedProblem
from jaxshade.runtime.jax_steps import JaxSteps
from jaxshade.runtime.packing import Packing
from jaxshade.runtime.plan import complete

BOX = [(-5, 5)] * 3


def bumpy(x):
    return x @ x + jnp.cos(3 * x).sum()


@pytest.fixture
def compiled():
    """The names of our programs that XLA has been asked for."""
    names = _COMPILED
    names.clear()
    return names


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, fun_name="", **_: (
        event.endswith("jaxpr_to_mlir_module_duration")
        and "jaxshade_" in fun_name
        and _COMPILED.append(fun_name)
    )
)


def test_a_new_objective_compiles_only_itself(compiled):
    js.minimize(bumpy, BOX, "jso", max_evals=600)
    compiled.clear()
    js.minimize(lambda x: jnp.tanh(x).sum() * jnp.sinh(x[0]), BOX, "jso", max_evals=600)
    assert len(compiled) == 1 and "evaluate" in compiled[0]
    compiled.clear()
    js.minimize(js.host(np.sum), BOX, "jso", max_evals=600)
    assert compiled == []


@pytest.mark.parametrize("algorithm", ["jso", *slowly("auto")])
def test_another_budget_or_number_of_runs_compiles_nothing(algorithm, compiled):
    js.minimize(bumpy, BOX, algorithm, max_evals=6000)
    compiled.clear()
    js.minimize(bumpy, BOX, algorithm, max_evals=6600, runs=3)
    assert compiled == []


OPTIONS = {
    "plain": {},
    "watched": {"target": -1.5, "history": 7, "return_population": True},
    "constrained": {"constraints": LinearConstraint([1, 1, 1], 1, np.inf), "tol": 0.01},
    "polished": {"polish": True},
}


PLANS = {
    "stepwise": js.Plan("cpu", fused=False),
    "one kernel": js.Plan("cpu", fused=True),
    "a batch on a CPU": js.Plan("cpu", chunk_size=2, stages=2, fused=True),
    "a batch on a GPU": js.Plan("gpu", stages=3),
}


def in_each_plan(algorithm, **options):
    found = [js.minimize(bumpy, BOX, algorithm, runs=3, plan=plan, **options) for plan in PLANS.values()]
    return [dataclasses.replace(result, plan=None) for result in found]


@pytest.mark.parametrize("name", slowly(*OPTIONS))
def test_every_plan_makes_the_same_runs(name):
    chex.assert_trees_all_close(*in_each_plan("jso", max_evals=700, **OPTIONS[name]), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [*FACTORIES, "jso-pwi", "shade-ils:explorer=sade"])
def test_blocks_of_live_rows_make_the_trials_of_whole_arrays(algorithm):
    """Only so few generations that rounding does not yet part the runs. The last block overlaps another."""
    sized = algorithm if algorithm == "auto" else f"{algorithm}:population_size=37"
    if algorithm == "lshade-cnepsin":
        # The covariance of fewer individuals is singular, and rounding then chooses some of its axes.
        sized = js.lshade_cnepsin(population_size=37, population_schedule=lambda t, size: size - 21 * t)

    def solve(plan):
        found = js.minimize(bumpy, [(-5, 5)] * 5, sized, max_evals=250, history=10, plan=plan)
        return np.abs(found.x), found.history.fun  # rounding chooses among mirrored minima

    chex.assert_trees_all_close(solve(js.Plan("cpu", fused=True)), solve("gpu"), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_runs_in_different_phases_of_nested_hybrids_are_stepped_as_in_the_loop():
    """A host objective gets the points of all runs together, whichever search each of them is in."""
    algorithm = js.restart(
        js.chain(js.jso(population_size=6), "mts-ls1", shares=(0.9, 0.1)), xtol=0.2, patience=3
    )
    options, sizes = {"max_evals": 500, "runs": 3, "history": 20}, set()

    def on_host(points):
        sizes.add(len(points))
        return np.sum(points**2, axis=1)

    stepped = js.minimize(js.host(on_host, vectorized=True), BOX, algorithm, **options)
    looped = js.minimize(lambda x: jnp.sum(x**2), BOX, algorithm, plan=js.Plan(fused=True), **options)
    assert sizes & {6 + 1 + 1, 6 + 6 + 1}
    chex.assert_trees_all_close(
        (stepped.nit, stepped.history.fun), (looped.nit, looped.history.fun), atol=1e-9
    )


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_run_is_one_kernel_under_the_callers_transformation_too(transform):
    def solve(seed):
        return js.minimize(bumpy, BOX, "jso", max_evals=600, seed=seed).fun

    seeds = np.arange(2) if transform is jax.vmap else np.int32(1)
    assert "xla_cpu_small_call" in jax.jit(transform(solve)).lower(seeds).as_text()
    assert np.ravel(transform(solve)(seeds))[-1] == pytest.approx(solve(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sort(x) @ np.arange(3.0),
        lambda x: jnp.sum(jnp.linalg.solve(np.eye(3) * 9 + jnp.diag(x), x) ** 2),
        lambda x: jnp.sum(jnp.exp(np.linspace(0, 1, 9000)[:, None] * x)),
        lambda x: jnp.abs(jnp.fft.fft(x)).sum() + jnp.zeros(2).at[np.array([0, 0, 1])].add(x**2).max(),
    ],
    ids=["sort", "solve", "long sum", "fft and scatter"],
)
def test_an_objective_that_fits_in_no_kernel(fun):
    found = js.minimize(fun, BOX, "jso", max_evals=600, plan=js.Plan(fused=True))
    assert found.fun == pytest.approx(fun(found.x))


def test_a_callback_comes_after_the_generation_that_reaches_its_count():
    seen = []
    recipe = js.jso(population_size=10, population_schedule=lambda t, size: size)
    found = js.minimize(
        bumpy, BOX, recipe, max_evals=600, callback=lambda r: seen.append(int(r.nfev)), callback_every=245
    )
    assert not found.plan.fused and seen == [250, 490, 600]


def test_a_loop_over_blocks_that_is_small_enough_to_become_one_kernel():
    found = js.minimize(lambda x: x[0] ** 2, BOX, "jso", max_evals=600, plan=js.Plan(block_size=2))
    assert found.fun < 0.01


def test_packing_keeps_every_bit():
    tree = {
        "key": np.array([[2**32 - 1, 7]], np.uint32),
        "flags": np.array([True, False]),
        "values": (np.array([np.nan, -0.0]), np.arange(9000.0).reshape(1, -1), np.zeros((1, 0))),
    }
    packing = Packing.of(tree)
    assert len(packing.pack(tree)) == 3
    for found in (packing.unpack(jax.jit(packing.pack)(tree)), jax.jit(packing.unpack)(packing.pack(tree))):
        for ours, given in zip(jax.tree.leaves(found), jax.tree.leaves(tree), strict=True):
            assert (ours.dtype, ours.shape, ours.tobytes()) == (given.dtype, given.shape, given.tobytes())


def with_a_loop(x):
    return jax.lax.fori_loop(0, 5, lambda _, total: total + bumpy(x), 0.0)


def planned(fun, dim, runs, plan=js.Plan(threads=1)):  # noqa: B008
    problem = CheckedProblem.of(fun, [(-5, 5)] * dim)
    return complete(plan, prepare(js.lshade(), problem), runs, problem.footprint)


def test_only_a_short_call_is_stepped_from_python():
    short, long, repeated = (
        planned(bumpy, 2, 1),
        planned(bumpy, 10, 1),
        planned(bumpy, 2, 1, js.Plan(repeats=1000)),
    )
    assert (short.fused, long.fused, repeated.fused) == (False, True, True)


def test_a_call_with_large_arrays_is_fused_so_that_it_can_be_split():
    assert planned(lambda x: jnp.sum(jnp.cumsum(jnp.arange(1e6) * x[0])), 2, 1).fused


def test_a_cpu_takes_runs_one_by_one_if_the_objective_is_light():
    assert [planned(fun, 10, 8).chunk_size for fun in (bumpy, with_a_loop, js.host(np.sum))] == [1, 8, 8]


def test_a_stepwise_segment_ends_near_where_it_was_asked_to():
    """Ctrl-C, the time limit and a checkpoint see only whole segments."""
    problem = CheckedProblem.of(bumpy, BOX)
    setup = prepare(js.de(population_size=24), problem, max_evals=5000)
    driver = JaxSteps(setup, complete(js.Plan(), setup, 1, problem.footprint))
    _, nfev, _ = driver.advance(driver.begin(np.zeros(1, np.int32)), until=100)
    assert 100 <= nfev[0] <= 200
