"""A benchmark problem: an objective with its box, its budget and its minimum."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.bounds import Bounds
from jaxshade.core.objective import PytreeObjective
from jaxshade.ops.devices import Form, form, on_whole_arrays
from jaxshade.problem.host import Host
from jaxshade.pytree import float64_on, is_float64_on, is_traced, module, static
from jaxshade.tracing.internals import is_transformed

# Up to so many variables, loops within a kernel rotate points faster than a library does.
_MOST_IN_LOOPS = 20


def as_label(name: str) -> np.ndarray:
    """A name as data. As a static field it would make problems that differ only in data compile apart."""
    return np.frombuffer(name.encode().ljust(32), np.uint8)


class Problem(abc.ABC):
    """A function of a suite, made by `load`. Call it with one point to get the value, bias included.

    A problem can be pickled with its data. One written in JAX is a pytree, so it can be an argument under `jit`.

    Attributes:
        bounds: The search box.
        optimum_value: The minimum, or None where it is unknown.
        max_evals: The competition's budget for one run.
    """

    _label: np.ndarray
    bounds: Bounds
    optimum_value: float | None
    max_evals: int

    @property
    def dim(self) -> int:
        return self.bounds.lower.shape[-1]

    @property
    def name(self) -> str:
        """The suite and the function, as in "cec2017 F5"."""
        return "traced" if is_traced(self._label) else np.asarray(self._label).tobytes().decode().rstrip()

    @abc.abstractmethod
    def __call__(self, x: ArrayLike) -> Any:
        """The value at one point of shape (dim,)."""

    @abc.abstractmethod
    def evaluate_batch(self, points: ArrayLike) -> Any:
        """The values at the rows of `points`. On a CPU this is faster than `vmap` over single points."""

    def _one(self, x: Any) -> Any:
        if x.shape != (self.dim,):
            raise ValueError(
                f"This problem takes one point of shape ({self.dim},), but got {x.shape}. "
                "For several points, use evaluate_batch."
            )
        return x

    def _rows(self, points: Any) -> Any:
        if points.shape[1:] != (self.dim,):
            raise ValueError(f"evaluate_batch takes points of shape (n, {self.dim}), but got {points.shape}.")
        return points

    def __repr__(self) -> str:
        return f"<Problem {self.name}, dim={self.dim}>"


@module
class JaxProblem(Problem, PytreeObjective):
    """A problem written in JAX. It is a pytree, so its data are arguments of a compiled program."""

    _objective: Callable[[Array], Array]
    _label: np.ndarray
    bounds: Bounds
    optimum_value: float | None
    max_evals: int = static()

    __repr__ = Problem.__repr__

    def __call__(self, x: ArrayLike) -> Array:
        return self._in_float64(_evaluate_one, self._one, x)

    def evaluate_batch(self, points: ArrayLike) -> Array:
        with contextlib.nullcontext() if self.dim <= _MOST_IN_LOOPS else on_whole_arrays():
            return self._in_float64(functools.partial(_evaluate_rows, form()), self._rows, points)

    def _in_float64(
        self, evaluate: Callable[..., Array], checked: Callable[[Array], Array], x: ArrayLike
    ) -> Any:
        if is_float64_on():
            return evaluate(self._objective, checked(jnp.asarray(x, jnp.float64)))
        if is_transformed():
            raise ValueError(
                "The suites' problems need float64, so under your own jit, vmap or grad, or with float32 bounds, turn "
                'it on at the start of your program with jax.config.update("jax_enable_x64", True).'
            )
        with float64_on():
            return np.asarray(self._in_float64(evaluate, checked, x))[()]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HostProblem(Problem, Host):
    """A problem computed outside JAX. Its `fn` takes points in rows."""

    vectorized: bool = True
    _label: np.ndarray
    bounds: Bounds
    optimum_value: float | None
    max_evals: int

    def __call__(self, x: ArrayLike) -> np.float64:
        return self.fn(self._one(self._on_host(x))[None])[0]

    def evaluate_batch(self, points: ArrayLike) -> np.ndarray:
        return self.fn(self._rows(self._on_host(points)))

    def _on_host(self, x: ArrayLike) -> np.ndarray:
        if is_traced(x):
            raise TypeError(
                f"{self.name} is computed outside JAX, so jit, vmap and grad cannot be applied to it."
            )
        return np.asarray(x, np.float64)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate_rows(_: Form, objective: Callable[[Array], Array], points: Array) -> Array:
    return objective(points)


@jax.jit
def _evaluate_one(objective: Callable[[Array], Array], x: Array) -> Array:
    return objective(x[None])[0]
