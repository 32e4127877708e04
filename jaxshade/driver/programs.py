"""Compiling a job's legs, in parallel and once, and running their segments on the devices."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxshade.driver import job as pure
from jaxshade.driver.job import Job
from jaxshade.driver.plan import Plan, cores, local_devices
from jaxshade.engine.search import Run

_KEPT_PROGRAMS = 128

_kept: collections.OrderedDict[Any, tuple[Future[Any], Any]] = collections.OrderedDict()
_lock = threading.Lock()


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxshade-compile")


def cpu_options(plan: Plan) -> dict[str, Any]:
    # Without the pass that removes barriers, `materialize` holds.
    passes = ["cse_barrier_expander"]
    options: dict[str, Any] = {}
    if not plan.xla_threads:
        passes.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    if plan.quick_compile:
        options["xla_cpu_use_fusion_emitters"] = False
    return options | {"xla_disable_hlo_passes": ",".join(passes)}


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        # XLA retires options, and none of ours is needed for a right result.
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)


class Programs:
    """The compiled functions of a job.

    They are traced here, in the caller's thread, because JAX's settings are local to a thread. While one
    leg is traced, the ones before it compile.
    """

    def __init__(self, job: Job) -> None:
        devices = local_devices()[: job.plan.devices]
        self._mesh = Mesh(np.array(devices), ("runs",))
        self._options = cpu_options(job.plan) if devices[0].platform == "cpu" else {}
        self._job = jax.device_put(job, self._sharding())
        self.chunk_runs = len(devices) * (job.plan.chunk_size or job.runs)

        job, until = self._job, np.int32(0)
        runs: Any = jax.ShapeDtypeStruct((self.chunk_runs,), np.int32, sharding=self._sharding("runs"))
        #: For each leg, the shapes of a chunk's state.
        self.shapes: list[Run] = []
        self._enter, self._advance = [], []
        for number, leg in enumerate(job.legs):
            entry = (pure.enter, (), leg) if number else (pure.begin_chunk, (), leg, job.start)
            program, runs = self._compile(*entry, runs)
            self._enter.append(program)
            self._advance.append(
                self._compile(pure.advance, (job.plan.block_size,), leg, job.objective, until, runs)[0]
            )
            self.shapes.append(runs)

    def begin(self, indices: np.ndarray) -> Run:
        return self._enter[0].result()(self._job.legs[0], self._job.start, self.place(indices))

    def enter(self, leg: int, runs: Run) -> Run:
        return self._enter[leg].result()(self._job.legs[leg], runs)

    def advance(self, leg: int, runs: Run, until: int) -> tuple[Run, Any]:
        return self._advance[leg].result()(self._job.legs[leg], self._job.objective, np.int32(until), runs)

    def place(self, runs: Any) -> Any:
        return jax.device_put(runs, self._sharding("runs"))

    def _sharding(self, *axes: str) -> jax.sharding.Sharding:
        if self._mesh.size == 1:
            return jax.sharding.SingleDeviceSharding(self._mesh.devices[0])
        return NamedSharding(self._mesh, PartitionSpec(*axes))

    def _compile(
        self, function: Callable[..., Any], static: tuple[Any, ...], *args: Any
    ) -> tuple[Future[Any], Any]:
        """The program to come and the shapes that it returns. Only the last argument has a runs axis."""
        leaves, structure = jax.tree.flatten(args)
        types = tuple((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in leaves)
        key = (function, static, structure, types, self._mesh, str(self._options), _jax_settings())
        with _lock:
            if key not in _kept or (_kept[key][0].done() and _kept[key][0].exception()):
                _kept[key] = self._start_compiling(functools.partial(function, *static), args)
            _kept.move_to_end(key)
            if len(_kept) > _KEPT_PROGRAMS:
                _kept.popitem(last=False)
            return _kept[key]

    def _start_compiling(
        self, function: Callable[..., Any], args: tuple[Any, ...]
    ) -> tuple[Future[Any], Any]:
        if self._mesh.size > 1:
            # Each device loops over its own runs, and none waits for another within a segment.
            specs = (*[PartitionSpec()] * (len(args) - 1), PartitionSpec("runs"))
            function = jax.shard_map(
                function, mesh=self._mesh, in_specs=specs, out_specs=specs[-1], check_vma=False
            )
        sharding = self._sharding("runs")
        lowered = jax.jit(function, out_shardings=sharding).lower(*args)
        shapes = jax.tree.map(
            lambda out: jax.ShapeDtypeStruct(out.shape, out.dtype, sharding=sharding), lowered.out_info
        )
        return _compilers().submit(_compile, lowered, self._options), shapes


def _jax_settings() -> tuple[Any, ...]:
    names = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")
    return tuple(getattr(jax.config, name, None) for name in names)
