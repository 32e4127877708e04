"""Constraints whose values come from a costly call: a host function's own, or the aux of the objective's."""

import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxshade.problem.host_function import HostValues, Pieces

_MOST_KEPT = 1024


class Outputs:
    """What a costly function has returned at recent points, so that all who read a constraint share one call.

    Args:
        evaluate: Calls the function for some flat points. Its output is their aux.
        sizes: By the keys of the aux that are read, how many values are expected. None stands for the whole aux.
    """

    def __init__(self, evaluate: Callable[[np.ndarray], Pieces], sizes: dict[str | None, int]) -> None:
        self._evaluate, self._sizes, self._lock = evaluate, sizes, threading.RLock()
        self._kept: dict[bytes, tuple[dict[str | None, Any], str | None]] = {}

    @property
    def are_the_objectives(self) -> bool:
        return None not in self._sizes

    def fetch(self, points: np.ndarray, anew: bool = False) -> None:
        """Call the function for all of these points at once, except those that are known."""
        with self._lock:
            self._forget_old(len(points))
            missing = {name: point for point in points if (name := _name(point)) not in self._kept or anew}
            if missing:
                points = np.array([*missing.values()])
                for rows, found in self._evaluate(points):
                    self._keep(points[rows], found)

    def note(self, points: np.ndarray, found: HostValues) -> None:
        """The search has called the objective there."""
        self._forget_old(len(points))
        self._keep(points, found)

    def failure(self, point: np.ndarray) -> str | None:
        return self._kept.get(_name(point), ({}, None))[1]

    def at(self, point: np.ndarray, key: str | None) -> Any:
        """NaN where the call has failed, or was barred."""
        with self._lock:
            if _name(point) not in self._kept:
                self.fetch(point[None])
            return self._kept[_name(point)][0].get(key, np.full(self._sizes[key], np.nan))

    def _forget_old(self, count: int) -> None:
        while len(self._kept) > _MOST_KEPT + count:
            del self._kept[next(iter(self._kept))]

    def _keep(self, points: np.ndarray, found: HostValues) -> None:
        for row, (point, aux) in enumerate(zip(points, found.aux, strict=True)):
            is_unmade = aux is None and not found.values[row] < np.inf
            entries = (
                {} if is_unmade else {key: aux if key is None else entry(aux, key) for key in self._sizes}
            )
            self._sizes |= {key: sum(map(np.size, jax.tree.leaves(each))) for key, each in entries.items()}
            self._kept[_name(point)] = entries, found.failures.get(row)


@dataclasses.dataclass(frozen=True, eq=False)
class Output:
    """A constraint's function. Unlike the others, it takes the flat point."""

    outputs: Outputs
    key: str | None

    def __call__(self, point: np.ndarray) -> Any:
        return self.outputs.at(point, self.key)


def entry(aux: Any, key: str) -> Any:
    if not (isinstance(aux, Mapping) and key in aux):
        found = f"has the keys {list(aux)}" if isinstance(aux, Mapping) else f"is {aux!r:.100}"
        raise ValueError(
            f"A constraint names {key!r}, so the objective's aux must be a dict with that key, but {found}."
        )
    return aux[key]


def _name(point: np.ndarray) -> bytes:
    return np.asarray(point, float).tobytes()
