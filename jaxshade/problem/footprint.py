"""How large an objective is, for planning."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Objective
from jaxshade.ops.devices import Form, in_form
from jaxshade.ops.live import BLOCK
from jaxshade.pytree import Flat
from jaxshade.tracing.internals import KERNEL_PRIMITIVES, fits_in_a_kernel
from jaxshade.tracing.program import jaxprs_in

_measured: dict[Any, tuple[int, bool, bool]] = {}
_MOST_KEPT, _LIGHT_BYTES = 256, 4096
# An unlikely length, by which the arrays that grow with the number of points can be told from the others.
_PROBE_ROWS = 1009
_evaluate = jax.jit(Objective.evaluate)


@dataclasses.dataclass(frozen=True)
class Footprint:
    """An objective's size.

    Attributes:
        point_bytes: A generous estimate of the memory that one point takes.
        is_light: Whether it is plain arithmetic on small arrays, and so gains little from many points in one call.
        calls_a_library: Whether it is light, but multiplies matrices, which cannot be part of one kernel.
    """

    point_bytes: int = 1
    is_light: bool = False
    calls_a_library: bool = False
    calls_python: bool = False
    on_host: bool = False


def footprint_of(objective: Objective, box: Box) -> Footprint:
    # Tracing the objective and walking its jaxpr take longer than a short search.
    key = Flat.of(objective).types, box.dim, box.dtype, jax.dtypes.canonicalize_dtype(float)
    if (measured := _measured.get(key)) is None:
        traced = jax.make_jaxpr(_evaluate)(objective, jax.ShapeDtypeStruct((_PROBE_ROWS, box.dim), box.dtype))
        (jaxpr,) = jaxprs_in(traced.jaxpr.eqns[-1])
        if len(_measured) >= _MOST_KEPT:
            _measured.clear()
        point_bytes, is_light = _measure(jaxpr)
        point_bytes = max(point_bytes, 2 * box.dim * box.dtype.itemsize)
        measured = _measured[key] = point_bytes, is_light, is_light and _calls_a_library(objective, box)
    return Footprint(*measured, objective.calls_python)


def _calls_a_library(objective: Objective, box: Box) -> bool:
    with in_form(Form.LOOPS):
        block = jax.make_jaxpr(lambda points: objective.evaluate(points))(
            np.zeros((BLOCK, box.dim), box.dtype)
        )
    return not fits_in_a_kernel(block.jaxpr)


def _measure(jaxpr: Any) -> tuple[int, bool]:
    outputs = [output.aval for equation in _equations(jaxpr) for output in equation.outvars]
    outputs += [output.aval for output in jaxpr.outvars]
    growing = [array for array in outputs if any(n % _PROBE_ROWS == 0 for n in getattr(array, "shape", ()))]
    # Few of the intermediate arrays are alive at once.
    largest = sorted(array.size * array.dtype.itemsize for array in growing)[-4:]
    point_bytes = sum(largest) // _PROBE_ROWS
    names = {equation.primitive.name for equation in _equations(jaxpr)}
    is_plain = all(map(KERNEL_PRIMITIVES.fullmatch, names)) and not names & {"while", "scan"}
    return point_bytes, is_plain and point_bytes <= _LIGHT_BYTES


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in(equation):
            yield from _equations(inner)
