"""A population that advances by one generation at a time."""

import functools
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxshade as js
from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.objective import Objective, float64
from jaxshade.scipy.repair import repair
from jaxshade.scipy.space import Space

#: No rule goes by the budget, so `maxiter` only cuts a run short.
MOST_EVALUATIONS = 2_000_000_000
#: Without an equality, repairs begin once less than this fraction of trials was feasible, over so many generations.
_RARELY, _PATIENCE = 0.05, 10


@functools.cache
def adaptive() -> js.Recipe:
    """SHADE with a short memory and a high first CR, since most fits and designs have coupled coordinates."""
    return js.shade(memory_size=5, initial_cr=0.9, archive_rate=1)


def classic(strategy: Any, mutation: Any, recombination: Any) -> js.Recipe:
    """With SciPy's default for each that is None."""
    ends = np.asarray((0.5, 1) if mutation is None else mutation, float).ravel()
    if ends.size not in (1, 2) or not np.all((ends >= 0) & (ends < 2)):
        raise ValueError(f"The mutation constant must be in [0, 2), or a pair of such, but is {mutation!r}.")
    cr = np.clip(0.7 if recombination is None else float(recombination), 0, 1)
    with float64(), jax.default_device(_device()):
        # As arrays, other values compile nothing.
        f, dither, rate = jax.device_put((ends.min(), np.ptp(ends), cr))
        return js.de("best1bin" if strategy is None else strategy, f=f, dither=dither, cr=rate)


class Search:
    """It has evaluated its first population once it is made.

    Attributes:
        points: The members, best first.
        energies: Their values, with infinity for the infeasible.
        standing: Whether the best member is infeasible, and its violation or else its value.
    """

    def __init__(
        self,
        recipe: js.Recipe,
        space: Space,
        shares: np.ndarray,
        objective: Objective,
        constraints: Constraints,
        seed: int,
    ) -> None:
        self.space, self.objective, self.constraints = space, objective, constraints
        self._feasible: deque[float] = deque(maxlen=_PATIENCE)
        self._repairs = bool(constraints.is_equality.any())
        # Each member's point, which a repair may place finer than the unit cube can, and whether it is feasible.
        self._exact: dict[bytes, np.ndarray] = {}
        with float64(), jax.default_device(_device()):
            solver = js.solver(
                recipe.replace(population_size=len(shares)),
                [(0.0, 1.0)] * space.dim,
                max_evals=MOST_EVALUATIONS,
                x0=shares,
                return_population=True,
            )
            leaves, structure = jax.tree.flatten(solver)
            self._solver = jax.device_put(leaves, _device())
            start, self._advance = _programs(
                structure, tuple(map(jax.typeof, self._solver)), (len(shares), space.dim + 2)
            )
            self._state = start(self._solver, np.int64(seed))
        self._trials = shares
        self.advance()

    def advance(self, trials: np.ndarray | None = None) -> None:
        """`trials`, in the unit cube, take the place of the recipe's."""
        space, constraints, trials = self.space, self.constraints, self._trials if trials is None else trials
        # Each row is a trial in the unit cube, its value and its violation.
        told = np.column_stack([trials, np.zeros((len(trials), 2))])
        points = space.points(trials)
        if constraints:
            values = constraints.values(points)
            self._feasible.append(float(np.mean(~constraints.excess(values).any(axis=1))))
            self._repairs |= len(self._feasible) == _PATIENCE and sum(self._feasible) < _RARELY * _PATIENCE
            if self._repairs:
                made = points.copy()
                repair(constraints, points, values)
                told[:, :-2] = np.where(points == made, trials, space.shares(points))
            # All the infeasible are told as equally so, with their violation for a value. That gives Deb's rules.
            told[:, -2] = constraints.violations(points, values)
            is_feasible = told[:, -2] == 0
            told[is_feasible, -2], told[~is_feasible, -1] = self.objective(points[is_feasible]), np.inf
            self._exact.update(zip(_keys(told[:, :-1]), np.column_stack([points, is_feasible]), strict=True))
        else:
            told[:, -2] = self.objective(points)
        with float64():
            self._state, packed = self._advance(self._solver, self._state, told)
        self._trials, members = np.hsplit(np.asarray(packed), [space.dim])
        self.points, is_feasible = space.points(members[:, :-1]), np.ones(len(members), bool)
        if constraints:
            keys = _keys(members)
            self._exact = {key: self._exact[key] for key in keys}
            exact = np.array([self._exact[key] for key in keys])
            self.points, is_feasible = exact[:, :-1], exact[:, -1] > 0
        self.energies = np.where(is_feasible, members[:, -1], np.inf)
        self.standing = not is_feasible[0], members[0, -1]


def _keys(rows: np.ndarray) -> list[bytes]:
    """XLA need not keep the bits of a NaN or of a subnormal number."""
    return list(map(bytes, np.where(np.abs(rows) > 1e-300, rows, 0)))


@functools.cache
def _device() -> Any:
    """A step is too small to pay for the way to a GPU and back."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@functools.lru_cache(maxsize=64)
def _programs(structure: Any, types: tuple[Any, ...], shape: tuple[int, int]) -> tuple[Any, Any]:
    """They take and give lists of leaves, since taking a state apart would cost more than a step."""

    def first_state(leaves: list[Any], seed: jax.Array) -> Any:
        solver = structure.unflatten(leaves)
        return solver.ask(solver.init(seed))[2]

    def advance(leaves: list[Any], state: list[Any], told: jax.Array) -> tuple[list[Any], jax.Array]:
        """The state, and as one array the next trials, the members and their values."""
        solver = structure.unflatten(leaves)
        asked = jax.tree.unflatten(start.out_tree, state)
        # The trials that were evaluated need not be those that were asked for.
        asked = replace(asked, proposal=replace(asked.proposal, points=told[:, :-2]))
        after = solver.tell(asked, told[:, -2], told[:, -1])
        result = solver.result(after)
        trials, _, after = solver.ask(after)
        return jax.tree.leaves(after), jnp.column_stack([trials, result.population, result.population_fun])

    solver = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    start = _compiled(first_state, 0, solver, np.int64(0))
    step = _compiled(advance, 1, solver, jax.tree.leaves(start.out_info), np.zeros(shape))
    return lambda *args: jax.tree.leaves(start(*args)), step


def _compiled(function: Callable[..., Any], level: int, *examples: Any) -> jax.stages.Compiled:
    """For a short wait at the first call. XLA retires options, and these are not needed for a right result."""
    lowered = jax.jit(function).lower(*examples)
    options: dict[str, Any] = {"xla_backend_optimization_level": level}
    try:
        return lowered.compile(options | {"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
