"""Keeping what a host objective returned beside its value, for each run's best point."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxshade.core.record import Record
from jaxshade.problem.deadline import OutOfTime
from jaxshade.problem.host import Evaluator
from jaxshade.problem.host_function import HostValues
from jaxshade.pytree import is_unsortable


class HostAux:
    """An evaluation is known by its point and, unless that is noisy, its value."""

    def __init__(
        self, evaluator: Evaluator, rounded: Callable[[np.ndarray], np.ndarray], noisy: bool
    ) -> None:
        self._evaluator, self._rounded, self._noisy = evaluator, rounded, noisy
        self._kept: dict[bytes, Any] = {}
        self._holders: collections.Counter[bytes] = collections.Counter()

    def note(self, points: np.ndarray, found: HostValues) -> None:
        for point, value, aux in zip(points, found.values, found.aux, strict=False):
            self._kept[self._name(point, value)] = aux

    def follow(self, before: Record, after: Record) -> None:
        """After a step of some runs, forget all that is no run's best."""
        self._holders -= collections.Counter(self._name(*best) for best in self._bests(before))
        self._holders += collections.Counter(self._name(*best) for best in self._bests(after))
        self._kept = {name: aux for name, aux in self._kept.items() if name in self._holders}

    def of_best(self, records: Record) -> Any:
        """For each run. A checkpoint holds no aux, so a best point from before it is evaluated once more."""
        found = []
        for point, value in self._bests(records):
            name = self._name(point, value)
            if name not in self._kept and not np.isnan(point).any():
                with contextlib.suppress(OutOfTime):
                    self._kept[name] = next(self._evaluator.evaluate(point[None]))[1].aux[0]
            found.append(self._kept.get(name))
        return _stacked(found)

    def _name(self, point: np.ndarray, value: Any) -> bytes:
        with np.errstate(over="ignore"):
            return point.tobytes() + np.asarray(0 if self._noisy else value, point.dtype).tobytes()

    def _bests(self, records: Record) -> list[tuple[np.ndarray, Any]]:
        points, values = np.asarray(records.best.points), np.asarray(records.best.fitness.value)
        return list(zip(self._rounded(points), values, strict=True))


def _stacked(auxes: list[Any]) -> Any:
    """The runs' aux as one pytree with a leading axis. What is not numbers of one shape becomes an array of objects."""

    def objects(*items: Any) -> np.ndarray:
        return np.fromiter(items, object, len(items))

    def stack(*leaves: Any) -> np.ndarray:
        are_numbers = all(
            isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array) for leaf in leaves
        )
        return np.stack(leaves) if are_numbers and len(set(map(np.shape, leaves))) == 1 else objects(*leaves)

    if len({jax.tree.structure(aux, is_unsortable) for aux in auxes}) > 1:
        return objects(*auxes)
    return jax.tree.map(stack, *auxes, is_leaf=is_unsortable)
