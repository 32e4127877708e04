"""What leans on JAX's internals, and so must be read again when JAX changes."""

import gc
import os
import weakref
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax._src import core, pjit, xla_bridge
from jax._src.interpreters import partial_eval

from jaxshade.checks import LIBRARIES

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
