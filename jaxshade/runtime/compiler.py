"""Compiling functions of a chunk of runs: once, in the background, and sharded over the devices."""

import collections
import contextlib
import dataclasses
import functools
import gc
import re
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxshade.machine import cores
from jaxshade.ops.devices import Form, in_form, local_devices
from jaxshade.pytree import Flat
from jaxshade.runtime.cache import Entry
from jaxshade.tracing.internals import UNOPTIMIZED

T = TypeVar("T")
# Each takes some hundreds of memory mappings, of which Linux gives a process 65,530.
_KEPT_PROGRAMS = 96

_kept: "collections.OrderedDict[Any, Any]" = collections.OrderedDict()
_working_bytes: "weakref.WeakKeyDictionary[Any, int]" = weakref.WeakKeyDictionary()
_lock, _lapack_turn = threading.RLock(), threading.Lock()


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxshade-compile")


@dataclasses.dataclass(frozen=True)
class Executable:
    """A function that may still be compiling, the shapes of what it returns, and the arrays bound to it."""

    #: It takes one array after another, and returns a list of them.
    compiled: Future[jax.stages.Compiled]
    returns: Any
    structure: Any
    runs_alone: bool
    bound: Flat[Any] | None = None

    def __call__(self, *args: Any) -> Any:
        return self.structure.unflatten(self.flat(*jax.tree.leaves(args)))

    def flat(self, *leaves: Any) -> list[jax.Array]:
        """From the leaves of its arguments to those of its result."""
        assert self.bound is not None
        if not self.runs_alone:
            return self._program(*leaves, *self.bound.leaves)
        with _lapack_turn:
            return jax.block_until_ready(self._program(*leaves, *self.bound.leaves))

    @functools.cached_property
    def _program(self) -> jax.stages.Compiled:
        return self.compiled.result()

    @property
    def working_bytes(self) -> int:
        """What a call takes on each device besides its arguments, where XLA can tell."""
        if self.compiled not in _working_bytes:
            memory = self._program.memory_analysis()
            _working_bytes[self.compiled] = (
                memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
            )
        return _working_bytes[self.compiled]

    @property
    def has_failed(self) -> bool:
        return self.compiled.done() and self.compiled.exception() is not None


def _has_batched_lapack(text: str) -> bool:
    """jaxlib splits such a call over XLA's threads and waits for them in one of those threads, so that as
    many calls at once as there are cores wait for ever."""
    calls = re.findall(r"custom_call @(?:lapack|blas)_.*", text)
    return any('num_batch_dims = "0"' not in call for call in calls)


@dataclasses.dataclass(frozen=True)
class _Call:
    """`function(*bound, *args, **static)`, of which only the shapes of the arrays matter."""

    function: Callable[..., Any]
    bound: Flat[tuple[Any, ...]]
    examples: tuple[Any, ...]
    static: dict[str, Any]
    #: Of the last argument, and of all others.
    by_run: Sharding
    shared: Sharding

    @functools.cached_property
    def args(self) -> Flat[tuple[Any, ...]]:
        def placed(tree: Any, sharding: Sharding) -> Any:
            return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)

        return Flat.of((*placed(self.examples[:-1], self.shared), placed(self.examples[-1], self.by_run)))

    @property
    def key(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.examples)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return self.function, *self.static.items(), self.bound.types, structure, types

    def of_trees(self, bound: Flat[Any], *args: Any) -> Any:
        return self.function(*bound.tree, *args, **self.static)


class Compiler:
    """Functions are traced in the caller's thread, because JAX's settings are local to a thread. While one
    is traced, the ones before it compile."""

    def __init__(self, form: Form, device_count: int = 1, options: Mapping[str, Any] | None = None) -> None:
        #: XLA's.
        self.options = dict(options or {})
        devices, self._form = local_devices()[:device_count], form
        self._mesh = Mesh(np.array(devices), ("runs",))
        #: Where inputs belong: copied to every device, or split along their first axis.
        self.shared: Sharding = NamedSharding(self._mesh, PartitionSpec())
        self.by_run: Sharding = NamedSharding(self._mesh, PartitionSpec("runs"))
        if len(devices) == 1:
            # Versions of JAX differ in how a single device's sharding is made.
            self.shared = self.by_run = jax.device_put(0, devices[0]).sharding

    def compile(
        self,
        function: Callable[..., Any],
        bound: tuple[Any, ...],
        *args: Any,
        seldom_runs: bool = False,
        **static: Any,
    ) -> Executable:
        """`function(*bound, *args, **static)` as a function of arguments like `args`.

        Only the last of those has a runs axis, and so has all that is returned.
        """
        call = _Call(function, Flat.of(bound), args, static, self.by_run, self.shared)
        options = self.options | (UNOPTIMIZED if seldom_runs and self._form is Form.LOOPS else {})
        key = *call.key, self._mesh, self._form, *options.items()
        executable = remembered(key, lambda: self._load_or_start(call, options))
        return dataclasses.replace(executable, bound=call.bound)

    def shapes(self, function: Callable[..., Any], bound: tuple[Any, ...], *args: Any, **static: Any) -> Any:
        """What `function(*bound, *args, **static)` returns."""
        call = _Call(function, Flat.of(bound), args, static, self.by_run, self.shared)

        def find() -> Any:
            with in_form(self._form):
                found = jax.eval_shape(call.of_trees, call.bound, *call.args.tree)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), found)

        return remembered((*call.key, self._mesh, self._form), find)

    def placed(self, tree: T, *, least_bytes: int = 0) -> T:
        """With its arrays of that size on every device. Others are copied at each call, which is quicker for a few."""
        leaves, structure = jax.tree.flatten(tree)
        away = {
            index: leaf
            for index, leaf in enumerate(leaves)
            if not (
                _lies_on(leaf, self.shared)
                or (isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes < least_bytes)
            )
        }
        moved = jax.device_put(away, self.shared) if away else {}
        return jax.tree.unflatten(structure, [moved.get(index, leaf) for index, leaf in enumerate(leaves)])

    def _load_or_start(self, call: _Call, options: dict[str, Any]) -> Executable:
        lowered, returns = self._lower(call)
        text = lowered.as_text()
        entry = Entry(lowered, f"{options} {text}", list(self._mesh.devices))
        if found := entry.load():
            return Executable(_done(found), returns, jax.tree.structure(returns), _has_batched_lapack(text))

        def keep(done: Future[jax.stages.Compiled]) -> None:
            if done.exception() is None:
                entry.keep(done.result())

        compiled = _compilers().submit(lowered.compile, options or None)
        compiled.add_done_callback(keep)
        return Executable(compiled, returns, jax.tree.structure(returns), _has_batched_lapack(text))

    def _lower(self, call: _Call) -> tuple[jax.stages.Lowered, Any]:
        function, count = call.of_trees, len(call.args.leaves)
        structures: list[Any] = []
        if self._mesh.size > 1:
            # Each device loops over its own runs, and none waits for another within a segment.
            specs = (*[PartitionSpec()] * len(call.args.tree), PartitionSpec("runs"))
            function = jax.shard_map(
                function, mesh=self._mesh, in_specs=specs, out_specs=specs[-1], check_vma=False
            )

        def flat(*leaves: Any) -> list[Any]:
            bound: Flat[Any] = Flat(list(leaves[count:]), call.bound.structure)
            returned, structure = jax.tree.flatten(
                function(bound, *call.args.structure.unflatten(leaves[:count]))
            )
            structures.append(structure)
            return returned

        flat.__name__ = f"jaxshade_{call.function.__name__.lstrip('_')}"
        jitted = jax.jit(flat, out_shardings=self.by_run, keep_unused=True)
        with in_form(self._form):
            lowered = jitted.lower(*call.args.leaves, *call.bound.leaves)
        shapes = (jax.ShapeDtypeStruct(out.shape, out.dtype) for out in lowered.out_info)
        return lowered, structures[0].unflatten(shapes)


def _lies_on(leaf: Any, sharding: Sharding) -> bool:
    return getattr(leaf, "committed", False) and leaf.sharding == sharding


def remembered(key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
    key = (*key, _jax_settings())
    with _lock:
        found = _kept.pop(key, None)
        if found is None or (isinstance(found, Executable) and found.has_failed):
            with _collector_paused():
                found = make()
        _kept[key] = found
        if len(_kept) > _KEPT_PROGRAMS:
            _kept.popitem(last=False)
    return found


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes so many objects that Python would spend a third of the time looking for cycles among them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _done(compiled: jax.stages.Compiled) -> Future[jax.stages.Compiled]:
    future: Future[jax.stages.Compiled] = Future()
    future.set_result(compiled)
    return future


def _jax_settings() -> tuple[Any, ...]:
    names = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")
    return tuple(getattr(jax.config, name, None) for name in names)


def fetch(array: jax.Array) -> np.ndarray:
    """An output on the host. `np.asarray` alone waits for ever if the program has run out of memory."""
    return np.asarray(array.block_until_ready())
