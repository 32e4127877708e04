"""The global search: descents until they find nothing better, and SHADE where they disagree."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxshade.api.minimize import minimize
from jaxshade.core.bounds import Bounds
from jaxshade.fitting.descents import Ends, Precision
from jaxshade.fitting.losses import misfit
from jaxshade.fitting.model import Model
from jaxshade.fitting.starts import Starts
from jaxshade.problem.host import host

POLISHING = Precision(tol=1e-13, most_steps=3000, damping=1e-6)
# SHADE's budget for each variable.
_EVALS_A_DIM = 3000
# So many of a single fit's descents go on, of those that have run out of steps.
_MOST_RESUMED = 8


class Effort(NamedTuple):
    """When the search of a data set ends.

    Attributes:
        unanimous: Once so many descents have been made, if all have ended in one minimum.
        patience: Otherwise, once so many in a row have found nothing better.
        most: In any case, once so many have been made.
        agreement: SHADE then takes over if under this fraction of the independent ones have found the best minimum.
        batch: How many descents are made at a time, after the first `unanimous`.
    """

    unanimous: int
    patience: int
    most: int
    agreement: float
    batch: int


@dataclasses.dataclass
class Tally:
    """For each data set, its best minimum so far and the evidence for that.

    Attributes:
        descents, independent, hits: How many were made, how many of those from a start that owes nothing to earlier
            ones, and how many of those have ended in the best minimum.
        idle: The descents since that minimum was found.
        false_unanimous, false_idle: How many had all agreed, and the most that had been idle, when a better minimum
            was found after all.
        is_evolved: Whether SHADE has found the best minimum, and no descent before it.
        ends: Those of all descents, if there is only one data set.
    """

    best: Ends
    descents: np.ndarray
    independent: np.ndarray
    hits: np.ndarray
    idle: np.ndarray
    false_unanimous: np.ndarray
    false_idle: np.ndarray
    is_evolved: np.ndarray
    ends: list[Ends]

    @staticmethod
    def empty(sets: int, dim: int) -> "Tally":
        best = Ends(np.full((sets, dim), np.nan), np.full(sets, np.inf), np.zeros(sets), np.zeros(sets, bool))
        return Tally(best, *np.zeros((6, sets), int), np.zeros(sets, bool), [])  # type: ignore[call-arg]

    def note(self, rows: np.ndarray, ends: Ends, is_independent: np.ndarray) -> np.ndarray:
        """One more descent on each of these data sets. Returns where it has found a better minimum."""
        cost, hits, idle = self.best.cost[rows], self.hits[rows], self.idle[rows]
        is_level = np.abs(ends.cost - cost) <= 10 * np.minimum(ends.slack, self.best.slack[rows])
        is_lower = ends.cost < cost
        is_new = is_lower & ~is_level
        was_unanimous = hits == self.descents[rows]
        self.false_unanimous[rows] += hits * (is_new & was_unanimous)
        self.false_idle[rows] = np.maximum(self.false_idle[rows], idle * is_new)
        self.hits[rows] = np.where(is_new, is_independent, hits + (is_level & is_independent))
        self.idle[rows] = np.where(is_new, 0, idle + 1)
        self.descents[rows] += 1
        self.independent[rows] += is_independent
        self.move(rows[is_lower], ends.at(is_lower))
        return is_new

    def move(self, rows: np.ndarray, ends: Ends) -> None:
        for own, new in zip(self.best, ends, strict=True):
            own[rows] = new


class Search:
    """Of any data sets for one model. What happens to one depends on no other."""

    def __init__(self, model: Model, loss: str, seed: np.ndarray, order: np.ndarray) -> None:
        self.model, self.loss, self.seed, self.starts = model, loss, seed, Starts(model, seed, order)
        # Minima that differ by a hundredth of one observation's variance are told apart.
        self._exploring = Precision(tol=min(1e-5, 1e-3 / model.outputs.size), most_steps=100, damping=0.1)
        self.descend = model.descend

    def explore(self, y: np.ndarray, weights: np.ndarray, effort: Effort) -> Tally:
        tally, rows, made = Tally.empty(len(y), self.model.space.box.dim), np.arange(len(y)), 0
        squared = weights**2 / (np.maximum(y, 1) if self.loss == "poisson" else 1)
        while len(rows) and made < effort.most:
            numbers = range(made, min(made + (effort.batch if made else effort.unanimous), effort.most))
            starts, is_independent = self.starts.next(numbers, y[rows], squared[rows], tally.best.x[rows])
            self._descend(tally, rows, starts, is_independent, y, weights, self._exploring)
            made = numbers.stop
            rows = rows[(tally.hits[rows] < made) & (tally.idle[rows] < effort.patience)]
        if tally.ends:
            ends = Ends.joined(tally.ends)
            slow = ends.at(np.argsort(ends.cost))
            if len(starts := slow.x[~slow.is_converged][:_MOST_RESUMED, None]):
                self._descend(tally, np.zeros(1, int), starts, False, y, weights, POLISHING)
        for row in np.flatnonzero(tally.hits < effort.agreement * tally.independent):
            start = self._evolve(y[row], weights[row])[None, None]
            tally.is_evolved[[row]] = self._descend(tally, np.array([row]), start, False, y, weights, self._exploring)
        return tally

    def _descend(
        self,
        tally: Tally,
        rows: np.ndarray,
        starts: np.ndarray,
        is_independent: np.ndarray | bool,
        y: np.ndarray,
        weights: np.ndarray,
        precision: Precision,
    ) -> np.ndarray:
        """From (descents, data sets, D) starts. Returns where the last one has found a better minimum."""
        ends = self.descend(np.concatenate(starts), y, weights, np.tile(rows, len(starts)), precision)
        tally.ends += [ends] * (len(y) == 1)
        for number, flags in enumerate(np.broadcast_to(is_independent, starts.shape[:2])):
            is_new = tally.note(rows, ends.at(slice(number * len(rows), (number + 1) * len(rows))), flags)
        return is_new

    def _evolve(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        space = self.model.space

        @np.errstate(all="ignore")
        def costs(points: np.ndarray) -> np.ndarray:
            return misfit(self.loss, np, self.model.values(points), y, weights).cost.sum(axis=1)

        result = minimize(
            host(costs, vectorized=True),
            Bounds(space.given_box.lower, space.given_box.upper),
            "jso",
            integrality=~space.is_real,
            max_evals=_EVALS_A_DIM * space.box.dim,
            seed=self.seed,
        )
        return space.rounded(np.nan_to_num(np.asarray(result.x)))
