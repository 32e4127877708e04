"""How runs are laid out on the hardware. A plan changes no random draw, only rounding."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

import jax

from jaxshade.checks import check_choice, check_number
from jaxshade.core.search import searches_in
from jaxshade.machine import cores, host_memory
from jaxshade.ops.devices import Form, form, local_devices
from jaxshade.ops.live import BLOCK
from jaxshade.problem.footprint import Footprint
from jaxshade.runtime.setup import Setup
from jaxshade.tracing.internals import DETERMINISTIC, WHOLE_LOOP_GRAPHS

# A call is short up to so many evaluations for each of its algorithm's searches, which take seconds to compile.
_SHORT_CALL = 40_000
# A CPU's chunk of several runs holds about this many variables of population, which stay in its cache.
_CHUNK_VARIABLES, _LARGEST_CHUNK = 220_000, 32
# Small blocks evaluate fewer dead rows, and large ones start fewer kernels.
_BLOCK_POINTS, _BLOCK_BYTES, _LIBRARY_ROWS = 128, 16 << 20, 32
# Each capacity is half of the one before, and costs a compilation.
_STAGES = {"cpu": 3, "gpu": 8}
# A call is long, and so worth those, beyond so many evaluations times numbers in a point's largest array.
_LONG_CALL = 20_000_000
_BURST = 16
# So many bytes are not worth the time of looking up the limits.
_SURELY_FITS = 1 << 24
#: Fields of a plan that never change a result.
KEEP_THE_BITS = "threads", "burst", "graphs"


@dataclasses.dataclass(frozen=True)
class Plan:
    """How `minimize` lays its runs out on the hardware.

    A field that is None is chosen from the device and the size of the call. Every plan makes the same random draws, so
    results differ only by rounding. Runs are sharded over all local devices, unless `jax.default_device` names one.

    Attributes:
        kind: "gpu" steps all runs together, in whole arrays. "cpu" gives runs to threads, and skips the rows that a
            shrinking population has left. Either kind works on any device.
        chunk_size: How many runs are stepped together on one device.
        block_size: How many points are evaluated at a time, at most.
        stages: How many sizes of array a shrinking population moves through. Each is half of the one before.
        threads: How many chunks run at once. This never changes a result.
        devices: Over how many local devices the runs are sharded.
        repeats: How many such calls will be made. They count together in deciding whether a call is short.
        fused: Whether the objective is compiled into the loop. If not, as in a short call, a new objective compiles
            only itself, but Python calls each step.
        burst: How many steps are made between two checks for termination, at which a GPU waits for the CPU.
        graphs: Whether a GPU runs whole loops as CUDA graphs, and so never waits. This is off by default,
            because no GPU has run it.
        deterministic: Whether a GPU does without atomic sums and autotuning, with which a seed's bits can vary.
            It is on by default.
    """

    kind: str | None = None
    chunk_size: int | None = None
    block_size: int | None = None
    stages: int | None = None
    threads: int | None = None
    devices: int | None = None
    repeats: int = 1
    fused: bool | None = None
    burst: int | None = None
    graphs: bool | None = None
    deterministic: bool | None = None

    def __post_init__(self) -> None:
        check_choice("A plan's kind", self.kind, None, "cpu", "gpu")
        for name in ("chunk_size", "block_size", "stages", "threads", "devices", "repeats", "burst"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 1, whole=True)
        for name in ("fused", "graphs", "deterministic"):
            check_choice(name, getattr(self, name), None, True, False)
        if self.chunk_size and self.block_size and self.block_size < self.chunk_size:
            raise ValueError(
                f"A block holds a point of each run in a chunk, so block_size ({self.block_size}) must be "
                f"at least chunk_size ({self.chunk_size})."
            )


def stored_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored plan that affect rounding. One without `fused` had the objective in its loop."""
    known = {field.name for field in dataclasses.fields(Plan)} - {*KEEP_THE_BITS}
    return {"fused": True} | {name: value for name, value in stored.items() if name in known}


def as_plan(plan: Plan | str | None) -> Plan:
    return plan if isinstance(plan, Plan) else Plan(kind=plan)


def device_memory() -> int:
    return (local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def complete(plan: Plan, setup: Setup, runs: int, footprint: Footprint) -> Plan:
    """Fill in what the plan leaves open.

    A GPU steps all runs together. A CPU takes them one by one if the objective is light, and otherwise fills each of
    its calls with the points of several runs.
    """
    traits, task, available = setup.search.traits, setup.task, local_devices()
    kind, point_bytes = kind_of(plan), footprint.point_bytes
    devices = 1 if footprint.on_host else min(plan.devices or runs, len(available))
    threads = (
        1
        if footprint.on_host or runs == 1
        else plan.threads or (max(1, cores() // devices) if kind == "cpu" else 1)
    )
    is_short = plan.repeats * runs * int(task.max_evals) <= _SHORT_CALL * len(searches_in(setup.search))
    # Only the fused driver can make a program smaller once it is compiled.
    is_short &= BLOCK * point_bytes <= _SURELY_FITS
    fused = not (kind == "cpu" and is_short) if plan.fused is None else plan.fused
    fused = (fused or devices > 1 or footprint.calls_python) and not footprint.on_host

    # A quarter each for the searches' state and for the objective leaves room for XLA's copies.
    allowance = runs * (run_bytes(setup) + traits.rows * point_bytes)
    if allowance > _SURELY_FITS:
        allowance = _quarter_of_memory(threads, devices)
    points_that_fit = max(1, allowance // point_bytes)
    largest = min(allowance // run_bytes(setup), plan.block_size or points_that_fit)
    if kind == "cpu" and not footprint.on_host:
        in_cache = min(
            _CHUNK_VARIABLES // (traits.rows * task.box.dim), _BLOCK_BYTES // point_bytes, _LARGEST_CHUNK
        )
        largest = min(largest, in_cache) if fused and shares_calls(setup, footprint) else 1
    chunk_size = min(plan.chunk_size or _even_chunks(runs, max(1, largest), threads * devices), runs)

    block_size = min(points_that_fit, chunk_size * traits.rows)
    if kind == "cpu":
        rows = _LIBRARY_ROWS if footprint.calls_a_library else BLOCK
        block_size = min(
            block_size, chunk_size * rows, _BLOCK_POINTS, max(BLOCK, _BLOCK_BYTES // point_bytes)
        )
    has_dead_rows = kind == "gpu" or (fused and (chunk_size > 1 or not traits.skips_dead_rows))
    numbers = max(task.box.dim, point_bytes // (4 * task.box.dtype.itemsize) if kind == "gpu" else 0)
    is_long = plan.repeats * runs * int(task.max_evals) * numbers > _LONG_CALL
    stages = plan.stages or (_STAGES[kind] if has_dead_rows and is_long else 1)
    block_size = max(plan.block_size or block_size, chunk_size)
    # The last burst has spare steps, which must be few beside those of the whole run, and call no Python.
    steps = int(task.max_evals) // min(own.traits.rows for own in searches_in(setup.search))
    bursts = kind == "gpu" and steps >= 4 * _BURST and not plan.graphs
    burst = 1 if footprint.calls_python or not fused else plan.burst or (_BURST if bursts else 1)
    chosen = kind, chunk_size, block_size, stages, threads, devices, plan.repeats, fused, burst
    return Plan(*chosen, bool(plan.graphs), plan.deterministic is not False)


def shares_calls(setup: Setup, footprint: Footprint) -> bool:
    return setup.search.traits.batches_well and not footprint.is_light


def form_of(plan: Plan) -> Form:
    """For a plan that is complete."""
    if plan.kind == "gpu" or form() is Form.GPU:
        return Form.GPU
    return Form.LOOPS if plan.chunk_size == 1 or not plan.fused else Form.CPU


def options_of(plan: Plan) -> dict[str, Any]:
    """XLA's, for a plan that is complete."""
    if form_of(plan) is not Form.GPU:
        return {}
    return (DETERMINISTIC if plan.deterministic else {}) | (WHOLE_LOOP_GRAPHS if plan.graphs else {})


def kind_of(plan: Plan) -> str:
    """The kind that the plan asks for, or else the one that suits the devices."""
    return plan.kind or ("cpu" if local_devices()[0].platform == "cpu" else "gpu")


def run_bytes(setup: Setup) -> int:
    """Of a run's state and its trials, with room for a copy."""
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(setup.shapes.state))
    return 2 * (state + setup.search.traits.rows * (setup.task.box.dim + 8) * setup.task.box.dtype.itemsize)


def check_size(setup: Setup, runs: int, footprint: Footprint, *, all_at_once: bool) -> None:
    """Refuse a call that no plan could fit. With `all_at_once`, every run's state must be held together."""
    task, rows, dim = setup.task, setup.search.traits.rows, setup.task.box.dim
    if rows * dim >= 2**31:
        raise ValueError(
            f"Population times dimension must be below 2**31, but is {rows * dim:,}. Use a smaller population_size."
        )
    state = run_bytes(setup)
    points = 0 if task.milestones is None else len(task.milestones)
    result = ((1 + (task.kept_rows or 0)) * (dim + 2) + points + 8) * task.box.dtype.itemsize
    needs = [
        (
            state,
            f"One run of {rows:,} members in {dim:,} dimensions",
            "Use a smaller population_size, archive_rate or memory_size.",
        ),
        (
            footprint.point_bytes // 4,
            "One evaluation of the objective",
            "Make it work through its data in pieces.",
        ),
        (3 * runs * result, f"The result of {runs:,} runs", "Ask for fewer runs or less history."),
        (all_at_once * runs * state // 2, f"A callback on {runs:,} runs", "Ask for fewer runs."),
    ]
    for size, what, advice in needs:
        if size > _SURELY_FITS and size > (memory := device_memory()):
            raise ValueError(
                f"{what} needs about {size / 1e9:,.1f} GB, but this process may use {memory / 1e9:,.1f} GB. {advice}"
            )


def shortage(size: int, plan: Plan) -> float:
    """So many bytes on each device as a multiple of what is free beside the runs' states."""
    return (
        0 if size <= _SURELY_FITS else size / (3 * _quarter_of_memory(plan.threads or 1, plan.devices or 1))
    )


def _quarter_of_memory(threads: int, devices: int) -> int:
    return device_memory() // 4 // (threads * devices if local_devices()[0].platform == "cpu" else threads)


def is_lack_of_memory(error: jax.errors.JaxRuntimeError) -> bool:
    return bool(re.search("out of memory|resource_exhausted", str(error).lower()))


@contextlib.contextmanager
def explaining_a_lack_of_memory() -> Iterator[None]:
    """`check_size` has only an estimate."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not is_lack_of_memory(error):
            raise
        raise MemoryError(
            "The search needs more memory than this process may use. Use a smaller population_size, or make the "
            f"objective work through its data in pieces. XLA says: {error!s:.200}"
        ) from error


def _even_chunks(runs: int, largest: int, workers: int) -> int:
    """All chunks have one size, and workers take them in rounds: the size that leaves the least idle."""

    def cost(size: int) -> float:
        # A chunk has an overhead of its own, which is small beside one of the largest size.
        return math.ceil(runs / (size * workers)) * (size + 0.1 * largest)

    largest = min(largest, math.ceil(runs / workers))
    return min(range(largest, largest // 2, -1), key=cost)
