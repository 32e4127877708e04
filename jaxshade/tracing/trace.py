"""Knowing a user's function by its trace.

The function is traced at every call of the library. Its data become arguments, and what is left decides which
compiled program runs. So nothing is stale, and neither new data nor a function made anew compile anything.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.fingerprint import as_numpy
from jaxshade.pytree import is_traced, is_unsortable, module, static
from jaxshade.tracing.callbacks import Callbacks
from jaxshade.tracing.internals import Epoch, forget_copies, is_librarys, is_transformed, is_under_jit
from jaxshade.tracing.program import Program, Splitter, arrays_in, jaxprs_in

_NOISY = (
    "{name} holds other numbers each time that JAX traces it, as if it drew from NumPy's generator or read a clock "
    "or a counter. JAX traces once, so one draw would serve every evaluation. {cure}"
)
_FOR_AN_OBJECTIVE = (
    "For fresh noise, pass noisy=True, and either draw from the key of fun(x, key) or pass the objective as "
    "jaxshade.host(fun). For fixed noise, draw it outside the function."
)
_KEPT_A_TRACER = (
    "{name} uses an array that it made and kept while JAX traced it, as with cached_property or lru_cache, and "
    "such an array has no value afterwards. Keep a NumPy array instead, or fill the cache before the first search."
)
# The latest trace that was checked for noise. One that agrees with it needs no second.
_latest: list["Trace"] = []
_MOST_NUMBERS_KEPT = 100_000


@module
class Traced:
    """A function of arrays as a pytree: its data are the leaves, and its program is static.

    It works under `jit` and `vmap`. It must not be differentiated; trace the derivative instead.
    """

    constants: tuple[Array, ...]
    callback_numbers: Array | None
    callbacks: Callbacks
    program: Program = static()
    output_structure: Any = static()

    def __call__(self, *inputs: Any) -> Any:
        return self.output_structure.unflatten(_run(self, jax.tree.leaves(inputs)))


@jax.jit
def _run(traced: Traced, inputs: list[Array]) -> list[Array]:
    data_count = len(traced.program.inputs) - len(inputs)
    data = traced.constants[len(traced.constants) - data_count :]
    return traced.program([*traced.constants, traced.callback_numbers], *data, *inputs)


@dataclasses.dataclass(frozen=True)
class Call:
    """A user's function, and how it is to be traced.

    Attributes:
        fun, args: `fun(*inputs, *args)`. Arrays and floats among their leaves are traced, and all else is not.
        inputs: Pytrees of arrays or of their shapes.
        through: Given `fun` with its `args` bound, returns the function of the inputs that is wanted.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    inputs: tuple[Any, ...]
    through: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda fun: fun

    def trace_once(self) -> "Trace":
        structure: Any
        leaves, structure = jax.tree.flatten((self.fun, self.args), is_unsortable)
        places = [place for place, leaf in enumerate(leaves) if is_data(leaf)]

        # A new function each time, since JAX would remember the trace of an old one.
        def function(data: list[Array], inputs: tuple[Any, ...]) -> Any:
            traced = dict(zip(places, data, strict=True))
            fun, args = structure.unflatten(traced.get(place, leaf) for place, leaf in enumerate(leaves))
            return self.through(lambda *inputs: fun(*inputs, *args))(*inputs)

        data = [leaves[place] for place in places]
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        # By default a GPU rounds the factors of a batched float32 product to 10 bits, and so only within the search.
        with jax.default_matmul_precision(chosen or "highest"):
            jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(data, self.inputs)
        # JAX takes in a tracer that has outlived its own trace, and objects only when that is used.
        jax.lax.stop_gradient(list(filter(is_traced, jaxpr.consts)))
        callbacks = Callbacks()
        # What the user compiles outlives this call, so there the callbacks stay in the program.
        splitter = Splitter(None if is_under_jit() else callbacks)
        program = splitter.program(jaxpr)
        data = [_copy(leaf, dtype) for leaf, (_, dtype) in zip(data, program.inputs, strict=False)]
        constants, returns = (*splitter.constants, *data), jax.tree.structure(shapes)
        traced = Traced(constants, callbacks.numbers, callbacks, program, returns)
        return Trace(traced, jaxpr, data, forget_copies(arrays_in(jaxpr)))

    def trace(self, name: str, *, check_noise: bool = True, cure: str = _FOR_AN_OBJECTIVE) -> "Trace":
        """The trace, once two in a row agree. `name` is what an error calls the function, and `cure` its advice."""
        try:
            first = self.trace_once()
        except jax.errors.UnexpectedTracerError as error:
            raise RuntimeError(_KEPT_A_TRACER.format(name=name)) from error
        except Exception:
            # An array that JAX remembers in another precision may be the cause.
            forget_copies()
            try:
                first = self._trace_in(Epoch.begin())
            finally:
                forget_copies()
        loops, jits = _inner_functions(first.jaxpr)
        if not (check_noise or loops or first.may_be_stale):
            # The trace that was checked for noise has begun an epoch, and these follow it.
            return self._trace_in(Epoch.latest) if jits else first

        if not (loops or jits or first.may_be_stale) and any(map(first.repeats, _latest[:])):
            return first

        def trace_again() -> Trace:
            if not (loops or jits):
                return self.trace_once()
            trace = self._trace_in(Epoch.begin())
            Epoch.count_kept(len(trace.traced.program.all_steps()))
            return trace

        try:
            second = trace_again()
        except jax.errors.UnexpectedTracerError:
            return first  # it has just filled a cache of its own, so this was its first trace and is its last
        # The first may have been one that JAX remembered, or have set something up.
        if check_noise and not _same_data(first, second) and not _same_data(second, second := trace_again()):
            raise ValueError(_NOISY.format(name=name, cure=cure))
        is_small = sum(map(np.size, second.traced.constants)) < _MOST_NUMBERS_KEPT
        _latest[:] = [second] if check_noise and is_small and not is_transformed() else []
        return second

    def _trace_in(self, epoch: Epoch) -> "Trace":
        with epoch.entered():
            return self.trace_once()


@dataclasses.dataclass(frozen=True)
class Trace:
    """One trace: split for compiling, and whole for differentiating.

    Attributes:
        data: The traced leaves of the call.
        may_be_stale: Whether it holds narrowed copies of NumPy arrays, which an earlier trace may have made.
    """

    traced: Traced
    jaxpr: Any
    data: list[Array]
    may_be_stale: bool

    def closed_over(self) -> list[Any]:
        """The numbers that the function holds or reads by itself, and on which its result depends."""
        callback_numbers = np.zeros(len(self.traced.callbacks.functions))  # those differ in every trace
        return self.traced.program.numbers([*self.traced.constants, callback_numbers])

    def repeats(self, other: "Trace") -> bool:
        return (
            not is_transformed() and self.traced.program == other.traced.program and _same_data(self, other)
        )

    def whole(self, *inputs: Array) -> Any:
        """The function of its inputs, with its derivative rules."""
        outputs = jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *self.data, *inputs)
        return self.traced.output_structure.unflatten(outputs)

    def with_gradient(self) -> Traced:
        """For a function of one array: its first output, with the gradient of that."""
        return self.derivative(jax.value_and_grad)

    def derivative(self, transform: Callable[[Callable[..., Array]], Callable[..., Any]]) -> Traced:
        """For a function of one array: what a transformation such as `jax.jacrev` makes of its first output."""

        def value(point: Array, data: list[Array]) -> Array:
            return jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *data, point)[0]

        point = jax.ShapeDtypeStruct(*self.traced.program.inputs[-1])
        return Call(value, (self.data,), (point,), transform).trace("The gradient", check_noise=False).traced

    def as_function(self) -> tuple[Callable[[Array, list[Array]], Array], list[Array]]:
        """For a function of one array to one: it as a function of (input, parameters), with its derivative rules.

        The parameters are those of its data that a transformation around the call is tracing.
        """
        everything, count = [*self.jaxpr.consts, *self.data], len(self.jaxpr.consts)
        places = [place for place, value in enumerate(everything) if is_traced(value)]

        def function(point: Array, parameters: list[Array]) -> Array:
            given = dict(zip(places, parameters, strict=True))
            values = [given.get(place, value) for place, value in enumerate(everything)]
            return jax.core.eval_jaxpr(self.jaxpr.jaxpr, values[:count], *values[count:], point)[0]

        return function, [everything[place] for place in places]


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def _copy(leaf: Any, dtype: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    with np.errstate(over="ignore"):
        return np.array(leaf).astype(dtype, copy=False)


def _inner_functions(jaxpr: Any) -> tuple[bool, bool]:
    """Whether it has loops, branches or the like, and jitted functions of the user's. JAX remembers their traces."""
    loops = jits = False
    for equation in jaxpr.eqns:
        # A scatter holds only its own arithmetic.
        for inner in () if equation.primitive.name.startswith("scatter") else jaxprs_in(equation):
            if equation.primitive.name != "jit":
                return True, jits
            within = _inner_functions(inner)
            loops, jits = loops or within[0], jits or within[1] or not is_librarys(inner)
    return loops, jits


def _same_data(one: Trace, other: Trace) -> bool:
    def same(a: Any, b: Any) -> bool:
        if a is b or (isinstance(a, np.generic | tuple) and type(a) is type(b) and a == b) or is_traced(a, b):
            return True
        a, b = as_numpy(a), as_numpy(b)
        return a.shape == b.shape and bool(np.all((a == b) | ((a != a) & (b != b))))

    ours, theirs = one.closed_over(), other.closed_over()
    return len(ours) == len(theirs) and all(map(same, ours, theirs))
