"""What suits each kind of device: its form of an operation, and loops that seldom wait for the host."""

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

from jaxshade.tracing.internals import as_one_kernel, fusion_barrier

T = TypeVar("T")
# Fewer rows than this fill no vector register of some CPU.
_FEW_ROWS = 16


class Form(enum.Enum):
    """How operations are written. Each form is right on any device, and gives the same draws."""

    #: For one run on a CPU: loops over the live rows, compiled into one kernel or a few.
    LOOPS = enum.auto()
    #: For a batch of runs: operations on whole arrays.
    CPU = enum.auto()
    GPU = enum.auto()


_form: contextvars.ContextVar[Form | None] = contextvars.ContextVar("form", default=None)


def local_devices() -> list[jax.Device]:
    """The devices to use: all of them, unless the user has set a default one."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default) if default is None or isinstance(default, str) else [default]


def form() -> Form:
    """That of what is being traced."""
    return _form.get() or (Form.CPU if local_devices()[0].platform == "cpu" else Form.GPU)


@contextlib.contextmanager
def in_form(chosen: Form) -> Iterator[None]:
    token = _form.set(chosen)
    try:
        yield
    finally:
        _form.reset(token)


def on_whole_arrays() -> contextlib.AbstractContextManager[None]:
    """For code that may be batched or differentiated, which loops over live rows cannot be."""
    return in_form(Form.CPU if form() is Form.LOOPS else form())


def by_device(*args: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    return default(*args) if form() is Form.GPU else cpu(*args)


def kernel(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, as one native function where that can be had."""
    return as_one_kernel(lambda: function(*args)) if form() is Form.LOOPS else function(*args)


def materialize(tree: T) -> T:
    """On a CPU, compute these arrays in loops of their own.

    Otherwise XLA folds a row's scalar work into each loop that reads it, where it is repeated, compiled
    again and not vectorized. On a GPU that folding is what we want, as it saves launches.
    """
    return tree if form() is Form.GPU else fusion_barrier(tree)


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
