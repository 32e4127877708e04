"""From data sets to their best minima and errors, in blocks, with the effort that a sample of them needs."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshade.fitting.data import Data, FitStatus
from jaxshade.fitting.descents import Ends
from jaxshade.fitting.errors import Errors, errors_at
from jaxshade.fitting.losses import BENDS
from jaxshade.fitting.model import Model
from jaxshade.fitting.scale import robust_scale
from jaxshade.fitting.search import Effort, Search, Tally
from jaxshade.machine import cores
from jaxshade.pytree import float64_on

SINGLE = Effort(
    unanimous=24, patience=96, doubtful_patience=300, most=1200, evolves=True, batch=12, steps=400
)
_SAMPLED = Effort(
    unanimous=12, patience=64, doubtful_patience=64, most=256, evolves=False, batch=6, steps=150
)
# The data sets of the sample, how many of them get a single fit's search, and by what factor that must lower a cost.
_SAMPLE, _TRIED, _FAR_BETTER = 256, 4, 0.9
# The sample is drawn from so many data sets.
_MOST_SCANNED = 1 << 17
# The least effort, however easy the sample was.
_LEAST_UNANIMOUS, _LEAST_PATIENCE = 2, 12


class Solution(NamedTuple):
    """A row for each data set.

    Attributes:
        x, cost: The best point in the search's box, and its cost for weights that are divided by `scale`.
        scale: The estimate of σ on which a robust loss rests, or else 1.
    """

    x: np.ndarray
    cost: np.ndarray
    scale: np.ndarray
    status: np.ndarray
    descents: np.ndarray
    independent: np.ndarray
    hits: np.ndarray
    errors: Errors

    @staticmethod
    def empty(sets: int, dim: int) -> "Solution":
        def nan(*shape: int) -> np.ndarray:
            return np.full((sets, *shape), np.nan)

        status, descents, independent, hits, points, dof = np.zeros((6, sets), np.int32)
        errors = Errors(nan(dim, dim), nan(), points, dof, *np.zeros((2, sets, dim), bool))
        return Solution(nan(dim), nan(), nan(), status, descents, independent, hits, errors)

    def at(self, sets: Any) -> "Solution":
        return jax.tree.map(lambda array: array[sets], self)


@dataclasses.dataclass(frozen=True)
class Fitter:
    """`most` is the user's limit on the descents of a data set."""

    search: Search
    data: Data
    is_absolute: bool
    most: int | None

    @property
    def model(self) -> Model:
        return self.search.model

    @property
    def dim(self) -> int:
        """How many parameters are not pinned."""
        return int(np.count_nonzero(self.model.space.given_box.width))

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with float64_on(), np.errstate(all="ignore"), self.model.opened():
            yield

    def weighted(self, sets: np.ndarray, solved: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The observations of these data sets, and the weights that their costs refer to."""
        y, weights, _ = self.data.rows(sets, self.dim)
        return y, weights / solved.scale[:, None]

    def errors(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Errors:
        """In pieces that fit in the cache."""
        size = max(4 * self.model.lanes, self.model.block // 16)
        pieces = (slice(first, first + size) for first in range(0, len(x), size))
        found = [
            errors_at(self.model, self.search.loss, self.is_absolute, x[at], y[at], weights[at])
            for at in pieces
        ]
        return Errors(*map(np.concatenate, zip(*found, strict=True)))

    def solve(self, sets: np.ndarray, effort: Effort, into: Solution, places: np.ndarray) -> Tally:
        """Fit these data sets, and write the answers to those places."""
        if self.most is not None:
            effort = effort._replace(most=self.most, evolves=False)
        y, weights, status = self.data.rows(sets, self.dim)
        into.status[places], is_valid = status, status == FitStatus.CONVERGED
        y, weights, places = y[is_valid], weights[is_valid], places[is_valid]
        scale, earlier = np.ones(len(y)), None
        if self.search.loss in BENDS and not self.is_absolute and len(y):
            scale, earlier = robust_scale(self.search, y, weights, effort)
        tally = self.search.explore(y, weights / scale[:, None], effort)
        if earlier is not None:
            is_kept = np.flatnonzero(earlier.cost < tally.best.cost)
            tally.move(is_kept, earlier.at(is_kept))
        best, found = tally.best, np.flatnonzero(tally.best.cost < np.inf)
        self.search.polish(tally, found, y, weights / scale[:, None])
        status = np.where(best.is_converged, FitStatus.CONVERGED, FitStatus.NOT_CONVERGED)
        into.status[places] = np.where(best.cost < np.inf, status, FitStatus.NO_FINITE_VALUE)
        if len(found):
            errors = self.errors(best.x[found], y[found], (weights / scale[:, None])[found])
            numbers = best.x, best.cost, scale, status, tally.descents, tally.independent, tally.hits
            solved = Solution(*(each[found] for each in numbers), errors)  # type: ignore[call-arg, arg-type]
            for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(solved), strict=True):
                whole[places[found]] = part
        return tally

    def solve_one(self, index: int) -> tuple[Solution, Ends]:
        """With the ends of all its descents."""
        solution = Solution.empty(1, self.model.space.box.dim)
        tally = self.solve(np.array([index]), SINGLE, solution, np.zeros(1, int))
        return solution, Ends.joined([tally.best, *tally.ends])

    def solve_all(self, show: Callable[[float], object]) -> Solution:
        """A random sample is searched thoroughly. The others get a little more effort than any of those has needed."""
        solution, is_left = (
            Solution.empty(self.data.count, self.model.space.box.dim),
            np.ones(self.data.count, bool),
        )

        def solve(sets: np.ndarray, effort: Effort, size: int) -> Iterator[Tally]:
            for block, tally in self.in_blocks(
                lambda block: self.solve(block, effort, solution, block), sets, size
            ):
                is_left[block] = False
                show(1 - np.count_nonzero(is_left) / len(is_left))
                yield tally

        sample, effort, size = self._sample(), _SAMPLED, min(_SAMPLE // 2, self.model.block)
        if tallies := list(solve(sample, effort, size)):
            agreement = solution.hits[sample] / np.maximum(solution.independent[sample], 1)
            doubtful = sample[np.argsort(agreement)][: np.count_nonzero(agreement < 0.5)]
            # Where the doubt is widespread, a few get the search of a single fit. If that finds more, all of them do.
            if 4 * len(doubtful) > len(sample):
                tried = doubtful[np.linspace(0, len(doubtful) - 1, min(_TRIED, len(doubtful))).astype(int)]
                before, _ = (solution.cost * solution.scale**2)[tried], list(solve(tried, SINGLE, 1))
                if np.any((solution.cost * solution.scale**2)[tried] < _FAR_BETTER * before):
                    is_left[np.setdiff1d(doubtful, tried)], effort = True, SINGLE
            if effort is _SAMPLED:
                unanimous = int(max(tally.false_unanimous.max() for tally in tallies)) + _LEAST_UNANIMOUS
                patience = int(max(tally.false_idle.max() for tally in tallies)) + _LEAST_PATIENCE
                effort = effort._replace(unanimous=unanimous, patience=patience, doubtful_patience=patience)
        rest = np.flatnonzero(is_left)
        # Blocks are small enough for the threads to share the work evenly, and for the progress to be seen.
        for _ in solve(rest, effort, min(self.model.block, max(_SAMPLE, len(rest) // 16))):
            pass
        return solution

    def _sample(self) -> np.ndarray:
        """Half is drawn by the data's variance, so that an image's empty background cannot fill it."""
        random = np.random.default_rng(self.search.seed)
        order, sets, variances = random.permutation(self.data.count), np.zeros(0, int), np.zeros(0)
        for first in range(0, len(order), self.model.block):
            block = order[first : first + self.model.block]
            y, _, status = self.data.rows(block, self.dim)
            is_valid = status == FitStatus.CONVERGED
            sets, variances = np.append(sets, block[is_valid]), np.append(variances, y.var(axis=1)[is_valid])
            if len(sets) >= _MOST_SCANNED:
                break
        half = _SAMPLE // 2
        keys = variances[half:] / random.exponential(size=len(sets[half:]))
        return np.append(sets[:half], sets[half:][np.argsort(-keys)[:half]])

    def in_blocks(
        self, work: Callable[[np.ndarray], Any], sets: np.ndarray, size: int
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Each block of these data sets with what `work` makes of it, on all cores if the model is JAX's."""
        blocks = [sets[first : first + size] for first in range(0, len(sets), size)]
        if len(blocks) < 2 or not self.model.is_thread_safe:
            yield from zip(blocks, map(work, blocks), strict=True)
            return

        def in_thread(block: np.ndarray) -> Any:
            with self.opened():
                return work(block)

        pool = ThreadPoolExecutor(cores(), "jaxshade-fit")
        try:
            yield from zip(blocks, pool.map(in_thread, blocks), strict=True)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
