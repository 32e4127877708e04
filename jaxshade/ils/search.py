"""SHADE-ILS as a search: within a stage, one of three machines proposes points and is told their fitness."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.engine.objective import Objective
from jaxshade.engine.search import Proposal, Run, Search
from jaxshade.engine.step import Evolution
from jaxshade.engine.task import Task
from jaxshade.ils.settings import Rules
from jaxshade.ils.stages import EVOLUTION, POINT, STAGES, IlsState, Stages
from jaxshade.local.recorded import CoordinateWalker, Walk, each_run, evaluate
from jaxshade.parts.fitness import Fitness
from jaxshade.parts.rows import choose_rows
from jaxshade.parts.selection import best_first


@dataclasses.dataclass(frozen=True)
class _Work:
    """One machine's part in the current stage. Its state is the field of `IlsState` called `field`."""

    field: str
    propose: Callable[[Walk], Proposal]
    update: Callable[[Walk, Proposal, Fitness], Walk]
    step: Callable[[Objective, Walk, int | None], Walk]
    goes_on: Callable[[Walk], Array]

    def walk(self, run: Run) -> Walk:
        return Walk(machine=getattr(run.search, self.field), best=run.search.incumbent, record=run.record)

    def resumed(self, run: Run, walk: Walk) -> Run:
        return Run(
            search=replace(run.search, incumbent=walk.best, **{self.field: walk.machine}), record=walk.record
        )


@dataclasses.dataclass(frozen=True)
class IteratedSearch(Search):
    rules: Rules
    evolution: Evolution
    rows: int

    def init(self, task: Task, key: Array, x0: Array | None) -> IlsState:
        return self._stages(task).first(key, x0)

    def propose(self, task: Task, run: Run) -> Proposal:
        def padded(work: _Work) -> Proposal:
            proposal = work.propose(work.walk(run))
            points = jnp.pad(proposal.points, ((0, self.rows - len(proposal.points)), (0, 0)), mode="edge")
            return Proposal(points=points, count=proposal.count)

        return self._for_the_active(task, run, padded)

    def update(self, task: Task, run: Run, proposal: Proposal, fitness: Fitness) -> Run:
        def told(work: _Work) -> tuple[Run, Array]:
            walk = work.walk(run)
            own = work.propose(walk)
            points, own_fitness = jax.tree.map(
                lambda array: array[: len(own.points)], (proposal.points, fitness)
            )
            walk = work.update(walk, replace(own, points=points, count=proposal.count), own_fitness)
            return work.resumed(run, walk), work.goes_on(walk)

        run, goes_on = self._for_the_active(task, run, told)
        return self._next_stage_if(task, run, ~goes_on)

    def advance(
        self, task: Task, objective: Objective, runs: Run, until: Array, block_size: int | None
    ) -> Run:
        """Each machine has a loop of its own, which evaluates just its rows and carries just its state.

        The stages take turns in their order, and a run sits out those that it is not in. Under `vmap`, runs
        that restart at different times thus still evolve together and search together.
        """

        def is_due(run: Run | Walk) -> Array:
            return (run.record.allows(task, 1) > 0) & (run.record.nfev < until)

        def advance_one(run: Run, block_size: int | None) -> Run:
            def work_on(run: Run, work: _Work, active: Array) -> tuple[Run, Array]:
                walk = lax.while_loop(
                    lambda walk: active & is_due(walk) & work.goes_on(walk),
                    lambda walk: work.step(objective, walk, block_size),
                    work.walk(run),
                )
                return work.resumed(run, walk), active & ~work.goes_on(walk)

            def take_turn(carry: tuple[Run, Array]) -> tuple[Run, Array]:
                (run, turn), ended = carry, jnp.array(False)
                for method, work in enumerate(self._works(task, run.search)):
                    run, done = work_on(run, work, (run.search.stage == turn) & (run.search.method == method))
                    ended |= done
                return self._next_stage_if(task, run, ended), (turn + 1) % len(STAGES)

            return lax.while_loop(lambda carry: is_due(carry[0]), take_turn, (run, jnp.int32(0)))[0]

        return each_run(advance_one, runs, block_size)

    def check(self, task: Task, is_traceable: bool) -> None:
        if self.rules.gradient == "autodiff" and not is_traceable:
            raise ValueError(
                "SHADE-ILS with gradient='autodiff' must differentiate the objective itself, so it works neither "
                "with a host function nor with jaxshade.solver. Use gradient='finite-differences'."
            )

    def stored_rows(self, dim: int) -> int:
        return self.evolution.stored_rows(dim) + 2 * self.rows + 100

    def _stages(self, task: Task) -> Stages:
        return Stages(task, self.rules, self.evolution)

    def _next_stage_if(self, task: Task, run: Run, ended: Array) -> Run:
        state = lax.cond(ended, lambda: self._stages(task).next(run.search, run.record), lambda: run.search)
        return Run(search=state, record=run.record)

    def _for_the_active(self, task: Task, run: Run, act: Callable[[_Work], Any]) -> Any:
        return lax.switch(
            run.search.method, [lambda work=work: act(work) for work in self._works(task, run.search)]
        )

    def _works(self, task: Task, state: IlsState) -> tuple[_Work, _Work, _Work]:
        """In the order MTS, LBFGSB, EVOLVING."""
        stages = self._stages(task)
        length = stages.length(state.stage)
        coordinates, gradients = (
            CoordinateWalker(task, stages.mts, state.before_stage),
            stages.gradient_walker(state),
        )

        def spent(walk: Walk) -> Array:
            return walk.record.nfev - state.began_at

        def probes_on(walk: Walk) -> Array:
            unfinished = (walk.machine.probes < task.box.dim) | walk.machine.upward
            return (spent(walk) < length) | (unfinished & (state.stage != POINT))

        def descends_on(walk: Walk) -> Array:
            # Like SciPy, it looks at its limit only when an iteration has just ended.
            method = walk.machine.method
            between = (method.iterations > 0) & method.accepted & (walk.machine.told == 0)
            return gradients.can_go_on(walk) & ~(between & (spent(walk) > length))

        def propose_trials(walk: Walk) -> Proposal:
            return self.evolution.propose(task, Run(search=walk.machine, record=walk.record))

        def select_trials(walk: Walk, proposal: Proposal, fitness: Fitness) -> Walk:
            trials, count = proposal.notes.with_(points=proposal.points), proposal.count
            evolution = self.evolution.take_in(task, walk.machine, trials, fitness, count)
            record = walk.record.note(task, proposal.points, fitness, count)
            record = replace(record, nit=record.nit + ((count > 0) & (walk.machine.clock.generation > 0)))
            # Row 0 may hold the incumbent's position with a stale fitness, which users must not be shown.
            population = evolution.population
            stale = (population.points == walk.best.points[None]).all(axis=1) & (state.stage == EVOLUTION)
            shown = choose_rows(stale, jax.tree.map(lambda array: array[None], walk.best), population)
            shown = best_first(shown, jnp.ones(self.rows, bool), None)
            record = record.note_generation(task, shown, evolution.clock.size, count > 0)
            return Walk(machine=evolution, best=walk.best, record=record)

        def evolve(objective: Objective, walk: Walk, block_size: int | None) -> Walk:
            proposal = propose_trials(walk)
            return select_trials(walk, proposal, evaluate(objective, proposal, block_size))

        return (
            _Work("mts", coordinates.propose, coordinates.update, coordinates.step, probes_on),
            _Work("descent", gradients.propose, gradients.update, gradients.step, descends_on),
            _Work("evolution", propose_trials, select_trials, evolve, lambda walk: spent(walk) < length),
        )
