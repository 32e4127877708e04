"""The Python functions that a traced function calls back, kept out of its compiled program.

Each trace makes such functions anew, as Equinox does for its run-time errors. The program is therefore given
a number, and looks the function up when it runs.
"""

import collections
import contextlib
import dataclasses
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxshade.pytree import float64_on

_THROW_ADVICE = (
    "The objective raised an error at one of the many points that a search tries all over the box. If diffrax, "
    "lineax or optimistix cannot solve the problem there, pass throw=False to it, and return infinity or NaN "
    "for such a point."
)

_numbers = itertools.count()
_owners: "weakref.WeakValueDictionary[int, Callbacks]" = weakref.WeakValueDictionary()
# JAX returns before a program has run, so the latest functions outlive the call that traced them.
_recent: "collections.deque[Callbacks]" = collections.deque(maxlen=32)


@jax.tree_util.register_static
class Callbacks:
    """Keeps the functions of one trace alive. All compare equal, so that they make no difference to a program."""

    def __init__(self) -> None:
        self.functions: dict[int, Callable[..., Any]] = {}

    def add(self, function: Callable[..., Any]) -> int:
        """Keep a function, and return its place in `numbers`."""
        if not self.functions:
            _recent.append(self)
        number = next(_numbers)
        self.functions[number], _owners[number] = function, self
        return len(self.functions) - 1

    @property
    def numbers(self) -> Any:
        return np.array(list(self.functions), np.int32) if self.functions else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callbacks)

    def __hash__(self) -> int:
        return 0


@dataclasses.dataclass(frozen=True)
class Routed:
    """Calls the function whose number is its first argument, in the precision in which that was traced.

    XLA may call from a thread in which float64 is off, and JAX would then narrow what goes in and out. So 64-bit
    numbers travel as pairs of words.
    """

    float64: bool
    inputs: tuple[np.dtype, ...]
    outputs: tuple[np.dtype, ...]

    def bind(self, primitive: Any, params: dict[str, Any], number: Array, *operands: Array) -> list[Array]:
        def as_words(array: Any) -> Any:
            return lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array

        params = params | {"callback": self}
        if "result_avals" in params:
            params["result_avals"] = tuple(
                aval.update(shape=(*aval.shape, 2), dtype=np.dtype(np.uint32))
                if _is_wide(aval.dtype)
                else aval
                for aval in params["result_avals"]
            )
        results = primitive.bind(number, *map(as_words, operands), **params)
        return [
            lax.bitcast_convert_type(result, dtype) if _is_wide(dtype) else result
            for result, dtype in zip(results, self.outputs, strict=True)
        ]

    def __call__(self, numbers: Any, *args: Any) -> Any:
        number = int(np.ravel(numbers)[0])  # `vmap` may have broadcast it
        with float64_on(self.float64), _advising_on_errors():
            given = (
                jax.device_put(np.array(arg, order="C").view(dtype)[..., 0], arg.sharding)
                if _is_wide(dtype)
                else arg
                for arg, dtype in zip(args, self.inputs, strict=True)
            )
            results = _owners[number].functions[number](*given)
        return [
            np.array(result, dtype, order="C")[..., None].view(np.uint32) if _is_wide(dtype) else result
            for result, dtype in zip(results, self.outputs, strict=True)
        ]


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


@contextlib.contextmanager
def _advising_on_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not type(error).__module__.startswith("equinox"):
            raise
        cause = str(error).partition("\n\n")[0]
        raise RuntimeError(f"{_THROW_ADVICE} The error was: {cause}") from None
