"""How large the population is at the start, and how it shrinks."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxshade.checks import check_count
from jaxshade.core.declarations import Declaration, check_static
from jaxshade.core.settings import Configurable
from jaxshade.names import shown_by_name
from jaxshade.parts.clock import Clock
from jaxshade.parts.schedules import round_half_up
from jaxshade.pytree import as_constant

#: A target and three distinct donors.
SMALLEST_POPULATION = 4


@shown_by_name
def linear_reduction(t: Array, initial: int) -> Array:
    """L-SHADE's rule: from the initial size down to 4 (Tanabe and Fukunaga, 2014)."""
    return initial + (SMALLEST_POPULATION - initial) * t


@shown_by_name
def floored_reduction(t: Array, initial: int) -> Array:
    """Linear reduction that ends up rounded down."""
    return linear_reduction(t, initial) - 0.5


@shown_by_name
def constant_size(t: Array, initial: int) -> int:
    """No reduction."""
    return initial


@dataclass(frozen=True)
class PerDimension:
    """So many members for each coordinate."""

    members: float

    def __call__(self, dim: int) -> float:
        return self.members * dim


@dataclass(frozen=True)
class InAnyDimension:
    """So many members in any dimension, unless the budget is smaller."""

    members: int

    def __call__(self, dim: int) -> int:
        return self.members


def _check_size(name: str, value: Any) -> None:
    if not callable(value):
        check_count(name, value, SMALLEST_POPULATION)


def _check_schedule(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function (t, initial size) -> size, but is {value!r}.")


@dataclass(frozen=True)
class Population(Configurable):
    """The population's size over a run."""

    population_size: int | Callable[[int], float] = Declaration(
        "The initial size: a number of at least 4 that must fit the budget, or a function of the dimension, "
        "whose result is raised to 4 and cut to the budget.",
        "int | Callable[[int], float]",
        _check_size,
    ).field(MISSING)
    population_schedule: Callable[[Array, int], ArrayLike] = Declaration(
        "A function (t, initial size) -> size, whose result is rounded, never grows and stays at 4 or more.",
        "Callable[[Array, int], ArrayLike]",
        _check_schedule,
    ).field(linear_reduction)

    def initial_size(self, dim: int, max_evals: int, given_rows: int | None = None) -> int:
        """The size at the start. `given_rows` is that of a whole population passed as `x0`."""
        if callable(self.population_size):
            wanted = as_constant(self.population_size(dim))
            check_static("What population_size returns", wanted)
            default = min(int(wanted + 0.5), max_evals)
            if given_rows is None:
                return max(default, SMALLEST_POPULATION)
            size = given_rows
        else:
            size = int(self.population_size)
        if given_rows not in (None, size):
            raise ValueError(
                f"x0 has {given_rows} rows, but population_size is {size}. Leave one of them out."
            )
        if size < SMALLEST_POPULATION:
            raise ValueError(f"x0 must be one point or at least {SMALLEST_POPULATION} rows, but has {size}.")
        if size > max_evals:
            raise ValueError(
                f"A population of {size} needs at least that many evaluations, but the search has "
                f"{max_evals}. Raise max_evals, or use a smaller population."
            )
        return size

    def shrinks(self, initial: int, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.population_schedule(jnp.ones((), dtype), initial), dtype) < initial

    def scheduled_size(self, clock: Clock, initial: int) -> Array:
        return round_half_up(jnp.asarray(self.population_schedule(clock.t, initial), clock.t.dtype))

    def tick(self, clock: Clock, cost: Array, initial: int) -> Clock:
        """The clock after one more generation, which has cost so many evaluations."""
        clock = clock.charged(cost)
        size = self.scheduled_size(clock, initial)
        return clock.next_generation(jnp.clip(size, SMALLEST_POPULATION, clock.size), cost)
