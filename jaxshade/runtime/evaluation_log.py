"""What is remembered of a host objective's calls, so that none is lost or made twice.

The log stands between the stepwise driver and the objective. It answers what is known, counts failures, and hands each
new entry to the checkpoint's journal. A failure is a NaN with its reason beside it, so no search knows of failures.
"""

from collections.abc import Callable

import numpy as np

from jaxshade.checks import warn
from jaxshade.problem.deadline import OutOfTime
from jaxshade.problem.host import HOST_PROBES, Evaluator
from jaxshade.problem.host_function import HostValues

# A search stops once so many calls have failed, and so many more for each that has had a value. Random points in a box
# that has values in a tenth of its volume get there with a chance of 3%.
_FEWEST_FAILURES, _FAILURES_A_VALUE = 40, 20
# Points of whole numbers are remembered up to this size.
_MOST_BYTES, _BYTES_AN_ENTRY = 1 << 28, 200


class TooManyFailures(Exception):
    """Nearly all calls have failed."""


class EvaluationLog:
    """An *entry* is one call: its number, its run, that run's count of evaluations before it, its point and its table.

    A point's *table* has its value, its violation, and any values of the constraints.

    Attributes:
        calls, nfailed, first_failure: How many entries there have been, how many of each run's failed, and why.
        kept: With `keeps_all`, every entry, in pieces.
        is_discrete: Whether all variables are whole numbers, and a point's value is always the same.
        first_values: The first few points that had a value, each with that.
        write: Is given all new entries.
    """

    def __init__(
        self, evaluator: Evaluator, runs: int = 1, *, noisy: bool = False, keeps_all: bool = False
    ) -> None:
        self._evaluator, self._noisy, self.keeps_all = evaluator, noisy, keeps_all
        box, self.columns = evaluator.space.box, 2 + 3 * evaluator.reported_rows
        self.dtype = np.dtype(
            [
                ("call", "<i8"),
                ("run", "<i4"),
                ("nfev", "<i4"),
                ("failed", "?"),
                ("point", box.dtype.newbyteorder("<"), (box.dim,)),
                ("table", "<f8", (self.columns,)),
            ]
        )
        self.is_discrete = not (noisy or np.any(evaluator.space.is_real & (box.lower < box.upper)))
        self.calls, self.nfailed = 0, np.zeros(runs, np.int32)
        self.first_failure: str | None = None
        self.kept: list[np.ndarray] = []
        self.first_values: list[tuple[np.ndarray, float]] = []
        self.write: Callable[[np.ndarray], None] = lambda _: None
        self._excess_failures = 0
        # Entries that no search has been told yet: those of the step under way, and restored ones by run and count.
        self._of_this_step: list[np.ndarray] = []
        self._restored: dict[tuple[int, int], np.void] = {}
        # By the numbers of their points, tables and the values that the user has given.
        self._tables: dict[bytes, np.ndarray] = {}
        self._given: dict[bytes, float] = {}

    def give(self, numbers: np.ndarray, values: np.ndarray) -> None:
        """Values of an earlier search. Under noise, each evaluation must be a fresh one."""
        if not self._noisy:
            pairs = zip(numbers + 0.0, values, strict=True)
            self._given = {row.tobytes(): value for row, value in pairs if np.isfinite(value)}

    def new_entries(self, runs: np.ndarray, nfev: np.ndarray, points: np.ndarray) -> np.ndarray:
        entries = np.zeros(len(points), self.dtype)
        entries["run"], entries["nfev"], entries["point"] = runs, nfev, points
        return entries

    def fill_in(self, entries: np.ndarray, observe: Callable[[np.ndarray, HostValues], None]) -> None:
        """Give a step's entries their tables, by calls where need be. `observe` is told of those as they end."""
        is_missing = np.ones(len(entries), bool)
        for row, entry in enumerate(entries if self._restored else ()):
            stored = self._restored.pop((int(entry["run"]), int(entry["nfev"])), None)
            # On another machine, the search may have taken another path.
            if stored is not None and np.array_equal(stored["point"], entry["point"]):
                entries[row], is_missing[row] = stored, False
                self._of_this_step.append(entries[row : row + 1])
        if not (self.is_discrete or self._given):
            self._call(entries, np.flatnonzero(is_missing), observe)
            return
        missing = np.flatnonzero(is_missing).tolist()
        names, first = self._names(entries), dict[bytes, int]()
        rows = [row for row in missing if names[row] not in self._tables]
        sources = [first.setdefault(names[row], row) for row in rows]
        if given := [row for name, row in first.items() if name in self._given]:
            violations = self._evaluator.violations(entries["point"][given])
            entries["table"][given] = np.column_stack(
                [[self._given[names[row]] for row in given], violations]
            )
            self._of_this_step.append(entries[given])
        self._call(
            entries, np.array([row for name, row in first.items() if name not in self._given], int), observe
        )
        for row in missing:
            entries["table"][row] = self._tables.get(names[row], entries["table"][row])
        entries["table"][rows] = entries["table"][sources]

    def _call(
        self, entries: np.ndarray, missing: np.ndarray, observe: Callable[[np.ndarray, HostValues], None]
    ) -> None:
        points, left = entries["point"][missing], len(missing)
        for rows, found in self._evaluator.evaluate(points):
            new = entries[missing[rows]]
            new["table"][:, 0], new["table"][:, 1:] = found.values, found.violations.reshape(len(new), -1)
            new["call"] = np.arange(self.calls, self.calls + len(new))
            if found.failures:
                new["failed"][list(found.failures)] = True
                self._note_failure(next(iter(found.failures.values())))
            entries[missing[rows]] = new
            self._of_this_step.append(new)
            self._count(new)
            # Any point of a vectorized call may have made it fail.
            self._remember(new, with_failures=len(new) == 1 or not self._evaluator.is_vectorized)
            self.write(new)
            if len(self.first_values) < HOST_PROBES:
                first = new[~new["failed"]][:HOST_PROBES]
                self.first_values += zip(first["point"], first["table"][:, 0], strict=True)
            self._excess_failures += len(found.failures) - _FAILURES_A_VALUE * int(
                np.sum(found.values < np.inf)
            )
            try:
                observe(points[rows], found)
            except OutOfTime:
                self._evaluator.wind_down()
            # Failures tend to come first, so the calls in flight count as values.
            in_flight = min(left := left - len(new), self._evaluator.workers - 1)
            if self._excess_failures - _FAILURES_A_VALUE * in_flight >= _FEWEST_FAILURES:
                raise TooManyFailures

    def _note_failure(self, why: str) -> None:
        if self.first_failure is None and not self._evaluator.may_fail:
            warn(f"A call has failed, so its point has no value. The search goes on. {why}")
        self.first_failure = self.first_failure or why

    def _count(self, entries: np.ndarray) -> None:
        self.calls += len(entries)
        if entries["failed"].any():
            np.add.at(self.nfailed, entries["run"][entries["failed"]], 1)

    def _remember(self, entries: np.ndarray, *, with_failures: bool) -> None:
        if self.keeps_all:
            self.kept.append(entries)
        if self.is_discrete and len(self._tables) * (self.dtype.itemsize + _BYTES_AN_ENTRY) < _MOST_BYTES:
            known = entries if with_failures else entries[~entries["failed"]]
            self._tables.update(zip(self._names(known), known["table"], strict=True))

    def _names(self, entries: np.ndarray) -> list[bytes]:
        return [row.tobytes() for row in self._evaluator.space.numbers(entries["point"]) + 0.0]

    def joined(self, pieces: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0, self.dtype), *pieces])

    def untold(self) -> np.ndarray:
        return self.joined([*self._of_this_step, np.array(list(self._restored.values()), self.dtype)])

    def forget_untold(self, *, restored_too: bool = False) -> None:
        """The runs have taken them in."""
        self._of_this_step = []
        if restored_too:
            self._restored = {}

    def restore(self, untold: np.ndarray, written: np.ndarray) -> None:
        """After `calls` and `nfailed`: what was untold when those were saved, and all that was written."""
        later = written[written["call"] >= self.calls]
        self._count(later)
        self.calls = max(self.calls, int(later["call"].max(initial=-1)) + 1)
        # What made calls fail may have been put right since.
        self._remember(written, with_failures=False)
        self._restored |= {(int(entry["run"]), int(entry["nfev"])): entry for entry in (*untold, *later)}
