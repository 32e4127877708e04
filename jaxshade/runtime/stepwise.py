"""The driver that compiles searches without their objective: a program tells a chunk's runs and asks them again.

Each search of a hybrid has a program of its own, and one more program passes from phase to phase.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.core import step
from jaxshade.core.fitness import Fitness
from jaxshade.core.search import Hybrid, Proposal, Search, searches_in
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.ops.devices import Form, form, kernel
from jaxshade.ops.rows import as_row, first_row
from jaxshade.pytree import state
from jaxshade.runtime.compiler import fetch
from jaxshade.runtime.driver import Driver
from jaxshade.runtime.packing import Packing
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup

Packs = Sequence[Any]


@state
class Request:
    """What a run wants evaluated by one search, how far it has come, and whether that search has more to ask."""

    points: Array
    count: Array
    keys: Array | None
    nfev: Array
    is_over: Array


class Held(NamedTuple):
    """A chunk between two steps. A call from Python pays for each array, so all is packed.

    Attributes:
        parts: For each search, its view of the runs, which of them it is active in, and its proposal's notes.
        hybrid: If there is one, its runs without those searches' states.
        requests: By the place of each search that is at work.
        progress: For each run, the place of its search or -1 once it has finished, and its count of evaluations.
        wanted: The requests in NumPy arrays, once it is settled.
    """

    parts: tuple[Packs, ...]
    hybrid: Packs
    requests: Mapping[int, Packs]
    progress: Any
    wanted: Sequence[Any] = ()


@dataclasses.dataclass(frozen=True)
class Packings:
    """Of one search: its requests, its part, and what it is told."""

    request: Packing
    part: Packing
    told: Packing


class Stepwise(Driver):
    """Python evaluates between two calls of a program, which so serves any objective.

    A call costs the more, the larger its program. So each of a hybrid's searches has its own, and one more passes from
    phase to phase.

    Args:
        told: From a search and the packing of its requests to that of their evaluations.
        rows: How many rows a search's requests are to have.
    """

    def __init__(
        self,
        setup: Setup,
        plan: Plan,
        told: Callable[[Search, Packing], Packing],
        rows: Callable[[Search], int],
    ) -> None:
        super().__init__(setup, plan)
        search, task, flags = self._placed.search, self._placed.task, np.zeros(self.chunk_runs, bool)
        self._packings, self._turns, self._blank_notes = [], [], []
        blank = jax.tree.map(lambda leaf: np.broadcast_to(leaf.dtype.type(0), leaf.shape), self.shapes)
        for own, (runs, _) in zip(searches_in(search), step.taken_apart(search, blank, flags), strict=True):
            requests, notes = self._compiler.shapes(_ask_all, (own, task), (runs, flags), rows=rows(own))
            request = Packing.of(requests)
            packings = Packings(request, Packing.of((runs, flags, notes)), told(own, request))
            inputs = request.shapes(), packings.part.shapes(), packings.told.shapes()
            self._turns.append(self._compiler.compile(_turn, (own, task), inputs, packings=packings))
            self._packings.append(packings)
            self._blank_notes.append(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), notes))
        self._nothing = [(each.request.zeros(), each.told.zeros()) for each in self._packings]
        self._hybrid = Packing.of(_without_states(search, blank)) if isinstance(search, Hybrid) else None
        if self._hybrid:
            parts = tuple(each.part for each in self._packings)
            both = self._hybrid.shapes(), [part.shapes() for part in parts]
            self._pass_on = self._compiler.compile(
                _pass_on, (search, task), both, seldom_runs=True, hybrid=self._hybrid, parts=parts
            )

    def ask(self, runs: object) -> Held:
        """With requests, unless all runs have finished."""
        if isinstance(runs, Held):
            return runs
        assert isinstance(runs, Run)
        search, runs = self.setup.search, jax.tree.map(np.asarray, runs)
        views = step.taken_apart(search, runs, np.ones(self.chunk_runs, bool))
        parts = zip(self._packings, views, self._blank_notes, strict=True)
        held = Held(
            tuple(packings.part.pack((*view, notes)) for packings, view, notes in parts),
            self._hybrid.pack(_without_states(search, runs)) if self._hybrid else (),
            {},
            np.zeros((2, self.chunk_runs), np.int32),
        )
        return self.settled(self._asked(held))

    def tell(self, held: Held, told: Callable[[int, Packs], Packs]) -> Held:
        """Start a step, and do not wait. `told` gives the evaluations, from a search's place and its requests."""
        parts, requests = list(held.parts), {}
        for place, request in held.requests.items():
            found = self._turns[place].flat(*request, *parts[place], *told(place, request))
            requests[place], parts[place] = found[: len(request)], found[len(request) :]
        return Held(tuple(parts), held.hybrid, requests, held.progress)

    def settled(self, held: Held) -> Held:
        """Once its steps are done, and each run whose search is over has gone on to its next or has finished."""
        while True:
            (places, nfev), wanted = held.progress, []
            for place, packs in held.requests.items():
                packs[0].block_until_ready()
                wanted.append(request := self._packings[place].request.unpack(packs))
                nfev = np.maximum(nfev, request.nfev)
                if request.is_over.any():
                    places = np.where(request.is_over & (places == place), -1, places)
            if not self._hybrid or np.array_equal(places, held.progress[0]):
                return Held(held.parts, held.hybrid, held.requests, (places, nfev), wanted)
            held = self._asked(held)

    def with_points(self, held: Held, points: np.ndarray) -> Held:
        """As if its one search had asked for these."""
        request = replace(held.wanted[0], points=points)
        return held._replace(requests={0: self._packings[0].request.pack(request)})

    def unpacked(self, runs: object) -> Run:
        if not isinstance(runs, Held):
            return super().unpacked(runs)
        held = self._passed_on(runs)
        views = [each.part.unpack(part)[0] for each, part in zip(self._packings, held.parts, strict=True)]
        if self._hybrid is None:
            return views[0]
        return _with_states(self.setup.search, self._hybrid.unpack(held.hybrid), views)

    def _asked(self, held: Held) -> Held:
        held = self._passed_on(held)
        requests = {place: self._nothing[place][0] for place in set(held.progress[0].tolist()) - {-1}}
        return self.tell(held._replace(requests=requests), lambda place, _: self._nothing[place][1])

    def _passed_on(self, held: Held) -> Held:
        if self._hybrid is None:
            return held
        hybrid, parts, progress = self._pass_on((held.hybrid, held.parts))
        return Held(tuple(parts), hybrid, {}, fetch(progress).T)


def for_each_run(function: Any, *runs: Any) -> Any:
    if len(jax.tree.leaves(runs)[0]) == 1:
        return as_row(function(*first_row(runs)))
    return lax.map(lambda run: function(*run), runs) if form() is Form.LOOPS else jax.vmap(function)(*runs)


def _with_states(search: Search, hybrid: Run, views: Sequence[Run]) -> Run:
    return replace(hybrid, state=step.with_states(search, hybrid.state, (view.state for view in views)))


def _without_states(search: Search, runs: Run) -> Run:
    return replace(runs, state=step.with_states(search, runs.state, itertools.repeat(None)))


# Traced once, both for its shapes and as a part of a turn.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _ask(_: Form, rows: int, search: Search, task: Task, run: Run, is_active: Array) -> tuple[Request, Any]:
    proposal = step.ask(search, task, run)
    request = Request(
        points=step.padded_to(rows, proposal.points),
        count=jnp.where(is_active, proposal.count, 0),
        keys=proposal.keys,
        nfev=run.record.nfev,
        is_over=step.is_finished(search, task, run),
    )
    return request, proposal.notes


def _ask_all(search: Search, task: Task, view: tuple[Run, Array], *, rows: int) -> tuple[Request, Any]:
    return for_each_run(functools.partial(_ask, form(), rows, search, task), *view)


def _turn(search: Search, task: Task, inputs: Any, *, packings: Packings) -> list[Array]:
    """Where no row is live, it only asks."""
    rows = search.traits.rows

    def of_run(request: Request, part: Any, found: Any) -> tuple[Request, Any]:
        (run, is_active, notes), found = part, found.first(rows)
        found = replace(found, fitness=Fitness.of(found.fitness.value, found.fitness.violation))
        proposal = Proposal(points=request.points[:rows], count=request.count, notes=notes)
        run = step.tell(search, task, run, proposal, found)
        request, notes = _ask(form(), len(request.points), search, task, run, is_active)
        return request, (run, is_active, notes)

    def of_all() -> list[Array]:
        pairs = zip((packings.request, packings.part, packings.told), inputs, strict=True)
        requests, parts = for_each_run(of_run, *(packing.unpack(packs) for packing, packs in pairs))
        return packings.request.pack(requests) + packings.part.pack(parts)

    return kernel(of_all)


def _pass_on(search: Search, task: Task, inputs: Any, *, hybrid: Packing, parts: tuple[Packing, ...]) -> Any:
    """The first items of a `Held`, and its progress, after any phase that is over has given way to the next."""

    def of_run(run: Run, views: list[Run]) -> Any:
        run = step.put_together(search, task, _with_states(search, run, views), iter(views))
        goes_on = ~step.is_finished(search, task, run)
        apart = step.taken_apart(search, run, goes_on)
        place = jnp.where(goes_on, jnp.argmax(jnp.stack([is_active for _, is_active in apart])), -1)
        return _without_states(search, run), apart, jnp.stack([place.astype(jnp.int32), run.record.nfev])

    def of_all() -> Any:
        old = [part.unpack(packs) for part, packs in zip(parts, inputs[1], strict=True)]
        runs, apart, progress = for_each_run(of_run, hybrid.unpack(inputs[0]), [view for view, *_ in old])
        new = (
            (*view, jax.tree.map(jnp.zeros_like, notes)) for view, (*_, notes) in zip(apart, old, strict=True)
        )
        return hybrid.pack(runs), [part.pack(own) for part, own in zip(parts, new, strict=True)], progress

    return kernel(of_all)
