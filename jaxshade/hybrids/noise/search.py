"""A search that is told means of repeated evaluations, and whose answer is chosen and valued apart from it."""

import dataclasses
import enum
import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core import step
from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.record import Record
from jaxshade.core.search import Proposal, Search, Start, Summary, Traits
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.hybrids.noise.resampling import Resampling
from jaxshade.hybrids.noise.tally import MOST_COPIES, Tally
from jaxshade.ops.linalg import matmul
from jaxshade.ops.random import derive_key
from jaxshade.ops.rows import as_row, first_row, row_numbers, take
from jaxshade.parts.cma import recombination_weights
from jaxshade.pytree import array_module, select, state

# Over what shares of the evaluations so far the good points are averaged.
_HORIZONS = (0.35, 0.05)
_OWN_BEST, _CANDIDATES = len(_HORIZONS), len(_HORIZONS) + 2
# Shares of the evaluations so far: for each candidate in the last race, and for the winner's estimate.
_RACE, _ESTIMATE = 0.01, 0.03
# Earlier re-evaluations get this much of that, each time the evaluations have grown by this factor.
_INTERIM, _SPACING, _FIRST_REEVALUATION = 0.4, 1.5, 400
_FEWEST_REPEATS = 4
# In standard errors: by how much a candidate must lose to a later one, and an estimate be below the target.
_LEAD, _DOUBT = 1.5, 3.0


class _Doing(enum.IntEnum):
    SEARCH = 0
    RACE = 1
    ESTIMATE = 2
    NOTHING = 3


@state
class NoisyState:
    """`run` is the search's own, and `proposal` the one for which it waits.

    Attributes:
        allowance: The search's budget, which leaves enough for the last re-evaluation.
        unbilled: Evaluations that the search's clock has yet to count.
        centres: The mean of the good points, for each horizon.
        answer, doubt: The latest winner with its estimate, and by how much that may be too low.
    """

    key: Array
    budget: Array
    allowance: Array
    evals: Array
    unbilled: Array
    doing: Array
    run: Run
    proposal: Proposal
    tally: Tally
    resampling: Resampling
    centres: Array
    reevaluation_at: Array
    answer: Members
    doubt: Array


@dataclasses.dataclass(frozen=True)
class Noisy(Search):
    """From time to time, and at the end, a *re-evaluation* replaces the answer.

    Its candidates are means of the recent good points, the search's own best, and the answer so far. They race on fresh
    evaluations. The winner is evaluated afresh once more, since the values by which it has won are biased.
    """

    search: Search

    def init(self, task: Task, start: Start) -> NoisyState:
        zero, scalar, budget = jnp.int32(0), jnp.zeros((), task.box.dtype), start.budget
        allowance = allowance_in(budget)
        inner = _inner_task(task, allowance)
        first = self.search.init(inner, replace(start, key=derive_key(start.key, 0), budget=allowance))
        run = Run(state=first, record=Record.empty(inner))
        proposal = step.ask(self.search, inner, run)
        return NoisyState(
            key=derive_key(start.key, 1),
            budget=budget,
            allowance=allowance,
            evals=zero,
            unbilled=zero,
            doing=jnp.int32(_Doing.SEARCH),
            run=run,
            proposal=proposal,
            tally=Tally.of(proposal.points, self.traits.rows, proposal.count, zero + 1),
            resampling=Resampling.start(scalar),
            centres=jnp.stack([proposal.points[0]] * len(_HORIZONS)),
            reevaluation_at=zero + _FIRST_REEVALUATION,
            answer=task.unknown(),
            doubt=scalar + jnp.inf,
        )

    def ask(self, task: Task, state: NoisyState) -> Proposal:
        points, count = state.tally.next_points()
        keys = jax.vmap(derive_key, (None, 0))(state.key, state.evals + row_numbers(self.traits.rows))
        return Proposal(points=points, count=count, keys=keys)

    def tell(self, task: Task, state: NoisyState, proposal: Proposal, evaluation: Evaluation) -> NoisyState:
        # Until the first re-evaluation, the answer is a point that no luck has chosen.
        first = first_row(Members(points=proposal.points, fitness=evaluation.fitness))
        state = replace(
            state,
            evals=state.evals + proposal.count,
            unbilled=state.unbilled + proposal.count,
            tally=state.tally.with_next(evaluation.fitness),
            answer=select(
                jnp.isnan(state.answer.fitness.value) & (state.doubt == jnp.inf), first, state.answer
            ),
        )
        # One can follow another at once, as a tiny budget has no race. A loop would make a GPU wait for the host.
        afters = self._after_proposal, self._after_race, self._after_estimate
        for doing, after in zip(_Doing, afters, strict=False):
            is_due = state.tally.is_complete & (state.doing == doing.value)
            state = lax.cond(is_due, functools.partial(after, task), lambda same: same, state)
        return state

    def done(self, task: Task, state: NoisyState) -> Array:
        return state.doing == _Doing.NOTHING.value

    def summary(self, task: Task, state: NoisyState) -> Summary:
        record = state.run.record
        kept = record.population or as_row(record.best)
        return Summary(
            population=_raised(kept, state.resampling.ageing),
            size=jnp.int32(len(kept.points)),
            generations=record.nit,
            converged=record.converged & self.done(task, state),
            best=state.answer,
            doubt=state.doubt,
        )

    @property
    def traits(self) -> Traits:
        own = self.search.traits
        return Traits(max(own.rows, MOST_COPIES), own.population_rows, batches_well=own.batches_well)

    def _after_proposal(self, task: Task, state: NoisyState) -> NoisyState:
        tally, run, inner = state.tally, state.run, _inner_task(task, state.allowance)
        means, count = tally.means(task.constrained), state.proposal.count
        order, ranked = means.sorted()
        resampling = state.resampling.after(tally, order, ranked, run.record.best.fitness, state.evals)
        resampling = select(count > 0, resampling, state.resampling)
        told = Evaluation(fitness=replace(means, value=means.value - resampling.ageing), cost=state.unbilled)
        run = step.tell(self.search, inner, run, state.proposal, told.first(self.search.traits.rows))

        dtype = task.box.dtype
        weights = recombination_weights(jnp.maximum(tally.count, 2).astype(dtype), self.traits.rows)
        moves = matmul(weights, take(tally.points, order) - state.centres[0][None]) + state.centres[0]
        share = (count * tally.repeats).astype(dtype) / jnp.maximum(state.evals, 1).astype(dtype)
        rates = jnp.minimum(share / jnp.array(_HORIZONS, dtype), 1)
        state = replace(
            state,
            run=run,
            proposal=step.ask(self.search, inner, run),
            resampling=resampling,
            unbilled=jnp.where(count > 0, 0, state.unbilled),
            centres=task.box.clip(state.centres + rates[:, None] * (moves[None] - state.centres)),
        )
        is_due = (state.evals >= state.reevaluation_at) & (
            state.evals < state.allowance - state.allowance // 8
        )
        return select(
            is_due | self._has_ended(task, state), self._racing(task, state), self._searching(state)
        )

    def _searching(self, state: NoisyState) -> NoisyState:
        """A hybrid's phase may end without a proposal. A step needs a point, so that spends one evaluation in vain."""
        left = jnp.maximum(state.allowance - state.evals, 0)
        count = jnp.minimum(state.proposal.count, left)
        repeats = jnp.clip(left // jnp.maximum(count, 1), 1, state.resampling.next_repeats)
        points = jnp.where(count > 0, state.proposal.points, state.centres[:1])
        tally = Tally.of(points, self.traits.rows, jnp.maximum(count, 1), jnp.where(count > 0, repeats, 1))
        proposal = replace(state.proposal, count=count)
        return replace(state, doing=jnp.int32(_Doing.SEARCH), tally=tally, proposal=proposal)

    def _racing(self, task: Task, state: NoisyState) -> NoisyState:
        """The candidates stand in the order of preference: a mean is the better guess where noise hides the rest."""
        points = jnp.stack([*state.centres, state.run.record.best.points, state.answer.points])
        affordable = (state.budget - state.evals) // (_CANDIDATES + 1)
        repeats = jnp.minimum(_repeats(self._reevaluation_size(task, state) * _RACE, state.evals), affordable)
        tally = Tally.of(
            points, self.traits.rows, jnp.where(repeats > 0, _CANDIDATES, 0).astype(jnp.int32), repeats
        )
        return replace(state, doing=jnp.int32(_Doing.RACE), tally=tally)

    def _after_race(self, task: Task, state: NoisyState) -> NoisyState:
        tally, left = state.tally, state.budget - state.evals
        means, errors = (
            tally.means(task.constrained),
            tally.deviations() / jnp.sqrt(tally.finite),
        )
        leader = means.best_row()
        lead = jnp.nan_to_num(_LEAD * jnp.hypot(errors, errors[leader]), posinf=0)
        is_level = ~take(means, leader).beats(replace(means, value=means.value - lead))
        winner = jnp.where(tally.count > 0, jnp.argmax(is_level), _OWN_BEST)
        repeats = jnp.minimum(_repeats(self._reevaluation_size(task, state) * _ESTIMATE, state.evals), left)
        repeats = jnp.where(self._has_ended(task, state) & ~state.run.record.converged, left, repeats)
        tally = Tally.of(tally.points[winner][None], self.traits.rows, jnp.minimum(left, 1), repeats)
        luck = (means.value - lead)[_OWN_BEST] - (
            state.run.record.best.fitness.value + state.resampling.ageing
        )
        resampling = state.resampling.without(luck)
        return replace(state, doing=jnp.int32(_Doing.ESTIMATE), tally=tally, resampling=resampling)

    def _after_estimate(self, task: Task, state: NoisyState) -> NoisyState:
        tally = state.tally
        estimate = first_row(Members(points=tally.points, fitness=tally.means(task.constrained)))
        error = tally.deviations()[0] / jnp.sqrt(tally.finite[0])
        state = replace(
            state,
            answer=select(tally.count > 0, estimate, state.answer),
            doubt=_DOUBT * error,
            reevaluation_at=jnp.minimum(_SPACING * state.evals.astype(jnp.float32), 2e9).astype(jnp.int32),
        )
        ended = replace(state, doing=jnp.int32(_Doing.NOTHING))
        return select(self._has_ended(task, state), ended, self._searching(state))

    def _has_ended(self, task: Task, state: NoisyState) -> Array:
        is_spent = state.evals >= state.allowance
        return is_spent | step.is_finished(self.search, _inner_task(task, state.allowance), state.run)

    def _reevaluation_size(self, task: Task, state: NoisyState) -> Array:
        return jnp.where(self._has_ended(task, state), 1, _INTERIM).astype(jnp.float32)


def allowance_in(budget: Any) -> Any:
    """What the last re-evaluation leaves of a budget."""
    xp = array_module(budget)
    last_reevaluation = xp.maximum(
        budget // round(1 / (_CANDIDATES * _RACE + _ESTIMATE)), 5 * _FEWEST_REPEATS
    )
    return budget - xp.minimum(last_reevaluation, budget // 2)


def _inner_task(task: Task, allowance: Array) -> Task:
    return replace(task, max_evals=allowance, target=None, milestones=None, noisy=False)


def _repeats(share: Array | float, evals: Array) -> Array:
    return jnp.maximum((share * evals.astype(jnp.float32)).astype(jnp.int32), _FEWEST_REPEATS)


def _raised(members: Members, amount: Array) -> Members:
    return replace(members, fitness=replace(members.fitness, value=members.fitness.value + amount))
