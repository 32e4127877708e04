"""A population that advances by one generation at a time."""

import functools
from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxshade as js
from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.objective import Objective
from jaxshade.scipy.precision import float64
from jaxshade.scipy.space import Space

#: No rule goes by the budget, so `maxiter` only cuts a run short.
MOST_EVALUATIONS = 2_000_000_000
#: A search is hemmed in if less than this share of its trials was feasible, over so many generations.
_RARELY, _PATIENCE = 0.05, 100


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
    with float64():
        # As arrays, other values compile nothing.
        f, dither, rate = jax.device_put((ends.min(), np.ptp(ends), cr))
        return js.de("best1bin" if strategy is None else strategy, f=f, dither=dither, cr=rate)


class Search:
    """It has evaluated its first population once it is made.

    Attributes:
        shares: The members in the unit cube, best first.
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
        self._infeasible: set[bytes] = set()
        self._feasible_shares: deque[float] = deque(maxlen=_PATIENCE)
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
            start, self._advance = _programs(structure, tuple(map(jax.typeof, self._solver)), len(shares))
            self._state = start(self._solver, np.int64(seed))
        self._trials = shares
        self.advance()

    def advance(self) -> None:
        points = self.space.points(self._trials)
        told = np.zeros((2, len(points)))
        if self.constraints:
            # All the infeasible are told as equally so, with their violation for a value. That gives Deb's rules.
            told[0] = self.constraints.violations(points)
            is_infeasible = told[0] > 0
            told[0, ~is_infeasible], told[1, is_infeasible] = self.objective(points[~is_infeasible]), np.inf
            self._infeasible.update(row.tobytes() for row in self._trials[is_infeasible])
            if self._feasible_shares or not is_infeasible.all():
                self._feasible_shares.append(1 - is_infeasible.mean())
        else:
            told[0] = self.objective(points)
        with float64():
            self._state, packed = self._advance(self._solver, self._state, told)
        table, dim = np.asarray(packed), self.space.dim
        self._trials, self.shares, values = table[:, :dim], table[:, dim:-1], table[:, -1]
        self.energies, self.standing = values.copy(), (False, values[0])
        if self._infeasible:
            members = [row.tobytes() for row in self.shares]
            self._infeasible.intersection_update(members)
            self.energies[[member in self._infeasible for member in members]] = np.inf
            self.standing = members[0] in self._infeasible, values[0]

    @property
    def is_hemmed_in(self) -> bool:
        """Whether it has found the feasible set, but that is too thin and curved for the members to move along."""
        return len(self._feasible_shares) == _PATIENCE and sum(self._feasible_shares) < _RARELY * _PATIENCE


@functools.cache
def _device() -> Any:
    """A step is too small to pay for the way to a GPU and back."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@functools.lru_cache(maxsize=64)
def _programs(structure: Any, types: tuple[Any, ...], size: int) -> tuple[Any, Any]:
    """They take and give lists of leaves, since taking a state apart would cost more than a step."""

    def first_state(leaves: list[Any], seed: jax.Array) -> Any:
        solver = structure.unflatten(leaves)
        return solver.ask(solver.init(seed))[2]

    def advance(leaves: list[Any], state: list[Any], told: jax.Array) -> tuple[list[Any], jax.Array]:
        """The state, and as one array the next trials, the members and their values."""
        solver = structure.unflatten(leaves)
        after = solver.tell(jax.tree.unflatten(start.out_tree, state), told[0], told[1])
        result = solver.result(after)
        trials, _, after = solver.ask(after)
        return jax.tree.leaves(after), jnp.column_stack([trials, result.population, result.population_fun])

    solver = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
    start = _compiled(first_state, 0, solver, np.int64(0))
    step = _compiled(advance, 1, solver, jax.tree.leaves(start.out_info), np.zeros((2, size)))
    return lambda *args: jax.tree.leaves(start(*args)), step


def _compiled(function: Callable[..., Any], level: int, *examples: Any) -> jax.stages.Compiled:
    """For a short wait at the first call. XLA retires options, and these are not needed for a right result."""
    lowered = jax.jit(function).lower(*examples)
    options: dict[str, Any] = {"xla_backend_optimization_level": level}
    try:
        return lowered.compile(options | {"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
