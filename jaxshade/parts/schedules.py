"""Settings that change with t, the share of the budget spent when a generation starts.

Any JAX function of t will do. The ones here compare by value, so equal recipes share a compilation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.declarations import Scalar
from jaxshade.pytree import Settings

Schedule = Scalar | Callable[[Array], ArrayLike]


def value_at(schedule: Schedule, t: Array) -> Array:
    """What a setting that was declared by `schedule` is at t."""
    return jnp.asarray(schedule(t) if callable(schedule) else schedule).astype(t.dtype)


def round_half_up(x: Array) -> Array:
    """Rounding as the authors' programs do it, not to the nearest even number."""
    return jnp.floor(x + 0.5).astype(jnp.int32)


@dataclass(frozen=True)
class Linear(Settings):
    """From `start` at t = 0 to `end` at t = 1."""

    start: Scalar
    end: Scalar

    def __call__(self, t: Array) -> Array:
        return self.start + (self.end - self.start) * t


@dataclass(frozen=True)
class Steps(Settings):
    """`values[k]` while t is below `until[k]`, and the last value after that."""

    values: tuple[Scalar, ...]
    until: tuple[Scalar, ...]

    def __post_init__(self) -> None:
        for name in ("values", "until"):
            if isinstance(given := getattr(self, name), list):
                object.__setattr__(self, name, tuple(given))  # a list has no hash
        if len(self.values) != len(self.until) + 1:
            raise ValueError(
                f"Steps needs one value more than it has ends, but got {self.values} until {self.until}."
            )

    def __call__(self, t: Array) -> Array:
        result = jnp.full_like(t, self.values[-1])
        for value, end in reversed(list(zip(self.values[:-1], self.until, strict=True))):
            result = jnp.where(t < end, value, result)
        return result
