"""A user's parts on trial: their mistakes by name, and what they do, so that an edit never passes for old code."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.checks import check_count
from jaxshade.core.bounds import Box, as_box
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Start
from jaxshade.core.task import Task
from jaxshade.evolution.individuals import numbered, unnumbered
from jaxshade.evolution.search import Evolution, EvolutionState
from jaxshade.fingerprint import digest
from jaxshade.ops.rows import row_numbers
from jaxshade.parts.part import ExtraStep, Generation, Outcome, Part, Trials
from jaxshade.parts.population import Population
from jaxshade.parts.selection import Selection
from jaxshade.parts.wiring import is_users, lacking, name_of, require
from jaxshade.pytree import float64_on, is_traced
from jaxshade.tracing.internals import is_transformed
from jaxshade.tracing.program import arrays_in
from jaxshade.tracing.trace import Call

# Of the made-up search by which parts are known. Its budget lasts for nearly all of these generations.
_DIM, _SIZE, _BUDGET, _GENERATIONS = 5, 24, 2200, 200
_BEHAVIOURS: dict[str, tuple[float, ...]] = {}


@dataclasses.dataclass(frozen=True)
class _Watched(Part):
    """Stands in for a part. `_given` is shared by all of a recipe's."""

    _stands_for: Any
    _given: set[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "equality_share", self._stands_for.equality_share)

    @contextlib.contextmanager
    def _blamed(self, method: str) -> Iterator[None]:
        try:
            yield
        except KeyError as error:
            raise ValueError(lacking("", self._stands_for, str(error.args[0]))) from error
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace {name_of(self)}.{method}. Write it with jax.numpy, and jnp.where in place of `if`. "
                "generation.size is an array, so mask rows with generation.live and do not slice by it."
            ) from error

    def init(self, generation: Generation) -> Any:
        with self._blamed("init"):
            return self._stands_for.init(generation)

    def apply(self, state: Any, generation: Generation, trials: Trials) -> Trials:
        require("", self._stands_for, self._given)
        with self._blamed("apply"):
            new = self._stands_for.apply(state, generation, trials)
        if not isinstance(new, Trials):
            raise TypeError(
                f"{name_of(self)}.apply must return trials.with_(...), but returned {new!r:.100}."
            )
        changed = {
            "f": new.f is not trials.f,
            "cr": new.cr is not trials.cr,
            "mutants": new.points is not trials.points,
        }
        self._given.update(new.notes, self._stands_for.gives, (name for name in changed if changed[name]))
        return new

    def learn(self, state: Any, generation: Generation, trials: Trials, outcome: Outcome) -> Any:
        with self._blamed("learn"):
            new = self._stands_for.learn(state, generation, trials, outcome)
        return self._like(state, new, "learn")

    def _like(self, state: Any, new: Any, method: str) -> Any:
        if _form(new) != _form(state):
            raise TypeError(
                f"{name_of(self)}.{method} must return a state like the one from init, {_form(state)}, "
                f"but returned {_form(new)}."
            )
        return new


class _WatchedStep(_Watched, ExtraStep):
    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(f"The rounds of {name_of(self)}", self._stands_for.rounds, 0)
        object.__setattr__(self, "rounds", self._stands_for.rounds)

    def propose(self, state: Any, generation: Generation) -> Any:
        with self._blamed("propose"):
            return self._stands_for.propose(state, generation)

    def adopt(self, state: Any, *seen: Any) -> Any:
        with self._blamed("adopt"):
            new = self._stands_for.adopt(state, *seen)
        if not isinstance(new, tuple) or len(new) != 2:
            raise TypeError(
                f"{name_of(self)}.adopt must return its state and the members, but returned {new!r:.100}."
            )
        return self._like(state, new[0], "adopt"), new[1]


def _form(state: Any) -> Any:
    def describe(leaf: Any) -> str:
        return f"{jnp.result_type(leaf).name.rstrip('0123456789')}{list(jnp.shape(leaf))}"

    return jax.tree.map(describe, unnumbered(state))


def begun(evolution: Evolution, box: Box, budget: int) -> tuple[Task, EvolutionState]:
    task = Task(box, jnp.int32(budget))
    return task, evolution.init(task, Start(key=jnp.array([1, 2], jnp.uint32), budget=task.max_evals))


def told(
    evolution: Evolution, task: Task, state: EvolutionState, proposal: Proposal, values: Array
) -> EvolutionState:
    return evolution.tell(task, state, proposal, Evaluation(fitness=Fitness.of(values), cost=proposal.count))


def _one_generation(values: Array, evolution: Evolution, box: Box) -> Any:
    given = set(evolution.selection.gives)
    parts = (
        (_WatchedStep if isinstance(part, ExtraStep) else _Watched)(part, given) for part in evolution.parts
    )
    watched = dataclasses.replace(evolution, parts=tuple(parts))
    task, state = begun(watched, box, _BUDGET)
    proposal = watched.ask(task, state)
    return proposal.points, told(watched, task, state, proposal, values)


def _check_rows_follow(evolution: Evolution, box: Box) -> None:
    """A selection that reorders its members' fields one by one would leave the parts' rows behind."""
    if evolution.member_rows(Task(box, jnp.int32(_BUDGET))) is None:
        return

    def first_generation(evolution: Evolution, box: Box) -> tuple[Array, Any, Array]:
        task, state = begun(evolution, box, _BUDGET + evolution.capacity)
        proposal, fitness = (
            evolution.ask(task, state),
            Fitness.of(-jnp.arange(evolution.capacity, dtype=box.dtype)),
        )
        state = dataclasses.replace(state, population=numbered(state.population))
        state = evolution._after_trials(
            task, state, proposal, Evaluation(fitness=fitness, cost=proposal.count)
        )
        return proposal.points, state.population, state.clock.size

    trials, survivors, size = jax.device_get(jax.jit(first_generation)(evolution, box))
    for point, origin in zip(survivors.points[:size], survivors.origins, strict=False):
        if (is_same := (trials == point).all(axis=1)).any() and not is_same[origin]:
            raise TypeError(
                f"A part keeps a row for each member, but {name_of(evolution.selection)} moves their points apart from "
                "the rest, so those rows cannot follow. Move whole Members, with parts.take or parts.best_first."
            )


def revision_of(evolution: Evolution, box: Box) -> str:
    """Within this process, a name for what its parts compute. It is empty unless some are a user's."""
    if not is_users((*evolution.parts, evolution.selection)):
        return ""
    call = Call(_one_generation, (evolution, box), (jax.ShapeDtypeStruct((evolution.capacity,), box.dtype),))
    trace = call.trace("A part", cure="Draw from generation.random.")
    if is_traced(trace.jaxpr.consts):
        raise TypeError(
            "A part closes over a traced value. Pass that as a setting, declared by parts.number."
        )
    if is_users(evolution.selection) and not is_transformed():
        _check_rows_follow(evolution, box)
    # Some operations hold a function that is made anew each time, and show its address.
    operations = re.sub("0x[0-9a-f]+", "", str(trace.jaxpr))
    return digest(operations, *map(np.asarray, trace.closed_over()), *arrays_in(trace.jaxpr))


def behaviour_of(parts: tuple[Part, ...], selection: Selection) -> tuple[float, ...]:
    """Weighted sums of the trials that these make in a made-up search, which agree between machines to about 1e-6.

    That search is told fixed points and values in place of its own, so that it amplifies no rounding.
    """
    evolution = Evolution(Population(_SIZE), parts, selection, (), _SIZE, capacity=_SIZE)
    rng = np.random.RandomState(0)
    points, weights = rng.uniform(-1, 2, (2, _GENERATIONS, _SIZE, _DIM))
    # Whole numbers that fall, so that there are successes and ties to the end.
    values = rng.randint(0, 20, (_GENERATIONS, _SIZE)) - np.arange(_GENERATIONS)[:, None].astype(float)

    def trials(box: Box) -> Array:
        task, first = begun(evolution, box, _BUDGET)

        def step(state: EvolutionState, given: tuple[Array, Array]) -> tuple[EvolutionState, Array]:
            proposal = evolution.ask(task, state)
            live = row_numbers(_SIZE)[:, None] < proposal.count
            state = told(evolution, task, state, dataclasses.replace(proposal, points=given[0]), given[1])
            return state, jnp.where(live, proposal.points, 0)

        return jax.lax.scan(step, first, (points, values))[1]

    with float64_on():
        box = as_box([(-1.0, 2.0)] * _DIM)
        if (revision := revision_of(evolution, box)) not in _BEHAVIOURS:
            terms = np.nan_to_num(jax.jit(trials)(box)) * (weights - 0.5)
            _BEHAVIOURS[revision] = tuple(float(terms[half::2].sum()) / 100 for half in range(2))
    return _BEHAVIOURS[revision]
