"""Finding indices that are out of range, which JAX would clamp without a word."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.pytree import is_traced
from jaxshade.tracing.program import Bind, Constant, Literal, Program, Step, read
from jaxshade.tracing.trace import Traced


class Overrun(NamedTuple):
    #: None for an index that is known only when the function runs.
    position: int | None
    size: int
    #: Whether the array may depend on the function's input, and not on its data alone.
    of_input: bool


def _broadcast(array: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, added), shape)


# The arithmetic that indices go through, in NumPy, so that checking compiles nothing.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "device_put": lambda a, **_: a,
    "copy": lambda a, **_: a,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda a, new_sizes, dimensions, **_: np.transpose(a, dimensions).reshape(new_sizes),
    "squeeze": lambda a, dimensions, **_: np.squeeze(a, dimensions),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "iota": lambda shape, dimension, **_: _broadcast(
        np.arange(shape[dimension]), shape=shape, broadcast_dimensions=(dimension,)
    ),
    "slice": lambda a, start_indices, limit_indices, strides, **_: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
}


def overruns(traced: Traced) -> Iterator[Overrun]:
    """Each plain indexing that is out of range, or may be. One with a `mode` says what it wants."""
    constants = [*map(_if_index, traced.constants), None]
    inputs = traced.program.inputs
    # The data are the last constants, and the first inputs. A function here has one further input.
    data = constants[len(constants) - len(inputs) : -1]
    shapes = [array.shape for array in traced.constants]
    return _overruns(traced.program, constants, shapes, [*data, None], [False] * len(data) + [True])


def _if_index(array: Any) -> np.ndarray | None:
    is_index = not is_traced(array) and (
        array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.integer)
    )
    return np.asarray(array) if is_index else None


def _overruns(
    program: Program, constants: list[Any], shapes: list[Any], values: list[Any], of_input: list[bool]
) -> Iterator[Overrun]:
    """`values` has each input's value where that is a known integer, and None elsewhere."""
    types = list(program.inputs)

    def value_of(operand: Any) -> Any:
        if isinstance(operand, Constant) and constants[operand.array] is None:
            return None
        return read(operand, constants, values)

    for step in program.steps:
        operands = list(map(value_of, step.operands))
        depends = [isinstance(operand, int) and of_input[operand] for operand in step.operands]
        for body in step.operation.bodies:
            # A loop may never be entered, so only what the body itself states counts.
            count = len(body.inputs)
            yield from _overruns(body, constants, shapes, [None] * count, [True] * count)
        for axis, indices in _indices(step, operands):
            array = step.operands[0]
            assert not isinstance(array, Literal)
            size = (types[array][0] if isinstance(array, int) else shapes[array.array])[axis]
            if indices is None:
                yield Overrun(None, size, depends[0])
                continue
            for index in indices[(indices < 0) | (indices >= size)][:1]:
                # A negative index has already been counted from the end.
                yield Overrun(int(index - size if index < 0 else index), size, depends[0])
        values += _results(step, operands)
        of_input += [any(depends)] * len(step.types)
        types += step.types


def _indices(step: Step, operands: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """The indices of single elements that a step takes, by axis, or None where they are not known."""
    if not isinstance(step.operation, Bind):
        return
    name, params = step.operation.primitive.name, step.operation.params
    found: list[tuple[int, Any]] = []
    if name == "dynamic_slice":
        found = list(enumerate(operands[1:]))
    elif name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS":
        axes = params["dimension_numbers"].start_index_map
        found = [
            (axis, None if operands[1] is None else operands[1][..., column])
            for column, axis in enumerate(axes)
        ]
    for axis, indices in found:
        if params["slice_sizes"][axis] == 1:
            yield axis, None if indices is None else indices.ravel()


def _results(step: Step, operands: Sequence[Any]) -> list[Any]:
    operation = step.operation
    if (
        isinstance(operation, Bind)
        and operation.primitive.name in _ARITHMETIC
        and len(step.types) == 1
        and all(operand is not None for operand in operands)
        and np.dtype(step.types[0][1]).kind in "biu"
    ):
        with np.errstate(over="ignore"):
            result = _ARITHMETIC[operation.primitive.name](*map(np.asarray, operands), **operation.params)
        return [np.asarray(result).astype(step.types[0][1])]
    return [None] * len(step.types)


@jax.jit
def relies_on_overruns(traced: Traced, points: Array) -> Array:
    """For each point, whether the function's output changes if what it reads out of range is replaced."""
    program, data = (
        _marking(traced.program),
        traced.constants[len(traced.constants) - len(traced.program.inputs) + 1 :],
    )

    def at(point: Array) -> Array:
        def output(marks: Array) -> Array:
            return program([*traced.constants, marks, traced.callback_numbers], *data, point)[0]

        plain, marked = lax.map(output, jnp.array([False, True]))
        return jnp.any((plain != marked) & ~jnp.isnan(plain))

    return lax.map(at, lax.stop_gradient(points))


def _marking(program: Program) -> Program:
    def marking(step: Step) -> Step:
        operation: Any = step.operation
        if operation.bodies:
            return step._replace(
                operation=dataclasses.replace(operation, bodies=tuple(map(_marking, operation.bodies)))
            )
        axes = tuple(axis for axis, _ in _indices(step, [None] * len(step.operands)))
        return step._replace(operation=_Marking(operation, axes)) if axes else step  # type: ignore[arg-type]

    return dataclasses.replace(program, steps=tuple(map(marking, program.steps)))


@dataclasses.dataclass(frozen=True)
class _Marking:
    """An indexing that gives another value out of range, if the last constant but one says so."""

    indexing: Bind
    axes: tuple[int, ...]

    def __call__(self, constants: Sequence[Any], array: Array, *indices: Array) -> list[Array]:
        (found,) = self.indexing(constants, array, *indices)
        if self.indexing.primitive.name == "gather":
            params = self.indexing.params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
            is_out = self.indexing.primitive.bind(jnp.zeros(array.shape, bool), *indices, **params)
        else:
            is_out = jnp.array(
                [(indices[axis] < 0) | (indices[axis] >= array.shape[axis]) for axis in self.axes]
            ).any()
        if jnp.issubdtype(found.dtype, jax.dtypes.prng_key):
            return [found]
        mark = found * np.nan if jnp.issubdtype(found.dtype, jnp.inexact) else ~found
        return [jnp.where(is_out & constants[-2], mark, found)]
