"""Flat, checked settings over nested parts: `recipe.replace(memory_size=8)` finds the part that has it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.checks import check_choice
from jaxshade.core.declarations import Declaration, declaration_of
from jaxshade.names import suggestion
from jaxshade.pytree import Settings


class Configurable(Settings):
    """A frozen dataclass whose fields are settings, other configurables, or tuples of those.

    A setting is declared with a function of `core.declarations`. A field with `repr=False` is wiring, not a setting.
    """

    def __new__(cls, *args: Any, **keywords: Any) -> Self:
        is_decorated = "__dataclass_fields__" in vars(cls)
        if not is_decorated and (_annotations(cls) or not dataclasses.is_dataclass(cls)):
            raise TypeError(f"Put @dataclasses.dataclass(frozen=True) above the class {cls.__name__}.")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, declaration in self._declared():
            declaration.check(name, getattr(self, name))

    def settings(self) -> dict[str, Any]:
        """Every setting here and in the parts within, by name."""
        found: dict[str, Any] = {}
        for name, value in self._fields().items():
            if not _parts_in(value):
                found[name] = value
            for part in _parts_in(value):
                found = part.settings() | found
        return found

    def declarations(self) -> dict[str, Declaration]:
        """What is declared of those settings. Where two parts share a name, the first speaks for both."""
        found: dict[str, Declaration] = {}
        for part in configurables_in(self):
            for name, declaration in part._declared():
                found.setdefault(name, declaration)
        return found

    def replace(self, **settings: Any) -> Self:
        """A copy with these settings changed, wherever they live."""
        fields = self._fields()
        known = self.settings().keys() | fields.keys()
        for name in sorted(settings.keys() - known):
            raise ValueError(
                f"{getattr(self, 'name', type(self).__name__)} has no setting {name!r}.{suggestion(name, known)} "
                f"Its settings are: {', '.join(sorted(self.settings().keys() - {'name'}))}."
            )
        own = {name: settings.pop(name) for name in fields if name in settings}
        return self._rebuilt(fields | own, settings)

    def is_valid(self) -> Array | np.bool_:
        """Whether every traced setting here and in the parts within is in range. Others were checked when given."""
        conditions = [condition for part in configurables_in(self) for condition in part._traced_conditions()]
        return functools.reduce(jnp.logical_and, conditions) if conditions else np.True_

    def _traced_conditions(self) -> Iterator[Array]:
        for name, declaration in self._declared():
            if isinstance(value := getattr(self, name), jax.core.Tracer):
                yield declaration.in_range(value.astype(float))

    def _rebuilt(self, fields: dict[str, Any], settings: dict[str, Any]) -> Self:
        changes = {}
        for name, value in fields.items():
            if parts := tuple(part._rebuilt(part._fields(), settings) for part in _parts_in(value)):
                changes[name] = parts if isinstance(value, tuple) else parts[0]
            else:
                changes[name] = settings.get(name, value)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _fields(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.repr}

    def _declared(self) -> Iterator[tuple[str, Declaration]]:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if declaration := declaration_of(field):
                yield field.name, declaration


def configurables_in(value: Any) -> Iterator[Configurable]:
    """A configurable, or those in a tuple, each followed by those within it."""
    if isinstance(value, Configurable):
        yield value
        yield from configurables_in(tuple(vars(value).values()))
    elif isinstance(value, tuple):
        for item in value:
            yield from configurables_in(item)


def _annotations(cls: type) -> Any:
    """From Python 3.14 on they are evaluated when asked for, and may name what only a type checker imports."""
    return vars(cls).get("__annotations__") or vars(cls).get("__annotate_func__")


def _parts_in(value: Any) -> list[Configurable]:
    items = value if isinstance(value, tuple) else [value]
    return [item for item in items if isinstance(item, Configurable)]


def choose_version(version: Any, versions: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The settings of a named version. A name such as 1.0 may come as a number."""
    check_choice("version", str(version), *versions)
    return versions[str(version)]
