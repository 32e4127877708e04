"""A population that advances by one generation at a time."""

import functools
from collections import deque
from typing import Any

import jax
import numpy as np

import jaxshade as js
from jaxshade.api.preparation import prepare
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Evaluation
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.precision import cpu, searching
from jaxshade.pytree import float64_on
from jaxshade.runtime.packing import Packing
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.stepwise import Stepwise
from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.objective import Objective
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
    with float64_on(), jax.default_device(cpu()):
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
        make = functools.partial(CheckedProblem.of, None, [(0.0, 1.0)] * space.dim, x0=shares)
        with float64_on(), jax.default_device(cpu()), searching(make) as problem:
            recipe = recipe.replace(population_size=len(shares))
            setup = prepare(recipe, problem, max_evals=MOST_EVALUATIONS, seed=seed, x0=shares)
            self._told = Packing.of(_evaluation(np.zeros((len(shares), 2))))
            plan = Plan("cpu", chunk_size=1, devices=1, fused=False)
            self._driver = Stepwise(setup, plan, lambda *_: self._told, lambda _: len(shares))
            self._runs = self._driver.ask(self._driver.begin(np.zeros(1, np.int32)))
        self.advance(shares)

    def advance(self, trials: np.ndarray | None = None) -> None:
        """`trials`, in the unit cube, take the place of the recipe's."""
        space, constraints, asked = self.space, self.constraints, self._runs.wanted[0].points[0]
        trials = np.asarray(asked) if trials is None else trials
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
        with float64_on():
            if not np.array_equal(told[:, :-2], asked):
                self._runs = self._driver.with_points(self._runs, told[None, :, :-2])
            found = self._told.pack(_evaluation(told[:, -2:]))
            self._runs = self._driver.settled(self._driver.tell(self._runs, lambda *_: found))
        population = self._driver.unpacked(self._runs).state.population
        members = np.column_stack([population.points[0], population.fitness.value[0]])
        self.points, is_feasible = space.points(members[:, :-1]), np.ones(len(members), bool)
        if constraints:
            keys = _keys(members)
            self._exact = {key: self._exact[key] for key in keys}
            exact = np.array([self._exact[key] for key in keys])
            self.points, is_feasible = exact[:, :-1], exact[:, -1] > 0
        self.energies = np.where(is_feasible, members[:, -1], np.inf)
        self.standing = not is_feasible[0], members[0, -1]


def _evaluation(table: Any) -> Evaluation:
    return Evaluation(fitness=Fitness(value=table[None, :, 0], violation=table[None, :, 1]))


def _keys(rows: np.ndarray) -> list[bytes]:
    """XLA need not keep the bits of a NaN or of a subnormal number."""
    return list(map(bytes, np.where(np.abs(rows) > 1e-300, rows, 0)))
