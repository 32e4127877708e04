"""What leans on JAX's internals, and so must be read again when JAX changes."""

import gc
import os
import re
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import numpy as np
from jax._src import core, pjit, xla_bridge
from jax._src.interpreters import partial_eval
from jax.experimental.xla_metadata import set_xla_metadata

from jaxshade.checks import LIBRARIES

T = TypeVar("T")
# From this version on, XLA compiles a kernel's operations as it does any others, and then links them.
_LINKS_KERNELS = jax.__version_info__ >= (0, 12)
_context = jax.make_user_context()
# JAX keeps each trace for ever, at about a kilobyte a step.
_MOST_STEPS_KEPT = 100_000
# Each version of JAX has some of these. Emptying them drops nothing that has been compiled, by us or by the user.
_TABLES_OF_TRACES = (
    (pjit, "_create_pjit_jaxpr"),
    (pjit, "_infer_params_cached"),
    (partial_eval, "trace_to_jaxpr"),
)


def is_transformed() -> bool:
    """Whether the caller is under `jit`, `vmap`, `grad` or the like."""
    return not core.trace_state_clean()


def is_under_jit() -> bool:
    """Under `jit`, even a constant becomes a tracer once JAX handles it."""
    return is_transformed() and isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def is_librarys(jaxpr: Any) -> bool:
    """Whether it is the trace of a function of JAX's or ours, which reads no data of the user's."""
    place = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""
    return place.partition(" at ")[2].startswith(LIBRARIES)


class Epoch:
    """Traces are remembered only within one epoch.

    JAX remembers the trace of a jitted function, a loop's body or a branch by that function's identity, and would not
    see new data that it reads. Its caches are also keyed by a user context, which holds the epoch.
    """

    latest: "Epoch"
    _kept_steps = 0

    @staticmethod
    def begin() -> "Epoch":
        if Epoch._kept_steps > _MOST_STEPS_KEPT and not is_transformed():
            for home, name in _TABLES_OF_TRACES:
                getattr(getattr(home, name, None), "cache_clear", lambda: None)()
            Epoch._kept_steps = 0
        Epoch.latest = epoch = Epoch()
        return epoch

    @staticmethod
    def count_kept(steps: int) -> None:
        Epoch._kept_steps += steps

    def entered(self) -> AbstractContextManager[Any]:
        return _context(self)

    def __eq__(self, other: object) -> bool:
        """All are one within `jax.ensure_compile_time_eval`, whose operations would compile again."""
        return self is other or (isinstance(other, Epoch) and _is_eager())

    def __hash__(self) -> int:
        return 0 if _is_eager() else id(self)


Epoch.latest = Epoch()


def _is_eager() -> bool:
    return getattr(jax.config, "eager_constant_folding", False)


def forget_copies(constants: Iterable[Any] | None = None) -> bool:
    """Have JAX forget the NumPy arrays behind these constants of a trace, or behind all. Tell if one was narrowed.

    JAX hands out the constant that it has once made of an array for as long as any trace holds it, even after the array
    has been written to, and whether float64 is on or off. The user's traces would spoil ours, and ours theirs. Its
    table drops an entry when it is told that the constant has died.
    """
    has_narrowed = False
    for constant in gc.get_objects() if constants is None else constants:
        if type(constant).__name__ == "TypedNdArray":
            for reference in weakref.getweakrefs(constant):
                if type(reference.__callback__).__name__ == "nb_func":
                    base = getattr(constant, "base", None)
                    has_narrowed |= base is None or not weakref.getweakrefcount(base)
                    reference.__callback__(reference)
    return has_narrowed


_is_forked = False


def _note_fork() -> None:
    global _is_forked
    _is_forked = bool(xla_bridge._backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_after_fork() -> None:
    """A fork copies none of XLA's threads, so the child would wait for them for ever."""
    if _is_forked:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, which cannot run in such a copy. Start the "
            'workers afresh, with multiprocessing.get_context("spawn").Pool() or joblib, or before the first search.'
        )


def bind(primitive: Any, params: dict[str, Any], *operands: Any) -> list[Any]:
    """Apply an equation of a jaxpr to these operands."""
    found: Any = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # a pair before JAX 0.10
    result = primitive.bind(*functions, *operands, **params)
    return list(result) if primitive.multiple_results else [result]


def hoisted(function: Callable[..., T], *examples: Any) -> tuple[Callable[..., T], T, dict[int, Any]]:
    """`function` for the body of a loop, the shapes that it returns, and by their places the leaves that never change.

    What does not depend on its arguments is computed now, and once. XLA does not do that on a CPU.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, varying = traced.jaxpr, set(traced.jaxpr.invars)
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))

    def read(values: dict[Any, Any], atoms: Iterable[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    def run(values: dict[Any, Any], equation: Any) -> None:
        outputs = bind(equation.primitive, equation.params, *read(values, equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))

    def variables(atoms: Iterable[Any]) -> set[Any]:
        return {atom for atom in atoms if not isinstance(atom, core.Literal)}

    for equation in jaxpr.eqns:
        if equation.effects or variables(equation.invars) & varying:
            varying.update(equation.outvars)
        else:
            run(known, equation)
    wanted, inner = variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        # These are quicker to make again than to compile apart and to read.
        is_light = equation.primitive.name in ("broadcast_in_dim", "iota") or (
            equation.primitive.name != "while" and not any(atom.aval.shape for atom in equation.invars)
        )
        is_inner = is_light or varying & {*equation.outvars}
        if equation.effects or (is_inner and wanted & {*equation.outvars}):
            wanted |= variables(equation.invars)
            inner.append(equation)

    def body(*arguments: Any) -> T:
        values = known | dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for equation in reversed(inner):
            run(values, equation)
        return jax.tree.unflatten(jax.tree.structure(shapes), read(values, jaxpr.outvars))

    constant = [place for place, atom in enumerate(jaxpr.outvars) if not variables([atom]) & varying]
    return (
        body,
        shapes,
        {place: jax.numpy.asarray(*read(known, [jaxpr.outvars[place]])) for place in constant},
    )


#: XLA's options for a program that seldom runs, which then compiles in half the time on a CPU.
UNOPTIMIZED = {"xla_backend_optimization_level": 0}
#: No atomic sums, and no choice of kernels by timing them. Without the expander, a scatter would become a serial loop.
DETERMINISTIC = {"xla_gpu_deterministic_ops": True, "xla_gpu_enable_scatter_determinism_expander": True}
#: Loops and branches inside CUDA graphs, beside what XLA puts there anyway.
WHOLE_LOOP_GRAPHS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}

# What every supported XLA can compile into a kernel of several operations. Older ones fail on the rest.
KERNEL_PRIMITIVES = re.compile(
    "add(_any)?|sub|mul|div|rem|neg|abs|sign|max|min|(integer_)?pow|square|r?sqrt|exp(m1)?|log(1p)?|sin|cos|a?tanh?|"
    "floor|ceil|round|is_finite|and|x?or|not|shift_.*|eq|ne|[lg][te]|select_n|clamp|(bitcast_)?convert_.*|copy|iota|"
    "broadcast_in_dim|reshape|squeeze|transpose|rev|split|(dynamic_(update_)?)?slice|gather|concatenate|(un)?stack|tile|"
    "pad|reduce(_(sum|m..|and|or))?|argm..|cum.*|dot_general|while|cond|scan|jit|closed_call|custom_jvp_call|"
    "platform_index|stop_gradient|optimization_barrier|xla_metadata_value"
)
# XLA hands a sum of so many numbers to a library, as it does any product of two matrices.
_LIBRARY_REDUCTION = 4096


def fits_in_a_kernel(jaxpr: Any) -> bool:
    def fits(equation: Any) -> bool:
        name, types = equation.primitive.name, [atom.aval for atom in equation.invars]
        if name == "dot_general":
            (summed, _), (batch, _) = equation.params["dimension_numbers"]
            return not batch and min(each.ndim for each in types) == len(summed)
        if name.startswith("scatter"):
            return bool(
                types[1].size <= types[0].ndim and types[1].ndim == 1
            )  # XLA makes a plain write of it
        if name.startswith("reduce") and types[0].dtype.kind == "f" and types[0].size >= _LIBRARY_REDUCTION:
            return False
        return bool(KERNEL_PRIMITIVES.fullmatch(name)) and all(
            map(fits_in_a_kernel, core.jaxprs_in_params(equation.params))
        )

    return all(map(fits, jaxpr.eqns))


def as_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, which XLA is asked to compile for a CPU as one native function, if it can be one.

    Its loops are then machine loops, where otherwise each operation is compiled and launched apart. The attribute that
    asks for this is no documented interface, and a program is right without it.
    """
    traced, shapes = jax.make_jaxpr(jax.jit(lambda: function()), return_shape=True)()
    jaxpr = traced.jaxpr
    # An attribute goes to whatever has made a value, which for one that is only passed through is not this call.
    made = {id(variable) for equation in jaxpr.eqns for variable in equation.outvars}
    places = [place for place, atom in enumerate(jaxpr.outvars) if id(atom) in made]
    if not (places and fits_in_a_kernel(jaxpr)):
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(jaxpr, traced.consts))

    def marked(outputs: list[Any], **attributes: str) -> list[Any]:
        outputs[places[0]] = set_xla_metadata(outputs[places[0]], inlineable="false", **attributes)
        return outputs

    def kernel(*operands: Any) -> list[Any]:
        return marked(jax.core.eval_jaxpr(jaxpr, operands))

    if _LINKS_KERNELS:
        outputs = jax.core.eval_jaxpr(jaxpr, traced.consts)
    else:
        # XLA aborts on a kernel with a parameter that it does not read. So an inner call reads them all, and a barrier
        # hides those that are constant or equal, which XLA would replace.
        outputs = jax.jit(kernel)(*(traced.consts and _behind_a_call(list(traced.consts))))
    return jax.tree.unflatten(jax.tree.structure(shapes), marked(outputs, xla_cpu_small_call="true"))


def fusion_barrier(tree: T) -> T:
    """The same arrays, each of which XLA stores on a CPU before anything reads it."""
    if _LINKS_KERNELS or not is_transformed():
        return jax.lax.optimization_barrier(tree)
    return _behind_a_call(tree)


@jax.custom_jvp
def _behind_a_call(tree: Any) -> Any:
    """Older versions drop barriers before they fuse operations, but fuse nothing across a call."""
    return set_xla_metadata(_barrier(tree), inlineable="false")


_barrier = jax.jit(jax.lax.optimization_barrier)
_behind_a_call.defjvp(lambda primals, tangents: (_behind_a_call(*primals), *tangents))
