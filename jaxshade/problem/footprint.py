"""How large an objective is, for planning."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Objective
from jaxshade.pytree import Flat
from jaxshade.tracing.internals import KERNEL_PRIMITIVES
from jaxshade.tracing.program import jaxprs_in

_measured: dict[Any, tuple[int, bool]] = {}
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
    """

    point_bytes: int = 1
    is_light: bool = False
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
        measured = _measured[key] = _measure(jaxpr)
    point_bytes, is_light = measured
    return Footprint(max(point_bytes, 2 * box.dim * box.dtype.itemsize), is_light, objective.calls_python)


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
