"""What suits each kind of device: its form of an operation, and loops that seldom wait for the host."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")
_is_for_cpu = contextvars.ContextVar("is_for_cpu", default=False)
# Fewer rows than this fill no vector register of some CPU.
_FEW_ROWS = 16


def by_device(*args: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """`lax.platform_dependent`, which traces both forms, unless the device is known to be a CPU."""
    return cpu(*args) if _is_for_cpu.get() else lax.platform_dependent(*args, cpu=cpu, default=default)


@contextlib.contextmanager
def compiling_for(platform: str) -> Iterator[None]:
    """Should JAX reuse such a trace on another device, it is slower there but still right."""
    token = _is_for_cpu.set(platform == "cpu")
    try:
        yield
    finally:
        _is_for_cpu.reset(token)


def vmap_unrolled(function: Callable[..., T], *rows: Any) -> T:
    """`vmap` for long unrolled code. On a CPU, LLVM takes minutes and gigabytes to compile that for a few rows."""
    if not 1 < len(jax.tree.leaves(rows)[0]) < _FEW_ROWS:
        return jax.vmap(function)(*rows)
    return by_device(
        *rows, cpu=lambda *rows: lax.map(lambda row: function(*row), rows), default=jax.vmap(function)
    )


def switch(index: Any, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """`lax.switch` for many branches. Its gradient would store what each of them needs, whichever is taken."""
    if len(branches) > 1:
        branches = [jax.checkpoint(branch, prevent_cse=False) for branch in branches]
    return lax.switch(index, branches, *operands)


def repeat_while(goes_on: Callable[[T], Any], step: Callable[[T], T], start: T, burst: int) -> T:
    """`lax.while_loop` that asks only after every `burst` steps, since a GPU waits for the host each time.

    The spare steps of the last burst must do no harm.
    """

    def steps(carry: T) -> T:
        return lax.scan(lambda carry, _: (step(carry), None), carry, length=burst)[0]

    return lax.while_loop(goes_on, step if burst == 1 else steps, start)
