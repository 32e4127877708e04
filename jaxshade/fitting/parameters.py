"""A fit's parameters in the user's terms and in the user's order."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxshade.problem.variables.space import Space, unwrapped
from jaxshade.pytree import PyTree


@dataclasses.dataclass(frozen=True)
class Parameters:
    """JAX sorts a dict, so `keys` has the order in which the user wrote it.

    Attributes:
        labels: What the model calls the entries of a list.
    """

    space: Space
    keys: tuple[Any, ...] | None
    labels: tuple[str, ...]

    @staticmethod
    def of(space: Space, declared: Any, model: Callable[..., Any] | None) -> "Parameters":
        try:
            arguments = list(inspect.signature(model).parameters.values())[1:]  # type: ignore[arg-type]
        except (TypeError, ValueError):
            arguments = []
        labels = tuple(each.name for each in arguments if each.kind <= each.POSITIONAL_OR_KEYWORD)
        return Parameters(space, tuple(declared) if isinstance(declared, dict) else None, labels)

    def values(self, points: np.ndarray) -> PyTree:
        return self._arranged(self.space.x_at(points))

    def spread(self, flat: np.ndarray, fill: Any) -> PyTree:
        """Something for each coordinate, with `fill` for what is fixed."""
        return self._arranged(self.space.spread(flat, fill))

    def _arranged(self, tree: PyTree) -> PyTree:
        tree = jax.tree.map(unwrapped, tree)
        return tree if self.keys is None else {key: tree[key] for key in self.keys}

    def entries(self, point: np.ndarray | None = None) -> list[tuple[str, int, Any]]:
        """Each number's name, its coordinate or -1 if it is fixed, and its value at a point."""
        places = self.space.spread(np.arange(self.space.box.dim), -1)
        paths, structure = jax.tree.flatten_with_path(places)
        values = structure.flatten_up_to(places if point is None else self.space.x_at(point))  # type: ignore[attr-defined]
        leaves = list(zip(paths, values, strict=True))
        if self.keys is not None:
            leaves.sort(key=lambda leaf: self.keys.index(leaf[0][0][0].key))  # type: ignore[union-attr]
        found = []
        for (path, coordinates), value in leaves:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            for index, coordinate in np.ndenumerate(coordinates):
                own = value[index] if index and isinstance(value, np.ndarray) else value
                found.append((name + "".join(f"[{i}]" for i in index), int(coordinate), unwrapped(own)))
        if self.keys is None and len(self.labels) >= len(found) and _is_flat(places):
            found = [(label, *entry[1:]) for label, entry in zip(self.labels, found, strict=False)]
        return found

    def free(self) -> dict[str, int]:
        """The coordinate of each number that is fitted, by its name."""
        return {name: at for name, at, _ in self.entries() if at >= 0 and self.space.given_box.width[at] > 0}


def _is_flat(x: PyTree) -> bool:
    return getattr(x, "ndim", 0) == 1 or (
        type(x) in (list, tuple) and all(getattr(n, "ndim", 1) == 0 for n in x)
    )
