"""Binding settings to a search: JAX arrays get its dtype, and users' schedules are traced, so as never to be stale."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.core.declarations import check_scalar, declaration_of
from jaxshade.core.search import Search
from jaxshade.evolution.rehearsal import revision_of
from jaxshade.evolution.search import Evolution
from jaxshade.parts.population import Population
from jaxshade.pytree import Settings, as_constant, module, static
from jaxshade.tracing.trace import Call, Traced


@module
class _SizeSchedule:
    """A population's schedule, which has been traced for its initial size."""

    traced: Traced
    dtype: np.dtype = static()

    def __call__(self, t: Array, initial: int) -> Array:
        return self.traced(t.astype(self.dtype))


def is_users_function(value: Any) -> bool:
    """Our own schedules read nothing but their fields, and compare by those."""
    return callable(value) and not (getattr(value, "__module__", None) or "").startswith("jaxshade.")


def _fields(settings: Any) -> list[tuple[dataclasses.Field[Any], Any]]:
    return [(field, getattr(settings, field.name)) for field in dataclasses.fields(settings)]


def with_traced_schedules(search: Search, box: Box) -> Search:
    dtype = box.dtype

    def trace(name: str, schedule: Callable[..., Any], *args: Any) -> Traced:
        def as_number(function: Callable[[Array], Any]) -> Callable[[Array], Array]:
            def number(t: Array) -> Array:
                value = jnp.asarray(function(t))
                if value.size != 1:
                    raise ValueError(f"{name} must return one number, but returned shape {value.shape}.")
                return value.astype(dtype).reshape(())

            return number

        try:
            return Call(schedule, args, (jax.ShapeDtypeStruct((), dtype),), as_number).trace(name).traced
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace the schedule {name}. Write it with jax.numpy, and jnp.where in place of `if`."
            ) from error

    def cast(value: Any, name: str) -> Array:
        array = jnp.asarray(value)
        check_scalar(name, array)
        return array.astype(dtype)

    def visit_number(value: Any, name: str) -> Any:
        """A setting that can be traced, or a piece of one of our own schedules."""
        if isinstance(value, Array):
            return cast(value, name)
        if is_users_function(value):
            return trace(name, value)
        if isinstance(value, tuple):
            # One array makes leaves of all the items.
            visit_item = cast if any(isinstance(item, Array) for item in value) else visit_number
            return tuple(visit_item(item, name) for item in value)
        if isinstance(value, Settings):
            pieces = {field.name: visit_number(item, name) for field, item in _fields(value)}
            return dataclasses.replace(value, **pieces)  # type: ignore[type-var]
        return as_constant(value)  # a NumPy scalar would impose its own dtype

    def visit(value: Any, name: str) -> Any:
        if isinstance(value, tuple):
            return tuple(visit(item, name) for item in value)
        if isinstance(value, Population):
            return value
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating):
            return value.astype(dtype)
        if not isinstance(value, Settings):
            return trace(name, value) if is_users_function(value) else value
        changes = {}
        for field, item in _fields(value):
            declaration = declaration_of(field)
            visit_item = visit_number if declaration and declaration.limits else visit
            changes[field.name] = visit_item(item, field.name)
        if isinstance(value, Evolution):
            schedule = value.sizes.population_schedule
            if is_users_function(schedule):
                schedule = _SizeSchedule(trace("population_schedule", schedule, value.initial_size), dtype)
            # The function that gave the initial size has done its work, and must not tell programs apart.
            changes["sizes"] = Population(value.initial_size, schedule)
            changes["revision"] = revision_of(dataclasses.replace(value, **changes), box)
        return dataclasses.replace(value, **changes)  # type: ignore[type-var]

    return visit(search, "")
