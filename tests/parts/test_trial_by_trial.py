"""LSHADE44 with counts that change after each trial."""

import jax
import numpy as np
import pytest
from helpers import search_of

import jaxshade as js
from jaxshade.core.bounds import as_box
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Start
from jaxshade.core.task import Task

PAPER = js.lshade44(count_each_trial=True, pbest_distinct=True, forced_coordinate="always")


def test_each_strategy_is_drawn_by_the_wins_of_the_trials_before_it():
    """Only strategy 2 ever wins, and the others are told a worse value than any parent's."""
    size, budget = 30, np.int32(10**6)
    search, task = search_of(PAPER.replace(population_size=size), 3), Task(as_box([(-1, 1)] * 3), budget)

    def step(state, value):
        proposal = search.ask(task, state)
        value = jax.numpy.where((proposal.notes == 2) | (state.evolution.clock.generation == 0), value, 1.0)
        after = search.tell(task, state, proposal, Evaluation(fitness=Fitness(value=value[None]), cost=1))
        return after, (state.draws[state.row], proposal.notes, proposal.points[0], value)

    first = search.init(task, Start(key=np.array([1, 2], np.uint32), budget=budget))
    last, (draws, strategies, points, values) = jax.lax.scan(step, first, -np.arange(4.0 * size))

    wins, resets = np.zeros(4), 0
    for draw, strategy in zip(draws[size:], strategies[size:], strict=True):
        assert strategy == np.searchsorted(np.cumsum(wins + 2) / np.sum(wins + 2), draw)
        wins[2] += strategy == 2
        if 2 / np.sum(wins + 2) < 0.05:
            wins, resets = np.zeros(4), resets + 1
    assert resets and (last.wins == wins).all()
    # The evolution was told of the very trials that were evaluated, and only the winner's memory has learnt.
    np.testing.assert_array_equal(last.evolution.population.points[0], points[np.argmin(values)])
    memories = last.evolution.parts[0].memories.f.values
    assert (memories != 0.5).any(axis=1).tolist() == [False, False, True, False]


@pytest.mark.slow
def test_it_keeps_the_contract():
    js.check_contract(PAPER)


@pytest.mark.slow
def test_it_returns_its_population_and_ends_by_a_tolerance():
    result = js.minimize(
        lambda x: (x**2).sum(), [(-5, 3)] * 3, PAPER, runs=2, atol=1e-6, return_population=True
    )
    assert (result.status == js.Status.CONVERGED).all() and (result.nfev < 30_000).all()
    np.testing.assert_array_equal(result.population[:, 0], result.x)
