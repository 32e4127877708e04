"""Algorithms that run one after another."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.checks import check_number
from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.declarations import check_static
from jaxshade.core.fitness import Members
from jaxshade.core.search import Hybrid, HybridState, Search, Start
from jaxshade.core.task import Task
from jaxshade.hybrids.combination import Combination, key_after
from jaxshade.methods.algorithm import LocalSearch
from jaxshade.pytree import module, select, static

#: What a local search in a chain is promised by default.
LOCAL_SHARE = 0.05


@dataclass(frozen=True, repr=False)
class Chain(Combination):
    """Made by `chain`."""

    name: str
    algorithms: tuple[Algorithm, ...]
    shares: tuple[float, ...]

    def __post_init__(self) -> None:
        self._check(*self.algorithms)
        if len(self.shares) != len(self.algorithms):
            raise ValueError(
                f"shares needs a number for each of {len(self.algorithms)} algorithms, but is {self.shares}."
            )
        for share in self.shares:
            check_static("A share", share)
            check_number("Each of a chain's shares", share, 0, 1)
        if not math.isclose(total := math.fsum(self.shares), 1, abs_tol=1e-6):
            raise ValueError(f"A chain's shares must add up to 1, but {self.shares} add up to {total:g}.")

    def search(self, context: Context) -> Search:
        searches, links, left = [], [], context.max_evals
        for index, algorithm in enumerate(self.algorithms):
            for_later = reserve(math.fsum(self.shares[index + 1 :]), context.max_evals)
            own = replace(context, max_evals=max(left - for_later, 1))
            searches.append(algorithm.search(replace(own, given_rows=None, follows=True) if index else own))
            links.append(_Link(np.int32(for_later), np.int32(context.max_evals), is_first=not index))
            left = for_later
        return ChainSearch(tuple(searches), tuple(links))


def reserve(share: float, max_evals: int) -> int:
    """The evaluations that are set aside for later algorithms with this share."""
    return min(int(share * max_evals), max_evals - 1)


def default_shares(algorithms: tuple[Algorithm, ...]) -> tuple[float, ...]:
    """A little for each local search, and equal parts of the rest for the others."""
    are_local = [isinstance(algorithm, LocalSearch) for algorithm in algorithms]
    if all(are_local):
        return (1 / len(algorithms),) * len(algorithms)
    little = min(LOCAL_SHARE, 1 / len(algorithms))
    rest = (1 - little * sum(are_local)) / (len(algorithms) - sum(are_local))
    return tuple(little if is_local else rest for is_local in are_local)


@module
class _Link:
    """How a search in a chain starts. It must leave `reserve` of a budget of `planned`, and a like share of another."""

    reserve: Any
    planned: Any
    is_first: bool = static()

    def start(self, task: Task, of_chain: Start, evals: Array, best: Members) -> Start:
        # This is exact at the planned budget, although float32 cannot count that far.
        shortfall = (self.planned - of_chain.budget).astype(jnp.float32) / self.planned.astype(jnp.float32)
        waived = jnp.ceil(shortfall * self.reserve.astype(jnp.float32)).astype(jnp.int32)
        limit = of_chain.budget - self.reserve + waived
        if self.is_first:
            return replace(of_chain, budget=limit)
        key = key_after(of_chain.key, evals)
        # After a late restart, the searches before may not have had enough for an evaluation.
        x0 = jnp.where(jnp.isnan(best.points), task.random_point(key), best.points)
        return Start(key=key, budget=limit - evals, x0=x0)


@dataclass(frozen=True)
class ChainSearch(Hybrid):
    searches: tuple[Search, ...]
    links: tuple[_Link, ...]

    def init(self, task: Task, start: Start) -> HybridState:
        zero = jnp.int32(0)
        states = self._first_states(task, start, zero, task.unknown())
        return HybridState(
            key=start.key, budget=start.budget, evals=zero, phase=zero, states=states, best=None
        )

    def next_phase(self, task: Task, state: HybridState, best: Members) -> HybridState:
        phase = state.phase + 1
        fresh = self._first_states(task, Start(key=state.key, budget=state.budget), state.evals, best)
        later = (select(phase == index, fresh[index], state.states[index]) for index in range(1, len(fresh)))
        return replace(state, phase=phase, states=(state.states[0], *later))

    def done(self, task: Task, state: HybridState) -> Array:
        is_last = state.phase == len(self.searches) - 1
        return (is_last & self.phase_is_over(task, state)) | super().done(task, state)

    def _first_states(self, task: Task, start: Start, evals: Array, best: Members) -> tuple[Any, ...]:
        """The state with which each search would begin now."""
        pairs = zip(self.searches, self.links, strict=True)
        return tuple(search.init(task, link.start(task, start, evals, best)) for search, link in pairs)
