"""Compiling functions of a chunk of runs: once, in the background, and sharded over the devices."""

import collections
import contextlib
import dataclasses
import functools
import gc
import os
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxshade.execution.cache import Entry
from jaxshade.execution.plan import Plan, local_devices
from jaxshade.machine import cores
from jaxshade.ops.devices import compiling_for
from jaxshade.pytree import Flat

_KEPT_PROGRAMS = 256
_LEVEL = "xla_backend_optimization_level"

_kept: "collections.OrderedDict[Any, Any]" = collections.OrderedDict()
_lock, _lapack_turn = threading.RLock(), threading.Lock()


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxshade-compile")


def cpu_options(plan: Plan) -> dict[str, Any]:
    # Without the pass that removes barriers, `materialize` holds.
    passes = ["cse_barrier_expander"]
    # A generation's kernels are too small to gain from running side by side.
    options: dict[str, Any] = {"xla_cpu_enable_concurrency_optimized_scheduler": bool(plan.xla_threads)}
    if not plan.xla_threads:
        passes.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    if (plan.stages or 1) >= cores():
        # The stages keep all cores busy, and splitting a program among threads is more work in all.
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if plan.quick_compile:
        options["xla_cpu_use_fusion_emitters"] = False
        if _LEVEL not in os.environ.get("XLA_FLAGS", ""):
            options[_LEVEL] = 2
    return options | {"xla_disable_hlo_passes": ",".join(passes)}


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        # XLA retires options, and none of ours is needed for a right result.
        known = {name: value for name, value in options.items() if name not in str(error)}
        if "opt-barrier" in str(error):
            # XLA makes one kernel of a tiny loop, and then cannot leave a barrier in it.
            known.pop("xla_disable_hlo_passes", None)
        if known == options:
            raise
        return _compile(lowered, known)


@dataclasses.dataclass(frozen=True)
class Executable:
    """A function that may still be compiling, the shapes of what it returns, and the arrays bound to it."""

    #: It takes one array after another, and returns a list of them.
    compiled: Future[jax.stages.Compiled]
    returns: Any
    runs_alone: bool
    bound: Flat[Any] | None = None

    def __call__(self, *args: Any) -> Any:
        assert self.bound is not None
        compiled, inputs = self.compiled.result(), (*jax.tree.leaves(args), *self.bound.leaves)
        if not self.runs_alone:
            return self._structure.unflatten(compiled(*inputs))
        with _lapack_turn:
            return self._structure.unflatten(jax.block_until_ready(compiled(*inputs)))

    @functools.cached_property
    def _structure(self) -> Any:
        return jax.tree.structure(self.returns)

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

    def __init__(self, plan: Plan) -> None:
        devices = local_devices()[: plan.devices]
        self._platform = devices[0].platform
        self._options = cpu_options(plan) if self._platform == "cpu" else {}
        self._mesh = Mesh(np.array(devices), ("runs",))
        #: Where inputs belong: copied to every device, or split along their first axis.
        self.shared: Sharding = NamedSharding(self._mesh, PartitionSpec())
        self.by_run: Sharding = NamedSharding(self._mesh, PartitionSpec("runs"))
        if len(devices) == 1:
            # Versions of JAX differ in how a single device's sharding is made.
            self.shared = self.by_run = jax.device_put(0, devices[0]).sharding

    def compile(
        self, function: Callable[..., Any], bound: tuple[Any, ...], *args: Any, **static: Any
    ) -> Executable:
        """`function(*bound, *args, **static)` as a function of arguments like `args`.

        Only the last of those has a runs axis, and so has all that is returned.
        """
        call = self._call(function, bound, args, static)
        executable = _remembered(
            (*call.key, self._mesh, str(self._options)), lambda: self._load_or_start(call)
        )
        return dataclasses.replace(executable, bound=call.bound)

    def shapes(self, function: Callable[..., Any], bound: tuple[Any, ...], *args: Any) -> Any:
        """What `function(*bound, *args)` returns."""
        call = self._call(function, bound, args, {})

        def find() -> Any:
            with compiling_for(self._platform):
                found = jax.eval_shape(call.of_trees, call.bound, *call.args.tree)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), found)

        return _remembered((*call.key, self._mesh), find)

    def _call(self, function: Any, bound: Any, args: tuple[Any, ...], static: dict[str, Any]) -> _Call:
        # Even an array that is in place would cost `device_put` much of a short call's time.
        leaves, structure = jax.tree.flatten(bound)
        away = {index: leaf for index, leaf in enumerate(leaves) if not _lies_on(leaf, self.shared)}
        moved = jax.device_put(away, self.shared) if away else {}
        placed: Flat[Any] = Flat([moved.get(index, leaf) for index, leaf in enumerate(leaves)], structure)
        return _Call(function, placed, args, static, self.by_run, self.shared)

    def _load_or_start(self, call: _Call) -> Executable:
        lowered, returns = self._lower(call)
        text = lowered.as_text()
        entry = Entry(lowered, text, self._options, list(self._mesh.devices))
        if found := entry.load():
            return Executable(_done(found), returns, _has_batched_lapack(text))

        def keep(done: Future[jax.stages.Compiled]) -> None:
            if done.exception() is None:
                entry.keep(done.result())

        compiled = _compilers().submit(_compile, lowered, self._options)
        compiled.add_done_callback(keep)
        return Executable(compiled, returns, _has_batched_lapack(text))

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
        with compiling_for(self._platform):
            lowered = jitted.lower(*call.args.leaves, *call.bound.leaves)
        shapes = (jax.ShapeDtypeStruct(out.shape, out.dtype) for out in lowered.out_info)
        return lowered, structures[0].unflatten(shapes)


def _lies_on(leaf: Any, sharding: Sharding) -> bool:
    return getattr(leaf, "committed", False) and leaf.sharding == sharding


def _remembered(key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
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
