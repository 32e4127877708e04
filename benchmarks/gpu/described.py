"""Makes a public call of jaxshade for a GPU that is only described, as far as its first step.

The library plans, traces and compiles as it would with that GPU present. Nothing can run there.
"""

import contextlib
import dataclasses
import functools
import math
from concurrent.futures import Future
from pathlib import Path
from unittest import mock

import jax
from jax.experimental import topologies
from schedule import OBJECTIVE

from jaxshade.core.objective import Objective
from jaxshade.fitting.jax_model import JaxModel
from jaxshade.runtime import compiler
from jaxshade.runtime.driver import Driver

# Without the versions of CUDA, XLA would keep cuBLAS and loops out of graphs.
_DESCRIPTION = """
gpu_device_info {{
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: {threads}
  shared_memory_per_block: 49152  shared_memory_per_block_optin: {shared[0]}  shared_memory_per_core: {shared[1]}
  registers_per_core_limit: 65536  registers_per_block_limit: 65536  core_count: {cores}  fpus_per_core: {units}
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: {bandwidth}  l2_cache_size: {l2}  clock_rate_ghz: {clock}
  device_memory_size: {memory}  cuda_compute_capability {{ {capability} }}
  driver_version: "13.0.0"  runtime_version: "12.9.0"  compile_time_toolkit_version: "12.9.0"
}}
platform_name: "CUDA"  dnn_version_info {{ major: 9 minor: 8 }}  device_description_str: "{name}"
"""
CARDS = {
    "T4": {
        "name": "Tesla T4",
        "threads": 1024,
        "shared": (65_536, 65_536),
        "cores": 40,
        "units": 64,
        "bandwidth": 320 * 10**9,
        "l2": 4_194_304,
        "clock": 1.59,
        "memory": 16_106_127_360,
        "capability": "major: 7 minor: 5",
    },
    "H100": {
        "name": "NVIDIA H100 80GB HBM3",
        "threads": 2048,
        "shared": (232_448, 233_472),
        "cores": 132,
        "units": 128,
        "bandwidth": 3352 * 10**9,
        "l2": 52_428_800,
        "clock": 1.98,
        "memory": 84_942_979_072,
        "capability": "major: 9 minor: 0 feature_extension: ACCELERATED_FEATURES",
    },
}


def usable_memory(card):
    """JAX takes three quarters."""
    return CARDS[card]["memory"] * 3 // 4


@dataclasses.dataclass
class Program:
    """One that the library has lowered, and which it compiles through this, with its own options.

    Attributes:
        bursts: For each number of rows that the objective is given, the steps between two tests of the loop.
    """

    lowered: jax.stages.Lowered
    dump: Path
    bursts: dict
    compiled: Future = dataclasses.field(default_factory=Future)

    def __getattr__(self, name):
        return getattr(self.lowered, name)

    def compile(self, compiler_options=None):
        try:
            options = (compiler_options or {}) | {"xla_dump_to": str(self.dump)}
            self.compiled.set_result(self.lowered.compile(options))
        except Exception as error:
            self.compiled.set_exception(error)
        return self.compiled.result()


class _Ready(BaseException):
    """No `Exception`, which a study would take for the failure of one cell."""


def intercept(call, card, dump, only_trace=False):
    """The setup with which `call()` would begin, and its programs, the loop last. Their dumps go into that folder.

    With `only_trace`, the loop is not compiled.
    """
    setups, programs, bursts, scans = [], [], {}, []
    make_driver, lower, scan = Driver.__init__, compiler.Compiler._lower, jax.lax.scan

    def note_setup(driver, setup, *args, **options):
        setups.append(setup)
        make_driver(driver, setup, *args, **options)

    def lower_and_keep(self, what):
        bursts.clear()
        lowered, returns = lower(self, what)
        programs.append(Program(lowered, dump / str(len(programs)), dict(bursts)))
        if only_trace and bursts:
            raise _Ready
        return programs[-1], returns

    def counted_scan(*args, **options):
        scans.append(options.get("length") or 1)
        try:
            return scan(*args, **options)
        finally:
            scans.pop()

    def in_scope(evaluate):
        def evaluate_in_scope(self, *args):
            if evaluate.__name__ == "evaluate_runs":
                bursts[args[0].shape[1]] = math.prod(scans)
            with jax.named_scope(OBJECTIVE):
                return evaluate(self, *args)

        return evaluate_in_scope

    with (
        _present(card),
        mock.patch.object(compiler.Compiler, "_lower", lower_and_keep),
        mock.patch.object(compiler, "_kept", type(compiler._kept)()),
        mock.patch.object(jax.lax, "scan", counted_scan),
        mock.patch.object(Objective, "evaluate_runs", in_scope(Objective.evaluate_runs)),
        mock.patch.object(Objective, "evaluate_for", in_scope(Objective.evaluate_for)),
        mock.patch.multiple(Driver, __init__=note_setup, begin=lambda driver, _: driver.shapes),
        # A fit would evaluate its derivative before it compiles its loop.
        mock.patch.object(JaxModel, "is_exact", True),
        # By the first call of the loop, a program that is too large has been split.
        mock.patch.object(compiler.Executable, "flat", side_effect=_Ready),
    ):
        try:
            outcome = call()
        except _Ready:
            return setups[-1] if setups else None, programs
    raise RuntimeError(f"The call ended before its first step: {getattr(outcome, 'failures', outcome)}")


@functools.cache
def _device(card):
    description = _DESCRIPTION.format(**CARDS[card])
    return topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=description).devices[
        0
    ]


@contextlib.contextmanager
def _present(card):
    """JAX answers as if the card were its only device. What is put there keeps only its shape."""
    device, put, local_devices = _device(card), jax.device_put, jax.local_devices
    sharding = jax.sharding.SingleDeviceSharding(device)

    def shape_of(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)

    def device_put(tree, where=None, **options):
        return jax.tree.map(shape_of, tree) if where in (device, sharding) else put(tree, where, **options)

    with (
        mock.patch.multiple(
            jax,
            device_put=device_put,
            local_devices=lambda backend=None: local_devices(backend=backend) if backend else [device],
            default_backend=lambda: "gpu",
        ),
        mock.patch.object(type(device), "memory_stats", lambda _: {"bytes_limit": usable_memory(card)}),
    ):
        yield
