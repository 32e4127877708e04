"""Where and how an attempt begins. Lengths are shares of the box's width."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Integrality
from jaxshade.core.record import Status
from jaxshade.core.search import HybridState, Start
from jaxshade.core.task import Task
from jaxshade.hybrids.combination import key_after
from jaxshade.hybrids.portfolio.basin_hopping import BasinHopping
from jaxshade.hybrids.portfolio.evidence import Evidence
from jaxshade.hybrids.portfolio.flips import untried_hop
from jaxshade.hybrids.portfolio.regimes import Allocation, Kind, Regime, Shares
from jaxshade.methods.attempt import Attempt
from jaxshade.methods.cma_es import usual_size
from jaxshade.methods.speculative import Speculative, in_batches
from jaxshade.ops.random import Purpose, Random
from jaxshade.pytree import array_module, state

# What populations leave of the budget for a last refinement, and what the axes may take of what is left.
_RESERVE, _AXES_SHARE = 0.03, 0.6
# A large CMA-ES may overspend what its regime is due by this factor.
_OVERDRAFT = 2.5
# The steps of the trust region's first turn, for each variable.
_MODEL_STEPS_A_DIM = 7
# How often a hop among whole numbers also moves the other variables.
_SHAKES = 0.15

# The first attempt starts in the middle of the box, but not at its very centre, which would make all runs alike and
# reward test functions whose minimum is there.
_FIRST_SPREAD, _SPREAD = 0.3, 0.8
_FIRST_STEP, _REFINING_STEP, _STEP_A_HOP = 0.3, 1e-4, 0.4
# A descent's most iterations. With autodiff they cost so little that it may take this many evaluations for each.
_ITERATIONS, _ITERATIONS_A_DIM, _EVALS_WITH_GRADIENT = 30, 8, 30

_SIGMA = 0.12
# By how many decades a step may fall short of that, and the share of attempts that start at the best point.
_LARGE_DECADES, _LARGE_NEAR = 1.7, 0.35
# In usual populations.
_FIRST_LARGE, _MOST_LARGE = 3, 64
# About how many generations CMA-ES takes to converge, and the share of those in which it finds its basin.
_GENERATIONS, _GENERATIONS_A_DIM, _DECISIVE = 80, 10, 2 / 3


def generations(dim: int) -> int:
    return _GENERATIONS + _GENERATIONS_A_DIM * dim


def longest_descent(search: Any, dim: int) -> int:
    """In evaluations."""
    each = max(_EVALS_WITH_GRADIENT, 3 * search.gradient_cost) if search.differences is None else dim + 3
    each = 2 * search.rows if isinstance(search, Speculative) else each
    return (_ITERATIONS + _ITERATIONS_A_DIM * dim) * each


def at_any_scale(box: Box, shares: Array) -> tuple[Array, Array]:
    """Like `box.at`, but even in the logarithm where both bounds have one sign, and by how much that stretches steps.

    A rate between 0.001 and 1000 is as likely to be below 1 as above, and a uniform draw would hardly ever look there.
    """
    span = jnp.log(jnp.divide(box.upper, box.lower))
    x, has_one_sign = box.clip(box.lower * jnp.exp(span * shares)), jnp.isfinite(span) & (span != 0)
    return jnp.where(has_one_sign, x, box.at(shares)), jnp.where(has_one_sign, x * span / box.unit, 1)


def first_population(dim: int, max_evals: int, noisy: bool) -> int:
    """Of a large CMA-ES. Against noise, more points do better than more repeats (Hansen, 2009)."""
    return max(_FIRST_LARGE * usual_size(dim), noisy * max_evals // (2 * generations(dim)))


def largest_population(dim: int, budget: Any) -> Any:
    """Of a large CMA-ES, which must be able to converge one and a half times within the budget."""
    affordable = budget // (3 * generations(dim) // 2)
    return array_module(budget).clip(affordable, 2 * usual_size(dim), _MOST_LARGE * usual_size(dim))


def large_capacity(dim: int, max_evals: int) -> int:
    """The rows for that: a power of two of the usual size, so that most budgets share a program."""
    return usual_size(dim) << math.ceil(math.log2(largest_population(dim, max_evals) / usual_size(dim)))


@state
class PortfolioState(HybridState):
    """`best` is that of the attempt under way.

    Attributes:
        began_at, incumbent: The count of evaluations and the best fitness when that attempt began.
        large_size: The population of the next large CMA-ES.
        tried: If there are whole numbers, the cases of them at which attempts have ended.
        verdict: The status with which it has ended early, or else RUNNING.
    """

    allocation: Allocation
    hopping: BasinHopping
    began_at: Array
    incumbent: Fitness
    large_size: Array
    tried: Any
    evidence: Evidence
    verdict: Array


def first_state(task: Task, start: Start, regime: Regime, large_size: int) -> PortfolioState:
    """Without its searches' states. Basin hopping stands at the first point."""
    box, zero = task.box, jnp.int32(0)
    draw = Random(start.key, 0, 1, box.dtype, Purpose.OTHER).uniform(box.dim)[0]
    return PortfolioState(
        key=start.key,
        budget=start.budget,
        evals=zero,
        phase=zero,
        states=(),
        best=task.unknown(),
        allocation=Allocation.start(regime),
        hopping=BasinHopping.at(box.at(0.5 + _FIRST_SPREAD * (draw - 0.5)) if start.x0 is None else start.x0),
        began_at=zero,
        incumbent=task.unknown().fitness,
        large_size=jnp.asarray(large_size, box.dtype),
        tried=None,
        evidence=Evidence.none(draw[0]),
        verdict=jnp.int32(Status.RUNNING),
    )


class Initializer:
    """The start of an attempt in the current regime. `state.best` is still that of the attempt before.

    Args:
        wait: The evaluations after which the run ends, unless something is gained.
        batch_size: Populations, and what they may spend, are multiples of this.
    """

    def __init__(
        self,
        task: Task,
        searches: dict[Kind, Any],
        state: PortfolioState,
        best: Members,
        shares: Shares,
        wait: Array,
        integers: Integrality | None,
        batch_size: int,
    ) -> None:
        box, left = task.box, state.budget - state.evals
        self._task, self._searches, self._state, self._is_at = task, searches, state, state.allocation.is_at
        self._attempt = Attempt(
            key=key_after(state.key, state.evals), left=left, incumbent=state.incumbent.feasible_value()
        )
        random = Random(self._attempt.key, 0, 1, box.dtype, Purpose.OTHER)
        self._spread = random.uniform(box.dim)[0] - 0.5
        self._depth, self._coin = random.uniform(2)[0]
        self._anywhere = jnp.where(state.evals == 0, state.hopping.x, box.at(0.5 + _SPREAD * self._spread))
        self._incumbent = jnp.where(jnp.isfinite(best.fitness.value), best.points, self._anywhere)
        self._integers, self._batch_size = integers, batch_size
        reserve = self._share(_RESERVE if Kind.DESCENT in searches else 0, state.budget)
        self._before_reserve = jnp.where(left > 3 * reserve, left - reserve, left)
        self._due = state.allocation.due(shares, left)[state.allocation.current].astype(box.dtype)
        self._wait = wait.astype(box.dtype)

    def begin(self, kind: Kind) -> Any:
        """The first state of the search of this kind."""
        return (self._descent, self._axes, self._cma_es, self._evolution, self._trust_region)[kind](
            self._searches[kind]
        )

    def _descent(self, search: Any) -> Any:
        box, hopping, found = self._task.box, self._state.hopping, self._state.best
        assert found is not None
        hops, refines = self._is_at(Regime.HOP), self._is_at(Regime.REFINE)
        x, stretch = at_any_scale(box, 0.5 + self._spread)
        is_stretched = self._is_at(Regime.MULTISTART) & (self._coin < 0.5) & jnp.any(stretch != 1)
        x = jnp.where(is_stretched, x, box.at(0.5 + self._spread))
        x = jnp.where(self._is_at(Regime.FIRST), self._incumbent, x)
        x = jnp.where(hops, self._hop(), x)
        x = jnp.where(refines & ~jnp.isnan(found.points), found.points, x)
        step_size = jnp.where(
            hops, hopping.step_size * _STEP_A_HOP, jnp.where(refines, _REFINING_STEP, _FIRST_STEP)
        )
        step_size *= jnp.where(is_stretched, jnp.minimum(jnp.max(stretch), 1), 1)
        shape = jnp.where(is_stretched, jnp.diag((stretch / jnp.max(stretch)) ** 2), hopping.shape)
        left = jnp.minimum(self._attempt.left, longest_descent(search, box.dim))
        if self._integers is not None:
            one_step = self._batch_size + search.traits.gradient_cost
            left = jnp.where(jnp.all(self._integers.mask), jnp.minimum(left, one_step), left)
        descent = search.begin(self._task, replace(self._attempt, left=left), x, step_size)
        return descent.shaped_if(self._is_at(Regime.HOP, Regime.MULTISTART), shape)

    def _hop(self) -> Array:
        """Whole numbers make moves of their own, mostly while the other variables stay."""
        box, hopping, integers = self._task.box, self._state.hopping, self._integers
        shaken = box.clip(hopping.x + 2 * hopping.step_size * self._spread * box.width)
        if integers is None:
            return shaken
        whole = untried_hop(box, integers, hopping.x, self._state.tried, self._attempt.key)
        return jnp.where(integers.mask, whole, jnp.where(self._coin < _SHAKES, shaken, hopping.x))

    def _axes(self, search: Any) -> Any:
        attempt = replace(self._attempt, left=self._share(_AXES_SHARE, self._attempt.left))
        return search.begin(self._task, attempt, self._incumbent, attempt.incumbent)

    def _cma_es(self, search: Any) -> Any:
        """A wide start at the best point suits a funnel, and a narrow one elsewhere a landscape without any."""
        box, is_near = self._task.box, self._coin < _LARGE_NEAR
        affordable = self._before_reserve.astype(box.dtype) / (_DECISIVE * generations(box.dim))
        size = jnp.maximum(jnp.minimum(self._state.large_size, affordable), usual_size(box.dim))
        size = jnp.minimum(size, largest_population(box.dim, self._state.budget).astype(box.dtype))
        is_wide = is_near | (self._state.allocation.spent[Regime.LARGE] == 0)
        sigma = _SIGMA * 10 ** jnp.where(is_wide, 0, -_LARGE_DECADES * self._depth)
        most = jnp.maximum(jnp.minimum(_OVERDRAFT * self._due, self._wait), size)
        left = in_batches(jnp.minimum(self._before_reserve, most.astype(jnp.int32)), self._batch_size)
        attempt = replace(self._attempt, left=jnp.minimum(left, self._attempt.left))
        x = jnp.where(is_near, self._incumbent, self._anywhere)
        return search.begin(
            self._task, attempt, x, sigma, in_batches(size.astype(jnp.int32), self._batch_size)
        )

    def _evolution(self, search: Any) -> Any:
        budget = jnp.minimum(self._due.astype(jnp.int32), self._before_reserve)
        return search.init(self._task, Start(key=self._attempt.key, budget=budget))

    def _trust_region(self, search: Any) -> Any:
        """Its first turn is short. Later ones go on from there."""
        box, left = self._task.box, self._attempt.left
        if self._state.states:
            last = self._state.states[-1]
            return replace(last, attempt=replace(last.attempt, left=left))
        left = jnp.minimum(left, search.traits.rows + _MODEL_STEPS_A_DIM * box.dim * self._batch_size)
        return search.begin(
            self._task,
            replace(self._attempt, left=left),
            self._incumbent,
            jnp.asarray(_FIRST_STEP, box.dtype),
        )

    def _share(self, share: float, evals: Array) -> Array:
        return (share * evals.astype(self._task.box.dtype)).astype(jnp.int32)
