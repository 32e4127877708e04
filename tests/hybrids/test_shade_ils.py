import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import search_of
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.core.bounds import as_box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Start
from jaxshade.core.task import Task
from jaxshade.hybrids.ils.pool import LBFGSB, MTS, Pool, PoolRule
from jaxshade.hybrids.ils.search import (
    EVOLUTION,
    POINT,
    POPULATION,
    SEARCH_AFTER,
    SEARCH_BEFORE,
    relative_gain,
)
from jaxshade.hybrids.ils.shade import admit

BOX = [(-5, 7)] * 4
SMALL = {"population_size": 10, "long_evals": 40, "evolution_evals": 30, "short_evals": 12}
ITERATION = [SEARCH_BEFORE, EVOLUTION, SEARCH_AFTER]


def ridges(x):
    """Negative near its minimum of -7 at (2, 2, ...), and written for NumPy and JAX alike."""
    return ((x - 2).cumsum() ** 2).sum() - 7


def trace(recipe, fun, max_evals):
    """Drive one run by ask and tell. Returns its result, and for each phase its first state and its points."""
    solver = js.solver(recipe, BOX, max_evals=max_evals)
    state, asked = solver.init(0), []
    while not solver.done(state):
        points, live, state = solver.ask(state)
        points, live = np.asarray(points), np.asarray(live)
        assert np.all((points >= -5) & (points <= 7))
        asked.append((state.run.state, points[live]))
        state = solver.tell(state, np.where(live, [fun(x) for x in points], -1e9))
    groups = [list(group) for _, group in itertools.groupby(asked, lambda entry: int(entry[0].phases_begun))]
    phases = [(jax.device_get(group[0][0]), np.concatenate([rows for _, rows in group])) for group in groups]
    assert sum(len(points) for _, points in phases) == max_evals == solver.result(state).nfev
    return solver.result(state), phases


@pytest.mark.slow
def test_the_phases_of_the_program():
    result, phases = trace(js.shade_ils("authors", **SMALL), ridges, 300)
    assert [state.phase for state, _ in phases[:8]] == [POPULATION, POINT, *ITERATION * 2]
    np.testing.assert_array_equal(phases[1][1], [[1, 1, 1, 1]])
    assert (
        {int(phases[i][0].active) for i in (2, 5)}
        == {int(phases[i][0].active) for i in (4, 7)}
        == {MTS, LBFGSB}
    )
    for (state, points), (after, _) in itertools.pairwise(phases[2:]):
        length = {SEARCH_BEFORE: 40, EVOLUTION: 30, SEARCH_AFTER: 12}[int(state.phase)]
        if state.active == LBFGSB:
            assert len(points) % 5 == 0
            np.testing.assert_allclose(points[1:5] - points[0], 1e-8 * np.eye(4), atol=1e-14)
            np.testing.assert_array_equal(points[0], state.incumbent.points)
        else:
            assert length <= len(points) <= length + (state.active == MTS)
        if state.active == MTS and state.phase == SEARCH_BEFORE:
            assert np.any(after.steps < state.steps)
        elif state.active == MTS:  # the short search's steps are dropped, and a stall resets the others
            np.testing.assert_allclose(after.steps, 2.4 if after.stalls else state.steps)
    assert result.fun == min(ridges(x) for _, points in phases for x in points)


@pytest.mark.slow
def test_three_stalls_restart_it_near_a_member_whatever_the_sign():
    result, phases = trace(js.shade_ils("authors", **SMALL), lambda x: -1000 + 1e-3 * ridges(x), 500)
    assert [state.phase for state, _ in phases[:14]] == [
        POPULATION,
        POINT,
        *ITERATION * 3,
        POPULATION,
        POINT,
        SEARCH_BEFORE,
    ]
    old, (fresh, _), point = phases[10][0], phases[13], phases[12][1][0]
    assert 0 < np.abs(old.evolution.population.points - point).max(axis=1).min() <= 0.12
    np.testing.assert_array_equal(fresh.incumbent.points, point)
    assert fresh.incumbent.fitness.value > old.incumbent.fitness.value >= result.fun
    assert not np.isin(phases[11][1], phases[0][1]).any() and fresh.pools[0].calls == 0 == fresh.stalls
    np.testing.assert_allclose(fresh.steps, 2.4)


@pytest.mark.slow
def test_the_papers_iteration_with_sade_and_the_old_restart():
    recipe = js.shade_ils("ihdels", iteration="paper", **SMALL)
    _, phases = trace(recipe, lambda x: 1.0, 400)
    again = [POPULATION, POINT, EVOLUTION, SEARCH_AFTER]
    assert [state.phase for state, _ in phases[:13]] == [POPULATION, POINT, *ITERATION, *again, *again]
    np.testing.assert_array_equal(phases[2][0].incumbent.points, 1)
    np.testing.assert_array_equal(phases[3][1][:10], phases[0][1])  # SaDE evaluates its population again
    assert trace(recipe, ridges, 1500)[0].fun < -7 + 1e-6


@pytest.mark.slow
def test_the_restart_of_ihdels_only_moves_the_incumbent_to_a_member():
    _, phases = trace(js.shade_ils("authors", restart="ihdels", **SMALL), lambda x: 1.0, 300)
    assert [state.phase for state, _ in phases[:10]] == [
        POPULATION,
        POINT,
        *ITERATION,
        POINT,
        *ITERATION,
        POINT,
    ]
    (before, _), (_, (point,)), (after, _) = phases[4:7]
    assert (before.evolution.population.points == point).all(axis=1).any()
    np.testing.assert_array_equal(after.incumbent.points, point)
    np.testing.assert_array_equal(after.evolution.population.points, before.evolution.population.points)
    assert (after.pools[0].calls, after.stalls) == (1, 0)


@pytest.mark.slow
def test_ihdels_evolves_the_same_members_five_times_in_vain_then_others_and_then_none():
    recipe = js.shade_ils("ihdels-program", **SMALL)
    _, phases = trace(recipe, lambda x: 1.0, 1500)
    calls = [points[:10] for state, points in phases if state.phase == EVOLUTION]
    shared = [[np.isin(one, other).all(axis=1).sum() >= 9 for one in calls] for other in calls]
    np.testing.assert_array_equal(shared, np.kron(np.eye(2), np.ones((5, 5))))
    assert np.isin(calls[0], phases[0][1]).all(axis=1).sum() >= 9
    assert sum(state.phase == SEARCH_AFTER for state, _ in phases) > 12
    assert trace(recipe, ridges, 1500)[0].fun < -7 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sade", "starts_anew"),
    [
        ({"explorer": "ihdels"}, True),
        ({"explorer": "sade", "keeps_mean": False}, True),
        ({"explorer": "sade"}, False),
    ],
)
def test_which_sade_adapts_anew_in_each_call(sade, starts_anew):
    recipe = js.shade_ils("authors", **sade, learning_period=2, **SMALL | {"evolution_evals": 60})
    solver, means = js.solver(recipe, BOX, max_evals=600), {}
    state = solver.init(0)
    while not solver.done(state):
        points, _, state = solver.ask(state)
        if (inner := state.run.state).phase == EVOLUTION:
            means.setdefault(int(inner.evolution.clock.generation), []).append(inner.evolution.parts[0].mean)
        state = solver.tell(state, jax.vmap(ridges)(points))
    assert len(means[2]) > 2 and (set(map(float, means[2])) == {0.5}) == starts_anew
    assert all(0.3 < mean < 0.7 and mean != 0.5 for mean in means[3][:1] + means[5][:1])


@pytest.mark.slow
def test_compiled_runs_are_those_of_ask_and_tell_in_any_batch():
    def whole_numbers(x):
        """Rounding cannot change a comparison of these."""
        return ridges((x * 64 + 0.25) // 1 / 64)

    recipe = js.shade_ils("authors", **SMALL)
    alone, phases = trace(recipe, whole_numbers, 1200)
    batch = js.minimize(whole_numbers, BOX, recipe, max_evals=1200, runs=3, plan="gpu", history=1200)
    values = [whole_numbers(x) for _, points in phases for x in points]
    assert sum(state.phase == POPULATION for state, _ in phases) > 1
    np.testing.assert_array_equal(batch.history.fun[0], np.minimum.accumulate(values))
    np.testing.assert_allclose(batch.x[0], alone.x)
    assert batch.nit[0] == alone.nit and np.all(batch.nfev == 1200) and len(np.unique(batch.x[:, 0])) == 3


@pytest.mark.slow
def test_budgets_scales_and_a_target_in_float32():
    def fun(x, scale):
        return ridges(x / scale) + 7

    def solve(scale, max_evals, target=-1.0):
        bounds = js.Bounds(np.full(30, -5 * scale, np.float32), 7 * scale)
        return js.minimize(
            fun,
            bounds,
            "shade-ils",
            args=(scale,),
            max_evals=max_evals,
            target=target,
            return_population=True,
        )

    for budget in (400, 777, 2222):
        result = solve(1.0, budget)
        assert result.nfev == budget and result.njev == 0 and result.fun.dtype == np.float32
        np.testing.assert_allclose(
            result.population_fun, [fun(x, 1.0) for x in np.asarray(result.population)], rtol=1e-3, atol=1e-3
        )
    for scale in (1e-20, 1.0, 1e20):
        result = solve(scale, 100_000, target=2.0**-10)
        assert result.status == js.Status.TARGET_REACHED and result.nfev < 100_000


@pytest.mark.slow
def test_autodiff_with_a_constraint_and_an_integer_is_charged_to_an_exact_budget():
    def fun(x):
        return ridges(x["real"]) + (x["whole"] - 2.3) ** 2

    options = {
        "constraints": NonlinearConstraint(lambda x: jnp.sum((x["real"] - 2.01) ** 2), 0, 0.01),
        "integrality": {"real": False, "whole": True},
        "runs": 4,
    }
    bounds = js.Bounds(-5, {"real": np.full(20, 7), "whole": 7})
    for budget in (6000, 6001, 6002):
        result = js.minimize(
            fun, bounds, "shade-ils:gradient=autodiff:gradient_cost=7", max_evals=budget, **options
        )
        assert np.all(result.nfev == budget) and np.all(result.njev > 0) and np.all(result.success)
        assert np.all(result.nit * 100 + 8 * result.njev < budget)
    np.testing.assert_allclose(result.best().fun, -7 + 0.09, atol=1e-3)
    assert np.all(result.x["whole"] == 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.minimize(js.host(ridges), BOX, "shade-ils:gradient=autodiff"), "finite-differences"),
        (lambda: js.minimize(ridges, BOX, "shade-ils:population_size=50", max_evals=20), "population of 50"),
        (lambda: js.shade_ils("2018"), "version"),
        (lambda: js.shade_ils(explorer="jade"), "explorer"),
        (lambda: js.shade_ils(threshold=5), "threshold"),
        (lambda: js.shade_ils(treshold=0.05), "Did you mean 'threshold'"),
    ],
)
def test_shade_ils_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_lengths_of_the_phases():
    assert js.shade_ils().rules.lengths(1000) == (25_000, 25_000, 5_000)
    assert js.shade_ils().rules.lengths(10) == (500, 500, 100)
    assert js.shade_ils("paper").rules.lengths(1000) == (25_000,) * 3
    assert [search_of(js.shade_ils(), 5, budget).traits.rows for budget in (5, 100, 400)] == [5, 25, 100]


def test_relative_gain():
    before, after = np.array([[4, 3], [-4, -5], [4, 5], [0, -1], [0, 0], [np.inf, 1], [np.nan, 1]]).T
    gains = jax.jit(relative_gain)(Fitness.of(before), Fitness.of(after))
    np.testing.assert_array_equal(gains, [0.25, 0.25, 0, 1, 0, 1, 1])


def choices(rule, gains, uniform):
    def call(pool, gain):
        method = rule.choose(pool, uniform)
        return rule.learn(pool, method, gain), method

    pool, methods = jax.lax.scan(call, Pool.new(float), np.array(gains, float))
    return pool, methods.tolist()


def test_the_pools():
    gains = [0.5, 0.3, 0.4, 0.2, 0.0, 0.0, 0.0]
    assert choices(PoolRule("latest", 2, 0.15), gains, 0.9)[1] == [
        LBFGSB,
        MTS,
        LBFGSB,
        LBFGSB,
        MTS,
        LBFGSB,
        LBFGSB,
    ]
    assert choices(PoolRule("mts", 2, 0.15), gains, 0.9)[1] == [LBFGSB] + [MTS] * 6
    pool, methods = choices(PoolRule("proportional", 2, 0.15), gains[:3], 0.6)
    assert methods == [LBFGSB] * 3 and pool.gains.tolist() == [0, 0.4]
    np.testing.assert_allclose(pool.chances, np.array([0.15, 1]) / 1.15)


def evolution_of(explorer, size):
    """A task, the evolution, and its state with the values 0, 1, 2, ... after the first generation."""
    task = Task(jax.device_put(as_box(BOX)), jnp.int32(10**6))
    evolution = search_of(js.shade_ils(explorer=explorer, population_size=size), 4).searches[2].evolution

    @jax.jit
    def first_generation():
        state = evolution.init(task, Start(key=jnp.zeros(2, jnp.uint32), budget=task.max_evals))
        values = Fitness.of(jnp.arange(size, dtype=float))
        return evolution.tell(
            task, state, evolution.ask(task, state), Evaluation(fitness=values, cost=state.clock.size)
        )

    return task, evolution, first_generation()


def test_the_incumbent_enters_the_population():
    entering = jax.jit(admit, static_argnums=0)
    _, evolution, state = evolution_of("shade", 5)
    incumbent = Members(points=jnp.full(4, 6.5), fitness=Fitness.of(jnp.array(-1.0)))
    entered = entering(evolution.selection, state, incumbent, jnp.int32(3))
    assert entered.population.fitness.value.tolist() == [0, 1, 2, -1, 4]
    assert np.all(entered.population.points == 6.5, axis=1).tolist() == [True, False, False, True, False]
    assert entered.archive.filled == 5 and np.array_equal(
        entered.archive.points[:5], entered.population.points
    )

    _, evolution, state = evolution_of("standard-shade", 5)
    entered = entering(evolution.selection, state, incumbent, jnp.int32(3))
    assert entered.population.fitness.value.tolist() == [-1, 0, 1, 2, 3]


def test_the_programs_shade_draws_unrepaired_parameters_and_takes_r2_from_the_archive():
    task, evolution, state = evolution_of("shade", 2000)
    memories = jax.tree.map(lambda array: 0 * array, state.parts[0])
    # With all members at 0 and all archived points at 1, a mutant is -F wherever it is used.
    state = replace(
        state,
        parts=(memories, *state.parts[1:]),
        population=replace(state.population, points=jnp.zeros((2000, 4))),
        archive=replace(state.archive, points=jnp.ones((4000, 4))),
    )
    trials = jax.device_get(jax.jit(evolution.ask)(task, state))
    f, cr = trials.notes.f, trials.notes.cr
    for drawn in (f, cr):
        assert abs(drawn.mean()) < 0.01 and abs(drawn.std() - 0.1) < 0.01
    moved = trials.points != 0
    assert moved.any() and not moved[cr <= 0].any()
    np.testing.assert_array_equal(trials.points, np.where(moved, -f[:, None], 0))
