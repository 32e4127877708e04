"""A user's model as a function from rows of points in the flat box to rows of values."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxshade.fitting.descents import Ends, Precision, Queue
from jaxshade.fitting.differences import Stencil
from jaxshade.fitting.outputs import Outputs
from jaxshade.ops.devices import Form, form
from jaxshade.problem.rounding import spread_points
from jaxshade.problem.variables.space import Space
from jaxshade.runtime.compiler import Compiler
from jaxshade.runtime.plan import Plan, device_memory, options_of

# Of a variable's size. It is long enough for the noise of an ODE solver, or of float32.
_STEP, _NARROW_STEP = 1e-6, 1e-3
# On a CPU, the lanes' arrays should fit in its cache.
_MOST_LANES, _CACHE_BYTES, _MOST_GPU_LANES = 64, 1 << 20, 1 << 14
# A queue has so many descents for each lane, and a block so many data sets, but at most so many entries of Jacobians.
_LENGTH, _MOST_ENTRIES, _MOST_GPU_ENTRIES = 128, 1 << 22, 1 << 24
_PROBES = 30


class Model:
    """`fun(x, *args)` of the user's variables. Its methods take and give NumPy arrays, and need float64 to be on.

    Attributes:
        is_held: The variables that no descent moves.
        is_narrow: Whether it computes in float32.
        lanes, block: How many descents are under way at a time, and how many data sets to take at a time.
    """

    outputs: Outputs
    is_narrow: bool
    is_thread_safe = False

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], space: Space) -> None:
        self.fun, self.args, self.space = fun, args, space
        self.is_held = ~space.is_real | (space.box.width == 0)
        self._is_on_gpu = form() is Form.GPU
        self._limits = space.box.lower, space.box.upper
        self._probes = space.rounded(np.vstack([spread_points(space.ordinary_box(), _PROBES), *self._limits]))
        self._compiler, self._sets = Compiler(form(), options=options_of(Plan(deterministic=True))), 1

    def with_function(self, fun: Callable[..., Any]) -> "Model":
        """Another function of the same variables, evaluated in the same way."""
        raise NotImplementedError

    def values(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _run(self, queue: Queue) -> np.ndarray:
        raise NotImplementedError

    def opened(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which it may be evaluated."""
        return contextlib.nullcontext()

    def prepare(self, loss: str, sets: int) -> None:
        """For descents on so many data sets."""
        self._loss, self._sets = loss, sets

    def linearize(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The values (n, N), the most accurate Jacobians (n, D, N), and the relative error of each."""
        return self.stencil.accurately(self.values, points)

    def is_never_finite(self) -> np.ndarray:
        with self.opened():
            return ~np.isfinite(self.values(self._probes)).any(axis=0)

    def descend(
        self,
        starts: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        rows: np.ndarray,
        precision: Precision,
        held: Any = False,
        incumbents: Any = np.inf,
    ) -> Ends:
        """From each start, on its row of the data."""
        held, incumbents = (
            np.broadcast_to(self.is_held | held, starts.shape),
            np.broadcast_to(incumbents, len(y)),
        )
        tables = [np.zeros((0, starts.shape[1] + 3))]
        for first in range(0, len(starts), self.block):
            count = min(self.block, len(starts) - first)
            queue, own = self._empty_queue(count, precision), slice(first, first + count)
            # Lanes without a descent are evaluated too, and so need a point in the box.
            queue.start[:], queue.start[:count], queue.held[:count] = starts[first], starts[own], held[own]
            queue.incumbent[:count] = incumbents[rows[own]]
            y.take(rows[own], axis=0, out=queue.y[:count], mode="clip")
            weights.take(rows[own], axis=0, out=queue.weights[:count], mode="clip")
            tables.append(self._run(queue)[:count])
        return Ends.of_table(np.concatenate(tables))

    def _empty_queue(self, count: int, precision: Precision) -> Queue:
        shape, data = (self.block, self.space.box.dim), np.zeros((2, self.block, self.outputs.size))
        return Queue(
            np.zeros(shape),
            np.zeros(shape, bool),
            np.zeros(self.block),
            *data,
            np.int32(count),
            np.array(precision, float),
        )  # type: ignore[call-arg]

    @property
    def stencil(self) -> Stencil:
        return Stencil(self.space, np.float64(_NARROW_STEP if self.is_narrow else _STEP))

    @property
    def lanes(self) -> int:
        point_bytes = (
            8 * (self.space.box.dim + 1) * (self._working_size + self.outputs.size + self.space.box.dim)
        )
        if self._is_on_gpu:
            most = min(_MOST_GPU_LANES, device_memory() // (64 * point_bytes), 64 * self._sets)
        else:
            most = min(_MOST_LANES, _CACHE_BYTES // point_bytes, 16 * self._sets)
        return 1 << int(math.log2(max(most, 1)))

    @property
    def block(self) -> int:
        entries = self.lanes * (self.space.box.dim + 1) * self.outputs.size
        most = (_MOST_GPU_ENTRIES if self._is_on_gpu else _MOST_ENTRIES) // entries
        return self.lanes * min(max(most, 1), _LENGTH if self._sets > 1 else _LENGTH // 8)

    @property
    def _working_size(self) -> int:
        """How many numbers one evaluation holds at a time."""
        return 0
