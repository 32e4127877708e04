"""A benchmark problem: an objective with its box, its budget and its minimum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.bounds import Bounds, is_traced
from jaxshade.pytree import module, static


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            "The CEC problems need float64, which is off in JAX by default. Turn it on at the start of your "
            'program with jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )


def as_label(name: str) -> np.ndarray:
    """A name as data. As a static field it would make problems that differ only in data compile apart."""
    return np.frombuffer(name.encode().ljust(32), np.uint8)


def check_shape(shape: tuple[int, ...], dim: int, *, batch: bool) -> None:
    if batch and (len(shape) != 2 or shape[1] != dim):
        raise ValueError(f"evaluate_batch takes points of shape (n, {dim}), but got {shape}.")
    if not batch and shape != (dim,):
        raise ValueError(
            f"This problem takes one point of shape ({dim},), but got {shape}. For several, use evaluate_batch."
        )


@module
class Problem:
    """A function of a suite, made by `load`. It is a pytree, so its data are arguments of a compiled program.

    Attributes:
        bounds: The search box.
        optimum_value: The minimum, or None where it is unknown.
        max_evals: The competition's budget for one run.
    """

    _objective: Callable[[Array], Array]
    _label: np.ndarray
    bounds: Bounds
    optimum_value: float | None
    max_evals: int = static()

    @property
    def dim(self) -> int:
        return self.bounds.lower.shape[-1]

    @property
    def name(self) -> str:
        """The suite and the function, as in "cec2017 F5"."""
        return "traced" if is_traced(self._label) else np.asarray(self._label).tobytes().decode().rstrip()

    def __call__(self, x: ArrayLike) -> Array:
        """The value at one point of shape (dim,)."""
        return _evaluate_one(self._objective, self._checked(x, batch=False))

    def evaluate_batch(self, points: ArrayLike) -> Array:
        """The values at the rows of `points`. On a CPU this is faster than `vmap` over single points."""
        return _evaluate_rows(self._objective, self._checked(points, batch=True))

    def _checked(self, x: Any, *, batch: bool) -> Array:
        require_float64()
        x = jnp.asarray(x, jnp.float64)
        check_shape(x.shape, self.dim, batch=batch)
        return x

    def __repr__(self) -> str:
        return f"<Problem {self.name}, dim={self.dim}>"


@jax.jit
def _evaluate_rows(objective: Callable[[Array], Array], points: Array) -> Array:
    return objective(points)


@jax.jit
def _evaluate_one(objective: Callable[[Array], Array], x: Array) -> Array:
    return objective(x[None])[0]
