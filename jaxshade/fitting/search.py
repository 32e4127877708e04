"""The global search: descents until they find nothing better, and SHADE where they disagree."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxshade.algorithms.shade import shade
from jaxshade.api.minimize import minimize
from jaxshade.core.bounds import Bounds
from jaxshade.fitting.descents import Ends, Precision
from jaxshade.fitting.losses import misfit
from jaxshade.fitting.model import Model
from jaxshade.fitting.starts import Starts
from jaxshade.problem.host import host

POLISHING = Precision(tol=1e-13, most_steps=3000, damping=1e-6)
# SHADE's individuals for each variable, and its generations.
_SIZE_A_DIM, _GENERATIONS = 12, 250
# So many independent descents confirm a minimum.
_CONFIRMED = 3


class Effort(NamedTuple):
    """When the search of a data set ends.

    Attributes:
        unanimous: Once so many descents have been made, if all have found one minimum.
        patience: Otherwise, once so many in a row have found nothing better.
        doubtful_patience: The same where they *disagree*, which is where under half of the independent descents have
            found the best minimum.
        most: In any case, once so many have been made.
        evolves: Whether SHADE then takes over where they disagree. An unconfirmed minimum then gets the `most`.
        batch: How many descents are made at a time, after the first `unanimous`.
        steps: The most that one of them makes.
    """

    unanimous: int
    patience: int
    doubtful_patience: int
    most: int
    evolves: bool
    batch: int
    steps: int


@dataclasses.dataclass
class Tally:
    """For each data set, its best minimum so far and the evidence for that.

    Attributes:
        descents, independent, hits: How many were made, how many of those from a start that owes nothing to earlier
            ones, and how many of those have ended in the best minimum.
        idle: The descents since that minimum was found.
        false_unanimous, false_idle: How many had all agreed, and the most that had been idle, when a better minimum
            was found after all.
        ends: Those of all descents, if there is only one data set.
    """

    best: Ends
    descents: np.ndarray
    independent: np.ndarray
    hits: np.ndarray
    idle: np.ndarray
    false_unanimous: np.ndarray
    false_idle: np.ndarray
    ends: list[Ends]

    @staticmethod
    def empty(sets: int, dim: int) -> "Tally":
        best = Ends(np.full((sets, dim), np.nan), np.full(sets, np.inf), np.zeros(sets), np.zeros(sets, bool))
        return Tally(best, *np.zeros((6, sets), int), [])  # type: ignore[call-arg]

    def note(self, rows: np.ndarray, ends: Ends, is_independent: np.ndarray) -> None:
        """One more descent on each of these data sets."""
        cost, hits, idle = self.best.cost[rows], self.hits[rows], self.idle[rows]
        is_level = np.abs(ends.cost - cost) <= 10 * np.minimum(ends.slack, self.best.slack[rows])
        is_lower = ends.cost < cost
        is_new = is_lower & ~is_level
        self.false_unanimous[rows] += hits * (is_new & (hits == self.descents[rows]))
        self.false_idle[rows] = np.maximum(self.false_idle[rows], idle * is_new)
        self.hits[rows] = np.where(is_new, is_independent, hits + (is_level & is_independent))
        self.idle[rows] = np.where(is_new, 0, idle + 1)
        self.descents[rows] += 1
        self.independent[rows] += is_independent
        self.move(rows[is_lower], ends.at(is_lower))

    def disagrees(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return 2 * self.hits[rows] < self.independent[rows]

    def move(self, rows: np.ndarray, ends: Ends) -> None:
        for own, new in zip(self.best, ends, strict=True):
            own[rows] = new


class Search:
    """Of any data sets for one model. What happens to one depends on no other."""

    def __init__(self, model: Model, loss: str, seed: np.ndarray, order: np.ndarray) -> None:
        self.model, self.loss, self.seed, self.starts = model, loss, seed, Starts(model, seed, order)
        # Minima that differ by a hundredth of one observation's variance are told apart.
        self._tol = min(1e-5, 1e-3 / model.outputs.size)

    def explore(self, y: np.ndarray, weights: np.ndarray, effort: Effort) -> Tally:
        tally, rows, made = Tally.empty(len(y), self.model.space.box.dim), np.arange(len(y)), 0
        squared = weights**2 / (np.maximum(y, 1) if self.loss == "poisson" else 1)
        precision = Precision(self._tol, effort.steps, damping=0.1)
        while len(rows) and made < effort.most:
            numbers = range(made, min(made + (effort.batch if made else effort.unanimous), effort.most))
            starts, is_independent = self.starts.next(numbers, y[rows], squared[rows], tally.best.x[rows])
            self._descend(tally, rows, starts, is_independent, y, weights, precision)
            patience = np.where(tally.disagrees(rows), effort.doubtful_patience, effort.patience)
            patience[(tally.hits[rows] < _CONFIRMED) & effort.evolves] = effort.most
            made = numbers.stop
            rows = rows[(tally.hits[rows] < made) & (tally.idle[rows] < patience)]
        for row in np.flatnonzero(tally.disagrees() & effort.evolves)[:, None]:
            start = self._evolve(y[row], weights[row])[None, None]
            self._descend(tally, row, start, False, y, weights, precision)
        return tally

    def polish(self, tally: Tally, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        ends = self.model.descend(tally.best.x[rows], y, weights, rows, POLISHING)
        # A host model's call may fail where it has worked before.
        is_finite = ends.cost < np.inf
        tally.move(rows[is_finite], ends._replace(slack=ends.slack * self._tol / POLISHING.tol).at(is_finite))

    def _descend(
        self,
        tally: Tally,
        rows: np.ndarray,
        starts: np.ndarray,
        is_independent: np.ndarray | bool,
        y: np.ndarray,
        weights: np.ndarray,
        precision: Precision,
    ) -> None:
        """From (descents, data sets, D) starts."""
        # A single fit lists its other minima, so follows each descent to its end.
        incumbents = np.inf if len(y) == 1 else tally.best.cost
        each_row = np.tile(rows, len(starts))
        ends = self.model.descend(
            np.concatenate(starts), y, weights, each_row, precision, incumbents=incumbents
        )
        if len(y) == 1:
            tally.ends.append(ends)
        for number, flags in enumerate(np.broadcast_to(is_independent, starts.shape[:2])):
            tally.note(rows, ends.at(slice(number * len(rows), (number + 1) * len(rows))), flags)

    def _evolve(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space = self.model.space
        size = _SIZE_A_DIM * max(space.box.dim, 4)

        @np.errstate(all="ignore")
        def costs(points: np.ndarray) -> np.ndarray:
            return misfit(self.loss, np, self.model.values(points), y, weights).cost.sum(axis=1)

        result = minimize(
            host(costs, vectorized=True),
            Bounds(space.given_box.lower, space.given_box.upper),
            shade(population_size=size),
            integrality=~space.is_real,
            max_evals=_GENERATIONS * size,
            seed=self.seed,  # type: ignore[arg-type]
            x0=self.starts.points(np.random.default_rng(self.seed), size),
        )
        return space.rounded(np.nan_to_num(np.asarray(result.x)))
