"""How many rows a GPU computes for each live member of a population."""

import itertools

import jax
import numpy as np

from jaxshade.evolution.search import Evolution
from jaxshade.pytree import float64_on_within


@float64_on_within
def live_rows(setup):
    """The trials of each generation, by the search's own clock."""
    search, sizes = setup.search, []
    tick = jax.jit(lambda clock: search.sizes.tick(clock, clock.trials, search.initial_size))
    clock = jax.jit(lambda: search.init(setup.task, setup.start).clock)()
    while trials := int(jax.device_get(clock).trials):
        sizes.append(trials)
        clock = tick(clock)
    return np.array(sizes)


def computed_rows(live, bursts):
    """The loop moves to the next capacity at its first test at which the population fits, and ends only at a test."""
    generation = total = 0
    for capacity, smaller in itertools.pairwise([*sorted(bursts, reverse=True), 0]):
        while generation < len(live) and live[generation] > smaller:
            generation += bursts[capacity]
            total += bursts[capacity] * capacity
    return total


def rows_per_live_row(setup, bursts):
    """None for a hybrid, whose populations depend on the values that it finds."""
    if not isinstance(setup.search, Evolution):
        return None
    live = live_rows(setup)
    return computed_rows(live, bursts) / live.sum()
