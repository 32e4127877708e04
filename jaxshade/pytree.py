"""The kinds of pytree class used throughout, and small questions about tracing."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar, dataclass_transform

import chex
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
P = ParamSpec("P")
#: An array, or containers of arrays. Any class can be such a container, so a type checker cannot say more.
PyTree: TypeAlias = Any
_MODULES: set[type] = set()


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
    _MODULES.add(cls)
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@module
class Flat(Generic[T]):
    """A pytree that has been flattened once, so that passing it to a compiled function takes little time."""

    leaves: list[Any]
    structure: Any = static()

    @staticmethod
    def of(tree: T) -> "Flat[T]":
        return Flat(*jax.tree.flatten(tree))

    @functools.cached_property
    def tree(self) -> T:
        return self.structure.unflatten(self.leaves)

    @property
    def types(self) -> tuple[Any, ...]:
        """All that a trace can depend on. A Python number counts by its class."""
        return self.structure, *(
            (leaf.shape, leaf.dtype, is_weak(leaf)) if hasattr(leaf, "dtype") else type(leaf)
            for leaf in self.leaves
        )


class Deferred:
    """A value that is computed when its `deferrable` field is first read, flattened or pickled."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.compute = compute

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ((self.compute(),), 0)


class _Deferrable:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return None
        if isinstance(value := vars(instance).get(self._name), Deferred):
            self.__set__(instance, value := value.compute())
        return value


def deferrable() -> Any:
    """Mark a field of a `module` that may be given a `Deferred`. Its default is None."""
    return _Deferrable()


class Settings:
    """A frozen dataclass of settings as a pytree. JAX arrays and pytrees of ours are traced, and all else is static.

    One that holds a JAX scalar compares and hashes like one that holds the equal Python number.
    """

    #: After `unflatten`, the traced fields whose values no longer show it, such as JAX's placeholders.
    _placeholders: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        def flatten(settings: Any) -> tuple[list[Any], Any]:
            traced: dict[str, Any] = {}
            constant: dict[str, Any] = {}
            for field in dataclasses.fields(settings):
                value = getattr(settings, field.name)
                has_leaves = _holds_leaves(value) or field.name in settings._placeholders
                (traced if has_leaves else constant)[field.name] = value
            return list(traced.values()), (tuple(traced), tuple(constant.items()))

        def unflatten(layout: Any, children: Any) -> Any:
            settings = object.__new__(cls)  # its checks are for users' values, not for JAX's placeholders
            traced = dict(zip(layout[0], children, strict=True))
            vars(settings).update(traced, **dict(layout[1]))
            if placeholders := tuple(name for name, value in traced.items() if not _holds_leaves(value)):
                vars(settings)["_placeholders"] = placeholders
            return settings

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        # `dataclass` writes its own unless it finds these in the class itself.
        for method in ("__eq__", "__hash__"):
            if vars(cls).get(method) is None:
                setattr(cls, method, vars(Settings)[method])

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _by_value(self) == _by_value(other)

    def __hash__(self) -> int:
        return hash(_by_value(self))


def _holds_leaves(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_holds_leaves, value))
    return isinstance(value, Settings | jax.Array) or type(value) in _MODULES


def _by_value(settings: Any) -> tuple[Any, ...]:
    def key(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(key, value))
        value = as_constant(value)
        return (jax.Array, id(value)) if isinstance(value, jax.Array | np.ndarray) else value

    return tuple(
        key(getattr(settings, field.name)) for field in dataclasses.fields(settings) if field.compare
    )


def as_constant(value: Any) -> Any:
    """A NumPy or JAX scalar as the equal Python number. A tracer, and anything else, stays as it is."""
    if isinstance(value, jax.Array | np.ndarray | np.generic) and not value.ndim and not is_traced(value):
        return value.item() if jnp.issubdtype(value.dtype, jnp.number) else value
    return value


def is_weak(array: Any) -> bool:
    """Keys and NumPy's arrays do not say."""
    return getattr(array, "weak_type", False)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_unsortable(node: Any) -> bool:
    """JAX cannot look into a dict whose keys have no order, such as enums, so that must count as a leaf."""
    try:
        sorted(node if isinstance(node, dict) else ())
    except TypeError:
        return True
    return False


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees, is_unsortable))


def held_constant(tree: T) -> T:
    """`lax.stop_gradient`, which leaves NumPy arrays as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def array_module(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless some leaf is traced."""
    return jnp if is_traced(*trees) else np


def is_float64_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def float64_on(is_on: bool = True) -> AbstractContextManager[Any]:
    """A context in which this thread computes in float64, or does not."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(is_on)


def float64_on_within(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def within(*args: P.args, **keywords: P.kwargs) -> T:
        with float64_on():
            return function(*args, **keywords)

    return within


@contextlib.contextmanager
def promoting_as_numpy() -> Iterator[None]:
    """For code that runs in NumPy and in JAX alike, whatever strictness the user has asked of JAX."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
