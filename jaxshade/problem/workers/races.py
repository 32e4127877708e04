"""Whether calls that ran side by side disturbed each other, or repeat each other's noise."""

import contextlib
from collections.abc import Callable
from subprocess import SubprocessError
from typing import Any, NamedTuple

import numpy as np

from jaxshade.problem.host_function import HostValues, ObjectiveStopped, Pieces
from jaxshade.problem.workers.executor import Pool

# A call alone idles all other workers, so checks come only whenever the evaluations have grown by this factor.
_GROWTH = 10
# Calls alone that must agree before a difference counts as a race. Noise of a few levels often repeats a value.
_REPEATS, _REPEATS_IF_NOISE_IS_ALLOWED = 2, 12
# Two workers must agree at so many points where one worker's values vary. And those that show there is no noise.
_AGREEMENTS, _QUIET = 20, 2
# In place of the violation of a call that has failed, which says nothing either way.
_FAILED = -1.0


class UntrustedValues(RuntimeError):
    """The search's values are wrong, so this error carries no result."""


class _Evaluation(NamedTuple):
    point: np.ndarray
    #: The value and, if it is known, the total violation.
    outcome: np.ndarray

    @property
    def rank(self) -> tuple[float, ...]:
        return tuple(np.nan_to_num(self.outcome[::-1], nan=np.inf))


class RaceCheck:
    """Evaluates the most telling points again: the best, and two of one batch that got the very same value.

    A call that reads another's input or output returns that one's value, so even a rare race leaves such a pair.

    Args:
        alone: Evaluates points one after the other.
        noisy: As for the `Evaluator`. A noisy objective cannot be checked.
        sign: -1 if the values are the negatives of the user's.
    """

    def __init__(
        self, alone: Callable[[np.ndarray], list[HostValues | None]], noisy: bool | None, sign: int
    ) -> None:
        self._call_alone, self._noisy, self._sign = alone, noisy, sign
        self._count = self._due = 0
        self._has_overlapped = False
        self._best: list[_Evaluation] = []
        self._pair: list[_Evaluation] = []
        self._alone: dict[bytes, np.ndarray] = {}
        self._typical, self._lowest, self._highest = np.zeros(2), np.full(2, np.inf), np.full(2, -np.inf)

    def watch(self, points: np.ndarray, evaluate: Callable[[bool], Pieces]) -> Pieces:
        """Pass on the pieces of `evaluate(noisy)`, and check afterwards if that is due."""
        if self._noisy is None and len(points) and not self._alone:
            # Noise must be known beforehand, so that the workers' generators get separate streams.
            first, second = self._outcomes_alone(points[[0, 0]])
            self._alone[points[0].tobytes()] = first
            self._noisy = True if self._differ(first, second) else None
        outcomes = np.full((len(points), 2), _FAILED)
        try:
            for rows, found in evaluate(bool(self._noisy)):
                outcomes[rows] = _outcomes(found)
                yield rows, found
        except (ValueError, LookupError, OSError, EOFError, SubprocessError) as error:
            # Reading a file that another call is writing, or has removed, ends so.
            error.add_note(
                "If workers=1 avoids this error, the calls may race, as when they all write to one file."
            )
            raise
        finally:
            is_known = outcomes[:, 1] != _FAILED
            self._note(points := points[is_known], outcomes := outcomes[is_known])
        is_first_overlap = len(points) > 1 and not self._has_overlapped
        if len(points) and (self._count >= self._due or is_first_overlap):
            self._due, self._has_overlapped = _GROWTH * self._count, self._has_overlapped or is_first_overlap
            # Later checks make do with one point, since all workers wait for each.
            has_news = any(best.point.tobytes() not in self._alone for best in self._best)
            sample = (
                [] if self._pair else [0, len(points) // 2] if is_first_overlap else [] if has_news else [0]
            )
            self._check([_Evaluation(points[row], outcomes[row]) for row in sample])

    def confirm(self, points: np.ndarray, values: np.ndarray) -> None:
        # A run that has evaluated nothing has no finite value.
        results = [
            _Evaluation(point, np.array([value]))
            for point, value in zip(points, values, strict=True)
            if np.isfinite(value)
        ]
        with contextlib.suppress(ObjectiveStopped):
            self._check(results)

    def _note(self, points: np.ndarray, outcomes: np.ndarray) -> None:
        if self._noisy or not len(points):
            return
        self._count += len(points)
        values, violations = outcomes.T
        if len(finite := outcomes[np.isfinite(outcomes).all(axis=1)]):
            # Of distinct values, since most points may get one huge penalty.
            if not self._typical[0] and len(sizes := np.unique(np.abs(finite[:, 0]))) > 1:
                self._typical[0] = sizes[len(sizes) // 4]
            self._lowest = np.minimum(self._lowest, finite.min(axis=0))
            self._highest = np.maximum(self._highest, finite.max(axis=0))
        row = np.lexsort((values, violations))[0]
        self._best = [min([*self._best, _Evaluation(points[row], outcomes[row])], key=lambda each: each.rank)]
        if not self._pair:
            self._pair = [_Evaluation(points[row], outcomes[row]) for row in self._tie(points, values)]

    def _tie(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Two rows with different points and the same value, unless a check has shown that to be a plateau."""
        order = np.argsort(values)
        pairs = np.column_stack([order[:-1], order[1:]])
        pairs = pairs[(values[pairs[:, 0]] == values[pairs[:, 1]]) | np.isnan(values[pairs[:, 0]])]
        if len(pairs):
            confirmed = [outcome[0] for outcome in self._alone.values()]
            is_plateau = np.isclose(values[pairs[:, :1]], confirmed, 0, 0, equal_nan=True).sum(axis=1) > 1
            pairs = pairs[(points[pairs[:, 0]] != points[pairs[:, 1]]).any(axis=1) & ~is_plateau]
        return pairs[:1].ravel()

    def _check(self, evaluations: list[_Evaluation]) -> None:
        if self._noisy:
            return
        evaluations, tied, self._pair = [*self._pair, *self._best, *evaluations], len(self._pair), []
        if new := {point.tobytes(): point for point, _ in evaluations if point.tobytes() not in self._alone}:
            self._alone.update(zip(new, self._outcomes_alone(np.array([*new.values()])), strict=True))
        for place, (point, outcome) in enumerate(evaluations):
            # Magnified rounding leaves no ties, while a race between finite differences changes only the last digits.
            if not self._noisy and self._differ(outcome, self._alone[point.tobytes()], strictly=place < tied):
                self._explain(point, outcome)

    def _explain(self, point: np.ndarray, outcome: np.ndarray) -> None:
        """Raises, unless the cause is noise and that is allowed."""
        alone = self._alone[point.tobytes()]
        repeats = _REPEATS if self._noisy is False else _REPEATS_IF_NOISE_IS_ALLOWED
        others = [
            other for other in self._outcomes_alone(np.array([point] * repeats)) if self._differ(alone, other)
        ]
        if others and self._noisy is None:
            self._noisy = True
            return
        then, now = (alone, others[0]) if others else (outcome, alone)
        column = 0 if self._differ(then[:1], now, strictly=True) else 1
        then, now = (each[column] * (self._sign, 1)[column] for each in (then, now))
        what = f"{('The objective', 'The violation of the constraints')[column]} was {then:.12g}"
        if others:
            raise UntrustedValues(
                f"{what} and then {now:.12g} at the same point, with no other call running. If it is noisy, "
                "pass noisy=True to minimize. Otherwise it must not depend on earlier calls, or needs workers=1."
            )
        raise UntrustedValues(
            f"{what} at a point while calls ran side by side, but is {now:.12g} there when called alone. So "
            "the search's values are wrong, also in any checkpoint. Most likely this is a race: the calls share a "
            "file or, on threads, a variable. Give each call its own, as with tempfile.TemporaryDirectory(), or pass "
            "workers=1. Or else worker processes lack something that was set in this one, such as a library's global "
            "or a change during the search. Threads (processes=False) see that."
        )

    def _outcomes_alone(self, points: np.ndarray) -> np.ndarray:
        found = [each for each in self._call_alone(points) if each is not None]
        if len(found) < len(points):
            raise ObjectiveStopped
        return np.concatenate([_outcomes(each) for each in found])

    def _differ(self, then: np.ndarray, now: np.ndarray, strictly: bool = False) -> bool:
        """By more than rounding, whatever the objective's units and offset."""
        if _FAILED in (*then[1:], *now[1:]):
            return False
        count, size = len(then), np.abs(np.nan_to_num(then, posinf=0, neginf=0))
        with np.errstate(over="ignore", invalid="ignore"):
            then, now = both = np.array([then, now[:count].astype(then.dtype)], float)
            # An objective that computes in float32 shows it in the last bits of its values, unless they are whole.
            is_float32 = (both.astype(np.float32) == both).all(axis=0) & (both % 1 != 0).any(axis=0)
            # Near a minimum of 0, a value is what is left of terms as large as the first values.
            allowed = 100 * np.where(is_float32, 2.0**-23, 2.0**-52) * np.maximum(size, self._typical[:count])
            if not strictly:
                # An iterative solver magnifies the rounding of a parallel sum.
                allowed += 1e-6 * np.clip((self._highest - self._lowest)[:count], 0, size)
            return not np.isclose(then, now, 0, allowed, equal_nan=True).all()


def refuse_copied_noise(workers: Any, points: np.ndarray) -> None:
    """Raises if two workers give the same noisy values. Otherwise it takes two calls, as a rule."""

    def agreed(point: np.ndarray) -> float | None:
        pieces = workers.evaluate(np.array([point, point]), [slice(0, 1), slice(1, 2)], True)
        values = np.unique([found.values for _, found in pieces])
        return values[0] if len(values) == 1 else None

    varying = quiet = 0
    for point in np.resize(points, (3 * _AGREEMENTS, points.shape[1])):
        if (first := agreed(point)) is None:
            return
        # Our own workers keep their copy of the objective, while a pool's may get a new one with each task.
        if isinstance(workers, Pool):
            second = [each.values[0] if each else None for each in workers.alone(np.array([point, point]))][1]
        else:
            second = agreed(point)
        if second is None:
            return
        if np.isfinite(first):
            varying, quiet = varying + (first != second), quiet + (first == second)
        if quiet >= _QUIET and not varying:
            return
        if varying >= _AGREEMENTS:
            raise UntrustedValues(
                "The workers draw the same noise, since each has a copy of the objective's source of it, such as a "
                "SeedSequence or a JAX key. So its mean cannot be found. Draw from a numpy.random.Generator, whose "
                "copies get separate streams, or seed each call afresh, or use threads (processes=False)."
            )


def _outcomes(found: HostValues) -> np.ndarray:
    violations = found.violations if found.violations.ndim == 1 else found.violations[:, 0]
    outcomes = np.column_stack([found.values, violations])
    outcomes[list(found.failures), 1] = _FAILED
    return outcomes
