"""ARRDE's own rules, on worked cases."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade.api.preparation import prepare
from jaxshade.core.bounds import as_box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.task import Task
from jaxshade.hybrids.arrde.findings import Latest, Stock, outside
from jaxshade.hybrids.arrde.rules import TwoDescents, size_for
from jaxshade.hybrids.arrde.search import Kind
from jaxshade.problem.checked import CheckedProblem

BOX = as_box([(0, 10)] * 2)


def members(*values):
    values = jnp.array(values, float)
    return Members(points=jnp.stack([values, values], axis=1), fitness=Fitness(value=values))


def test_the_population_grows_with_the_budget():
    assert [size_for(10, budget) for budget in (10, 1000, 10_000, 100_000)] == [20, 20, 77, 195]
    assert (size_for(500, 10**8), size_for(2000, 10**8)) == (3000, 4000)


def test_the_size_falls_twice():
    sizes = TwoDescents(10)(jnp.array([0, 0.45, 0.9, 0.9 + 1e-12, 0.95, 1]), 200)
    np.testing.assert_allclose(sizes, [200, 5 + 195 * 0.5**2.347, 5, 50, 5 + 45 / 4, 5], rtol=1e-3)


def test_a_restart_is_uniform_outside_the_regions_or_anywhere_if_they_cover_all():
    first, second = [(0.5, 0.7), (-1, 0.2), (0.6, 0.9), (0, 0)], [(0, 0.6), (0.5, 2), (0, 0), (0, 0)]
    draws = (np.arange(8.0) + 0.5) / 8
    points = outside(BOX, jnp.stack([jnp.array(first), jnp.array(second)], -1), jnp.stack([draws, draws], 1))
    np.testing.assert_allclose(points[:, 0], [2.25, 2.75, 3.25, 3.75, 4.25, 4.75, 9.25, 9.75])
    np.testing.assert_allclose(points[:, 1], 10 * draws)


def test_a_refinement_takes_stored_members_once_and_then_the_reserves():
    stock = Stock.empty(Task(BOX, jnp.int32(1)), 2)
    stock = stock.with_population(
        members(1, 2, 99), jnp.array([True, True, False]), jnp.array([0.1, 0.2, 0.3])
    )
    stock = stock.with_population(members(3, 99, 99), jnp.array([True, False, False]), jnp.array([0.5, 0, 0]))
    sample = stock.sample(jnp.array([0.9, 0.1, 0.5, 0, 0, 0]), members(7, 8, 99, 99, 99, 99), jnp.int32(2))
    np.testing.assert_array_equal(sample.fitness.value, [2, 3, 1, 7, 8, 7])
    assert stock.best.fitness.value == 1


def test_memories_are_drawn_from_all_that_are_stored():
    latest = Latest.empty(2, BOX.lower).with_pair(jnp.array([1.0, 2]), jnp.array([5.0, 6]))
    latest = latest.with_pair(jnp.array([3.0, 4]), jnp.array([7.0, 8]))
    np.testing.assert_array_equal(latest.resampled(jnp.array([[0.99, 0.3], [0.01, 0.6]])), [[4, 2], [5, 7]])


@pytest.fixture(scope="module")
def after_a_cycle():
    setup = prepare(js.arrde(), CheckedProblem.of(jnp.sum, [(0, 10)] * 2), max_evals=1000)
    search, task = setup.search, setup.task
    first, next_phase = jax.jit(search.init)(task, setup.start), jax.jit(search.next_phase)

    def following(kind, restarts, value, t, size=None):
        (last,) = first.states
        clock = last.clock.after(jnp.int32(1000 * t))
        clock = replace(clock, size=search.searches[0].wanted_size(replace(last, clock=clock)))
        population = replace(
            last.population, fitness=Fitness(value=jnp.full(search.traits.rows, value, float))
        )
        clock = replace(clock, size=jnp.int32(size or clock.size))
        last = replace(last, clock=clock, population=population, converged=jnp.bool_(not size))
        stock = first.stock.with_population(members(5), jnp.array([True]), jnp.array([0.5]))
        state = replace(
            first, states=(last,), kind=jnp.int32(kind), restarts=jnp.int32(restarts), stock=stock
        )
        return next_phase(task, state, task.unknown())

    return first, following


def test_the_first_population_is_a_latin_hypercube(after_a_cycle):
    points = after_a_cycle[0].states[0].population.points
    np.testing.assert_array_equal(np.sort(points * len(points) // 10, axis=0).T, [np.arange(len(points))] * 2)


@pytest.mark.parametrize(
    ("cycle", "kind", "tolerance"),
    [
        ((Kind.FIRST, 1, 1, 0.1), Kind.RESTART, 1e-4),
        ((Kind.REFINE, 0, 1, 0.5), Kind.RESTART, 1e-4),
        ((Kind.RESTART, 2, 9, 0.5), Kind.RESTART, 1e-4),
        ((Kind.RESTART, 3, 9, 0.5), Kind.REFINE, 1e-6),
        ((Kind.RESTART, 1, 1, 0.5), Kind.REFINE, 1e-6),
        ((Kind.FIRST, 1, 1, 0.901, 3), Kind.REFINE, 0),
    ],
)
def test_what_follows_a_cycle(after_a_cycle, cycle, kind, tolerance):
    state = after_a_cycle[1](*cycle)
    (following,) = state.states
    assert (state.kind, following.stop_rules[-1]) == (kind, tolerance)
    assert following.clock.evals == int(1000 * cycle[3])
    assert np.isnan(following.population.fitness.value[0]) == (kind == Kind.RESTART)
