"""CMA-ES with a population of any size up to its arrays' capacity, in units of the box's width."""

import dataclasses
import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Traits
from jaxshade.core.task import Task
from jaxshade.methods.attempt import Attempt, Attempter, is_rounding
from jaxshade.ops.linalg import cholesky, matmul
from jaxshade.ops.live import over_live_rows, rows_at, sum_over_live_rows
from jaxshade.ops.random import Random
from jaxshade.ops.rows import row_numbers, take
from jaxshade.parts.cma import expected_norm, log_ranks, usual_rates
from jaxshade.pytree import state

# Shares of the box's width.
_MARGIN, _WIDEST = 0.03, 0.6
_HOPELESS, _FORGETTING = 0.1, 0.5
# The generations without a record after which it stagnates.
_PATIENCE, _PATIENCE_A_DIM = 30.0, 60.0
# In the tutorial's dampings. A step that shrinks more slowly finds better basins.
_DAMPING = 4 / 3


def usual_size(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


@state
class Rates:
    """The weights by rank and the learning rates of Hansen's tutorial (2016, table 1)."""

    weights: Array
    parents: Array
    sigma: Array
    damping: Array
    path: Array
    rank_one: Array
    rank_mu: Array

    @staticmethod
    def of(size: Array, rows: int, dim: int) -> "Rates":
        raw = log_ranks(size, rows)
        good, bad = (part / jnp.sum(part) for part in (jnp.maximum(raw, 0), jnp.minimum(raw, 0)))
        mu, bad_mu = 1 / jnp.sum(good**2), 1 / jnp.sum(bad**2)
        path, sigma, rank_one, damping = usual_rates(mu, dim)
        rank_mu = jnp.minimum(1 - rank_one, 2 * (mu - 1.75 + 1 / mu) / ((dim + 2) ** 2 + mu))
        against = jnp.minimum(1 + rank_one / rank_mu, 1 + 2 * bad_mu / (mu + 2))
        return Rates(
            weights=good - bad * jnp.minimum(against, (1 - rank_one - rank_mu) / (dim * rank_mu)),
            parents=mu,
            sigma=sigma,
            damping=damping,
            path=path,
            rank_one=rank_one,
            rank_mu=rank_mu,
        )


@state
class CmaEsState:
    """One attempt of CMA-ES. Its covariance is `factor` times its own transpose.

    Attributes:
        records: The lowest best value, median value and violation of any generation.
        idle: The generations since one of those fell.
        spread: The largest of the latest differences between its best and median value, the older ones discounted.
    """

    attempt: Attempt
    size: Array
    rates: Rates
    mean: Array
    sigma: Array
    covariance: Array
    factor: Array
    sigma_path: Array
    path: Array
    generation: Array
    records: Array
    idle: Array
    spread: Array
    is_over: Array


@dataclasses.dataclass(frozen=True)
class CmaEs(Attempter):
    """CMA-ES with the active update (Hansen, 2016).

    A Cholesky factor stands in for the square root (Krause, Arbonès and Igel, 2016), as it is far cheaper.
    The distribution is unbounded, and its samples are `folded` into the box.
    """

    capacity: int

    def begin(
        self,
        task: Task,
        attempt: Attempt,
        x: Array,
        step_size: Array,
        size: Array | None = None,
    ) -> CmaEsState:
        identity, zeros = jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x)
        size = jnp.minimum(self.capacity if size is None else size, self.capacity).astype(jnp.int32)
        return CmaEsState(
            attempt=attempt,
            size=size,
            rates=Rates.of(size.astype(x.dtype), self.capacity, len(x)),
            mean=unfolded(task.box, x),
            sigma=step_size,
            covariance=identity,
            factor=identity,
            sigma_path=zeros,
            path=zeros,
            generation=jnp.int32(0),
            records=jnp.full(3, jnp.inf, x.dtype),
            idle=jnp.int32(0),
            spread=jnp.zeros_like(step_size),
            is_over=jnp.bool_(False),
        )

    def ask(self, task: Task, state: CmaEsState) -> Proposal:
        box, count = task.box, state.attempt.allows(state.size)
        random = Random(state.attempt.key, state.generation, self.capacity, box.dtype)

        def sample(first: Any, rows: int) -> tuple[Array, Any]:
            with random.for_rows(first, rows) as own:
                normal = own.normal(box.dim)
            steps = matmul(normal, state.factor.T)
            return folded(box, state.mean[None] + steps * (state.sigma * box.width)[None]), (normal, steps)

        in_the_box = jnp.broadcast_to(box.lower[None], (self.capacity, box.dim))
        points, notes = over_live_rows(sample, count, self.capacity, onto=(in_the_box, None))
        return Proposal(points=points, count=count, notes=notes)

    def tell(self, task: Task, state: CmaEsState, proposal: Proposal, evaluation: Evaluation) -> CmaEsState:
        live = row_numbers(self.capacity) < proposal.count
        order, fitness = evaluation.fitness.only(live).sorted(count=proposal.count)
        state = _adapted(task.box, state, proposal, order)
        state = replace(
            state, attempt=state.attempt.charged(evaluation.cost), generation=state.generation + 1
        )
        return _judged(task.box, state, fitness)

    def done(self, task: Task, state: CmaEsState) -> Array:
        return state.is_over | (state.attempt.left <= 0)

    @property
    def traits(self) -> Traits:
        return Traits(self.capacity, is_local=True)


def _adapted(box: Box, old: CmaEsState, proposal: Proposal, order: Array) -> CmaEsState:
    """After a generation whose rows rank in this order."""
    rates, dim = old.rates, box.dim

    def weighted(first: Any, rows: int) -> tuple[Array, Array, Array]:
        weights, ranked = rows_at((rates.weights, order), first, rows)
        (normal, steps), good = take(proposal.notes, ranked), jnp.maximum(weights, 0)
        # A bad step counts by its direction alone, which keeps the covariance positive.
        weights *= jnp.where(weights < 0, dim / jnp.sum(normal**2, axis=1), 1)
        return matmul(good, normal), matmul(good, steps), matmul(steps.T * weights[None], steps)

    draw, step, scatter = sum_over_live_rows(weighted, proposal.count, len(order))

    def followed(path: Array, rate: Array, move: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.parents) * move

    sigma_path = followed(old.sigma_path, rates.sigma, draw)
    squared = matmul(sigma_path, sigma_path)
    age = old.generation.astype(box.dtype) + 1
    is_steady = squared / (1 - (1 - rates.sigma) ** (2 * age)) < dim * (2 + 4 / (dim + 1))
    path = followed(old.path, rates.path, jnp.where(is_steady, step, 0))
    lost = rates.rank_one * jnp.where(is_steady, 1, (1 - rates.path) ** 2) + rates.rank_mu * jnp.sum(
        rates.weights
    )
    covariance = (
        (1 - lost) * old.covariance + rates.rank_one * jnp.outer(path, path) + rates.rank_mu * scatter
    )
    excess = jnp.sqrt(squared) / expected_norm(dim) - 1
    growth = jnp.minimum(rates.sigma / (_DAMPING * rates.damping) * excess, 1)
    return replace(
        old,
        mean=old.mean + old.sigma * step * box.width,
        sigma=jnp.minimum(old.sigma * jnp.exp(growth), _WIDEST / jnp.sqrt(jnp.max(jnp.diag(covariance)))),
        covariance=covariance,
        factor=cholesky(covariance),
        sigma_path=sigma_path,
        path=path,
    )


def _judged(box: Box, state: CmaEsState, ranked: Fitness) -> CmaEsState:
    """It is over once it has collapsed, stagnates, or converges on a value that has been beaten."""
    values = ranked.feasible_value()
    # At an active constraint, half of the samples have no value.
    is_upper = (row_numbers(len(values)) <= state.size // 2) & (values < jnp.inf)
    best, median = values[0], jnp.max(values, where=is_upper, initial=values[0])
    violation = jnp.zeros_like(best) if ranked.violation is None else ranked.violation[0]
    lowest = jnp.stack([best, jnp.where(median > best, median, jnp.inf), violation])
    idle = jnp.where(jnp.any(lowest < state.records), 0, state.idle + 1)
    spread = jnp.maximum(jnp.where(median < jnp.inf, median - best, 0), _FORGETTING * state.spread)
    records = jnp.minimum(state.records, lowest)
    deviations = state.sigma * jnp.sqrt(jnp.diag(state.covariance)) * box.width
    has_gathered = jnp.all(is_rounding(deviations, jnp.abs(state.mean) + 1e-3 * box.width))
    is_level = is_rounding(spread, best) | state.attempt.is_hopeless(records[0], spread, _HOPELESS)
    is_level &= ~((violation > 0) & (violation < jnp.inf)) & ((median > best) | (values[1] == best))
    patience = _PATIENCE + _PATIENCE_A_DIM * box.dim / state.size.astype(box.dtype)
    is_over = has_gathered | (is_level & (state.generation > 3)) | (idle.astype(box.dtype) > patience)
    is_broken = ~jnp.isfinite(jnp.sum(state.factor) + state.sigma)
    return replace(state, records=records, idle=idle, spread=spread, is_over=is_over | is_broken)


def folded(box: Box, points: Array) -> Array:
    """Mirrored into the box at a margin beyond its bounds. A parabola joins the two sides, so that a minimum on a bound
    is smooth, and points that are further inside than the margin keep every bit."""
    lower, unit = box.lower[None], box.unit[None]
    shares = (points - lower) / unit
    periods = (shares + _MARGIN) / (2 + 4 * _MARGIN)
    mirrored = jnp.abs(periods - jnp.round(periods)) * (2 + 4 * _MARGIN) - _MARGIN
    edge = jnp.minimum(mirrored, 1 - mirrored)
    edge = jnp.where(edge < _MARGIN, (edge + _MARGIN) ** 2 / (4 * _MARGIN), edge)
    near = box.clip(jnp.where(mirrored < 0.5, lower + edge * unit, box.upper[None] - edge * unit))
    is_inside = (shares > _MARGIN) & (shares < 1 - _MARGIN) & (box.width > 0)[None]
    return jnp.where(is_inside, points, jnp.where(jnp.isnan(near), lower, near))


def unfolded(box: Box, x: Array) -> Array:
    """The nearest point that is `folded` onto x."""
    below, above = (x - box.lower) / box.unit, (box.upper - x) / box.unit
    edge = jnp.minimum(below, above)
    outward = jnp.where(edge < _MARGIN, (jnp.sqrt(edge) - _MARGIN**0.5) ** 2, 0) * box.width
    return jnp.where(below < above, x - outward, x + outward)
