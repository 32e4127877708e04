"""The two kinds of pytree class used throughout, and two functions over any pytree."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import chex
import jax
import jax.numpy as jnp

T = TypeVar("T")


@dataclass_transform(frozen_default=True, kw_only_default=True)
def state(cls: type[T]) -> type[T]:
    """A frozen dataclass whose fields are all arrays or pytrees of them."""
    return chex.dataclass(cls, frozen=True, mappable_dataclass=False)


def static(**options: Any) -> Any:
    """Mark a field of a `module` as part of the compiled program rather than its input."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def module(cls: type[T]) -> type[T]:
    """A frozen dataclass that mixes traced fields with `static()` ones."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
