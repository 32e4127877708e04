"""Finding indices that are out of range, which JAX would clamp or drop without a word."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.checks import LIBRARIES
from jaxshade.pytree import is_traced
from jaxshade.tracing.program import Bind, Constant, Literal, Program, Step, jaxprs_in, read
from jaxshade.tracing.trace import Trace, Traced


class Overrun(NamedTuple):
    #: None for an index that is known only when the function runs.
    position: int | None
    size: int
    #: Whether the array may depend on the function's input, and not on its data alone.
    of_input: bool
    is_write: bool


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


def overruns(trace: Trace) -> Iterator[Overrun]:
    """Each plain indexing that is out of range, or may be. A read with a `mode` says what it wants."""
    traced, writes = trace.traced, set(_users_writes(trace.jaxpr))
    constants = [*map(_if_index, traced.constants), None]
    inputs = traced.program.inputs
    # The data are the last constants, and the first inputs. A function here has one further input.
    data = constants[len(constants) - len(inputs) : -1]
    shapes = [array.shape for array in traced.constants]
    return _overruns(traced.program, constants, shapes, [*data, None], [False] * len(data) + [True], writes)


def _users_writes(jaxpr: Any) -> Iterator[int]:
    """The `id` of the parameters of each `array.at[index]` that writes, unless JAX made it, as for a histogram.

    By its mode, which is "drop" by default, none can be told from one that is meant to drop.
    """
    for equation in jaxpr.eqns:
        if not equation.primitive.name.startswith("scatter"):
            for inner in jaxprs_in(equation):
                yield from _users_writes(inner)
        elif equation.params["mode"].name != "CLIP" and (traceback := equation.source_info.traceback):
            frames = traceback.frames
            ours = itertools.takewhile(lambda frame: frame.file_name.startswith(LIBRARIES), frames)
            called = [frame.function_name for frame in ours]
            if called and called[-1].startswith("_IndexUpdateRef.") and not called[-1].endswith(".get"):
                yield id(equation.params)


def _if_index(array: Any) -> np.ndarray | None:
    is_index = not is_traced(array) and (
        array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.integer)
    )
    return np.asarray(array) if is_index else None


def _overruns(
    program: Program,
    constants: list[Any],
    shapes: list[Any],
    values: list[Any],
    of_input: list[bool],
    writes: set[int],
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
            yield from _overruns(body, constants, shapes, [None] * count, [True] * count, writes)
        for axis, indices in _indices(step, operands, writes):
            array, is_write = step.operands[0], id(getattr(step.operation, "params", None)) in writes
            assert not isinstance(array, Literal)
            size = (types[array][0] if isinstance(array, int) else shapes[array.array])[axis]
            if indices is None:
                yield Overrun(None, size, depends[0], is_write)
                continue
            for index in indices[(indices < 0) | (indices >= size)][:1]:
                # A negative index has already been counted from the end.
                yield Overrun(int(index - size if index < 0 else index), size, depends[0], is_write)
        values += _results(step, operands)
        of_input += [any(depends)] * len(step.types)
        types += step.types


def _indices(step: Step, operands: Sequence[Any], writes: set[int]) -> Iterator[tuple[int, Any]]:
    """The indices of single elements that a step takes or writes, by axis, or None where they are not known."""
    if not isinstance(step.operation, Bind):
        return
    name, params = step.operation.primitive.name, step.operation.params
    numbers: Any = params.get("dimension_numbers")
    if name == "dynamic_slice":
        axes, columns = range(len(operands) - 1), operands[1:]
    elif id(params) in writes or (name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS"):
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        columns = [None] * len(axes) if operands[1] is None else np.moveaxis(operands[1], -1, 0)
    else:
        return
    for axis, indices in zip(axes, columns, strict=True):
        if axis in numbers.inserted_window_dims if id(params) in writes else params["slice_sizes"][axis] == 1:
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


def marked(trace: Trace) -> Traced:
    """For `relies_on_overruns` alone."""
    program = _marking(trace.traced.program, set(_users_writes(trace.jaxpr)))
    return lax.stop_gradient(dataclasses.replace(trace.traced, program=program))


@jax.jit
def relies_on_overruns(traced: Traced, points: Array) -> Array:
    """For each point, whether a `marked` function's output changes if what is nearest to an overrun is replaced."""
    program = traced.program
    data = traced.constants[len(traced.constants) - len(program.inputs) + 1 :]

    def at(point: Array) -> Array:
        def output(marks: Array) -> Array:
            return program([*traced.constants, marks, traced.callback_numbers], *data, point)[0]

        plain, other = lax.map(output, jnp.array([False, True]))
        return jnp.any((plain != other) & ~jnp.isnan(plain))

    return lax.map(at, lax.stop_gradient(points))


def _marking(program: Program, writes: set[int]) -> Program:
    def marking(step: Step) -> Step:
        operation: Any = step.operation
        if operation.bodies:
            bodies = tuple(_marking(body, writes) for body in operation.bodies)
            return step._replace(operation=dataclasses.replace(operation, bodies=bodies))
        axes = tuple(axis for axis, _ in _indices(step, [None] * len(step.operands), writes))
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
        elif self.indexing.primitive.name.startswith("scatter"):
            zeros, ones = jnp.zeros(array.shape, np.int32), jnp.ones(indices[1].shape, np.int32)
            numbers = self.indexing.params["dimension_numbers"]
            clipped, kept = (
                lax.scatter_add(zeros, indices[0], ones, numbers, mode=m) for m in ("clip", "drop")
            )
            is_out = clipped != kept
        else:
            is_out = jnp.array(
                [(indices[axis] < 0) | (indices[axis] >= array.shape[axis]) for axis in self.axes]
            ).any()
        if jnp.issubdtype(found.dtype, jax.dtypes.prng_key):
            return [found]
        mark = found * np.nan if jnp.issubdtype(found.dtype, jnp.inexact) else ~found
        return [jnp.where(is_out & constants[-2], mark, found)]
