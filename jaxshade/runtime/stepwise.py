"""The driver that compiles a search without its objective: one program tells a chunk's runs and asks them again."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxshade.core import step
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Evaluation, Needs, Objective
from jaxshade.core.search import Proposal, Search
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.ops.devices import Form, form, kernel
from jaxshade.ops.rows import as_row, first_row
from jaxshade.pytree import state
from jaxshade.runtime.driver import Driver
from jaxshade.runtime.packing import Packed, Packing
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup

# Steps that are queued before Python looks at whether the runs have ended.
_QUEUED = 32


@state
class Request:
    """What a run wants evaluated, and how far it has come. It `is_needy` if its search needs more than fitness."""

    points: Array
    count: Array
    keys: Array | None
    is_needy: Array
    nfev: Array
    is_finished: Array


class Stepwise(Driver):
    """Python evaluates between two calls of its program, which so serves any objective.

    A call from Python pays for each array. So between two steps, runs are a list of a few: their request, their state
    and their proposal's notes, packed.
    """

    def __init__(self, setup: Setup, plan: Plan) -> None:
        super().__init__(setup, plan)
        requests, notes = self._compiler.shapes(
            _ask_all, (self._placed.search, self._placed.task), self.shapes
        )
        self._blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), (requests, notes))
        self._packing = Packing.of((requests, self.shapes, notes))

    def compile(self, told: Packing) -> None:
        """`told` is the packing of a chunk's evaluations."""
        self._told, bound = told, (self._placed.search, self._placed.task)
        inputs = self._packing.shapes(), self._told.shapes()
        self._turn = self._compiler.compile(_turn, bound, inputs, packing=self._packing, told=self._told)

    def ask(self, runs: object) -> list[Array]:
        if isinstance(runs, list):
            return runs
        packs = self._packing.pack((self._blank[0], runs, self._blank[1]))
        return self._turn.flat(*packs, *(np.zeros(pack.shape, pack.dtype) for pack in self._told.shapes()))

    def tell(self, packs: list[Array], evaluation: Evaluation) -> list[Array]:
        return self._turn.flat(*packs, *self._told.pack(evaluation))

    def with_points(self, packs: list[Array], points: np.ndarray) -> list[Array]:
        """As if it had asked for these."""
        request, *rest = self._packing.unpack(packs)
        return self._packing.pack((dataclasses.replace(request, points=points), *rest))

    def request(self, packs: list[Array]) -> Request:
        jax.block_until_ready(packs[0])
        return self._packing.unpack_first(packs)

    def unpacked(self, runs: object) -> Run:
        return self._packing.unpack(runs)[1] if isinstance(runs, list) else super().unpacked(runs)


class JaxSteps(Stepwise):
    """With a JAX objective that is compiled by itself. `is_exact` is as in `Fused`."""

    def __init__(self, setup: Setup, plan: Plan, *, is_exact: bool = False) -> None:
        super().__init__(setup, plan)
        self._is_exact = is_exact
        search, block_size = setup.search, max(1, (plan.block_size or 1) // self.chunk_runs)
        static = {
            "needs": search.traits.needs,
            "needy_rows": step.rows_with_needs(search),
            "block_size": block_size,
        }
        bound = (self._placed.objective,)
        self._evaluate = self._compiler.compile(
            _evaluate, bound, self._packing.shapes(), packing=self._packing, **static
        )
        self.compile(self._evaluate.returns.packing)

    def advance(self, runs: object, until: int) -> tuple[list[Array], np.ndarray, np.ndarray]:
        packs, traits, steps = self.ask(runs), self.setup.search.traits, 0
        while True:
            request: Any = self.request(packs)
            if not (is_due := ~request.is_finished & (request.nfev < until)).any():
                return packs, request.nfev, request.is_finished
            if self._is_exact or not steps:
                # So many steps all begin before `until`. As many again make the segment at most twice as long.
                steps = -int((request.nfev[is_due].min() - until) // (traits.rows + traits.gradient_cost))
            for _ in range(min(steps, _QUEUED)):
                packs = self._turn.flat(*packs, *self._evaluate.flat(*packs))


def _for_each_run(function: Any, *runs: Any) -> Any:
    if len(jax.tree.leaves(runs)[0]) == 1:
        return as_row(function(*first_row(runs)))
    return lax.map(lambda run: function(*run), runs) if form() is Form.LOOPS else jax.vmap(function)(*runs)


def _evaluate(
    objective: Objective,
    packs: list[Array],
    *,
    packing: Packing,
    needs: Needs,
    needy_rows: int,
    block_size: int,
) -> Packed:
    def of_run(request: Request) -> Evaluation:
        proposal = Proposal(points=request.points, count=request.count, keys=request.keys)
        return step.evaluate(objective, needs, needy_rows, block_size, proposal, request.is_needy)

    return Packed.of(_for_each_run(of_run, packing.unpack_first(packs)))


# Traced once, both for its shapes and as a part of a turn.
@functools.partial(jax.jit, static_argnums=0)
def _ask(_: Form, search: Search, task: Task, run: Run) -> tuple[Request, Any]:
    proposal = step.ask(search, task, run)
    request = Request(
        points=proposal.points,
        count=proposal.count,
        keys=proposal.keys,
        is_needy=step.has_needs(search, run.state),
        nfev=run.record.nfev,
        is_finished=step.is_finished(search, task, run),
    )
    return request, proposal.notes


def _ask_all(search: Search, task: Task, runs: Run) -> tuple[Request, Any]:
    return _for_each_run(functools.partial(_ask, form(), search, task), runs)


def _turn(search: Search, task: Task, inputs: Any, *, packing: Packing, told: Packing) -> list[Array]:
    """Where no row is live, it only asks."""

    def of_run(request: Request, run: Run, notes: Any, found: Evaluation) -> tuple[Request, Run, Any]:
        found = dataclasses.replace(found, fitness=Fitness.of(found.fitness.value, found.fitness.violation))
        run = step.tell(
            search, task, run, Proposal(points=request.points, count=request.count, notes=notes), found
        )
        request, notes = _ask(form(), search, task, run)
        return request, run, notes

    return kernel(
        lambda: packing.pack(_for_each_run(of_run, *packing.unpack(inputs[0]), told.unpack(inputs[1])))
    )
