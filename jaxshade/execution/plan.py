"""How runs are laid out on the hardware. A plan changes no random draw, only rounding."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax

from jaxshade.checks import check_choice, check_number
from jaxshade.core.search import FULL, Search
from jaxshade.core.task import Task
from jaxshade.execution.costs import Job
from jaxshade.machine import cores, host_memory
from jaxshade.problem.footprint import Footprint

# A CPU chunk holds about this many coordinates of population: enough to hide the cost of starting each
# kernel, and few enough to stay in cache.
_CHUNK_COORDINATES = 220_000
_LARGEST_CHUNK = 32
# Small blocks evaluate fewer dead rows, and large ones start fewer kernels.
_BLOCKS_IN_POPULATION, _BLOCK_POINTS = 12, (64, 256)
_BLOCK_BYTES = 16 << 20
_HEAVY_POINT_BYTES = 1 << 18
# A job whose live rows take fewer seconds is compiled quickly.
_SHORT_SECONDS, _SHORT_SECONDS_OF_A_SUITE = 1.5, 30
# A program is kept, in the process and on disk, so it is taken to serve this many calls.
_USES = 4
# The step is compiled apart from the objective where that adds fewer seconds to each call.
_SPLITTING_SECONDS = 0.5
_BURST = 16
# So many bytes are not worth the time of looking up the limits.
_SURELY_FITS = 1 << 24


@dataclasses.dataclass(frozen=True)
class Plan:
    """How `minimize` executes. What is None is chosen from the device and the size of the call.

    Attributes:
        kind: "gpu" keeps all runs in one `vmap` at full capacity, for few kernel launches. "cpu" gives chunks
            of runs to threads, and skips dead rows. Either kind works on any device.
        chunk_size: How many runs share one `vmap` on one device.
        block_size: How many points are evaluated at a time, at most.
        stages: How many population capacities are compiled, each half of the one before.
        threads: How many chunks run at once. This never changes a result.
        devices: Over how many local devices the runs are sharded.
        repeats: How many calls will reuse the compiled program. More of them justify more stages.
        quick_compile: Whether a CPU compiles in about half the time, to code that can be slower.
        xla_threads: Whether XLA may spread one kernel over a CPU's cores. That slows a small step down,
            but helps a lone chunk with a heavy objective.
        burst: How many generations are made between two looks at whether the runs have ended. A GPU waits for
            the host at each look. A callback, or several stages, make it look at every generation.
        fused: Whether the objective is compiled into the loop. If not, a new objective compiles only itself, but
            Python calls each generation.
        capacities: The capacities themselves, as falling shares of the first, which is 1. A count of `stages` that
            differs from theirs overrules them.
    """

    kind: str | None = None
    chunk_size: int | None = None
    block_size: int | None = None
    stages: int | None = None
    threads: int | None = None
    devices: int | None = None
    repeats: int = 1
    quick_compile: bool | None = None
    xla_threads: bool | None = None
    burst: int | None = None
    fused: bool | None = None
    capacities: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_choice("A plan's kind", self.kind, None, "cpu", "gpu")
        for name in ("chunk_size", "block_size", "stages", "threads", "devices", "repeats", "burst"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 1, whole=True)
        check_choice("fused", self.fused, None, True, False)
        if self.capacities is not None:
            object.__setattr__(self, "capacities", _as_capacities(self.capacities))
        if self.chunk_size and self.block_size and self.block_size < self.chunk_size:
            raise ValueError(
                f"A block holds a point of each run in a chunk, so block_size ({self.block_size}) must be "
                f"at least chunk_size ({self.chunk_size})."
            )


def _as_capacities(given: Any) -> tuple[float, ...]:
    shares = tuple(given) if isinstance(given, tuple | list) else ()
    for share in shares:
        check_number("Each of capacities", share, 0, 1)
    if shares[:1] != (1,) or any(later >= earlier for earlier, later in itertools.pairwise(shares)):
        raise ValueError(
            f"capacities must be falling shares that begin with 1, as in (1, 0.2), but are {given!r}."
        )
    return tuple(map(float, shares))


def stored_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored plan that affect rounding. One without `fused` had the objective in its loop."""
    known = {field.name for field in dataclasses.fields(Plan)} - {"threads", "burst"}
    fields = {name: value for name, value in stored.items() if name in known}
    if fields.get("capacities") is not None:
        fields["capacities"] = _as_capacities(fields["capacities"])
    return {"fused": True} | fields


def as_plan(plan: Plan | str | None) -> Plan:
    return plan if isinstance(plan, Plan) else Plan(kind=plan)


def local_devices() -> list[jax.Device]:
    """The devices to use: all of them, unless the user has set a default one."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default) if default is None or isinstance(default, str) else [default]


def device_memory() -> int:
    return (local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def complete(plan: Plan, search: Search, task: Task, runs: int, footprint: Footprint) -> Plan:
    """Fill in what the plan leaves open. A chain is planned for its largest population."""
    largest = max((stage.search for stage in search.stages()), key=lambda search: search.population_rows)
    plan = _laid_out(plan, largest, task, runs, footprint)
    assert plan.chunk_size is not None
    job = Job(largest.rows, task.box.dim, runs, task.max_evals.item(), footprint)

    quick_compile = plan.quick_compile
    if quick_compile is None:
        short = _SHORT_SECONDS_OF_A_SUITE if footprint.is_ours else _SHORT_SECONDS
        quick_compile = plan.repeats * job.live_seconds() < short
    capacities = plan.capacities or FULL
    if plan.stages not in (None, len(capacities)):
        capacities = tuple(0.5**k for k in range(plan.stages or 1))
    if plan.capacities is None and plan.stages is None and plan.kind == "cpu":
        capacities = job.capacities(max(plan.repeats, _USES), quick_compile)
    stages = len(largest.stages(capacities))

    can_split = plan.devices == 1 and not footprint.calls_python and search.stages()[0].shares_clock
    is_brief = plan.repeats * job.splitting_seconds(math.ceil(runs / plan.chunk_size)) < _SPLITTING_SECONDS
    fused = not (plan.kind == "cpu" and is_brief) if plan.fused is None else plan.fused
    burst = plan.burst or (_burst(largest, task, footprint) if plan.kind == "gpu" else 1)
    is_lone_and_heavy = plan.chunk_size == runs and footprint.point_bytes > _HEAVY_POINT_BYTES
    return dataclasses.replace(
        plan,
        stages=stages,
        capacities=capacities[:stages],
        quick_compile=quick_compile,
        xla_threads=is_lone_and_heavy and largest.batches_well
        if plan.xla_threads is None
        else plan.xla_threads,
        fused=(fused or not can_split) and not footprint.on_host,
        # A burst would run over the end of a stage.
        burst=burst if stages == 1 else 1,
    )


def kind_of(plan: Plan) -> str:
    """The kind that the plan asks for, or else the one that suits the devices."""
    return plan.kind or ("cpu" if local_devices()[0].platform == "cpu" else "gpu")


def _laid_out(plan: Plan, search: Search, task: Task, runs: int, footprint: Footprint) -> Plan:
    """The plan with its kind, devices, threads, chunks and blocks."""
    point_bytes, available = footprint.point_bytes, local_devices()
    kind = kind_of(plan)
    devices = min(plan.devices or runs, len(available))
    threads = plan.threads or (max(1, cores() // devices) if kind == "cpu" else 1)
    # A quarter each for the searches' state and for the objective leaves room for XLA's copies.
    allowance = device_memory() // 4 // (threads * devices if available[0].platform == "cpu" else threads)
    points_that_fit = max(1, allowance // point_bytes)

    chunk_size = plan.chunk_size
    if chunk_size is None:
        largest = min(allowance // run_bytes(search, task), plan.block_size or points_that_fit)
        if kind == "cpu":
            largest = min(largest, _CHUNK_COORDINATES // (search.rows * task.box.dim), _LARGEST_CHUNK)
            largest = min(largest, _BLOCK_BYTES // point_bytes) if search.batches_well else 1
        chunk_size = _even_chunks(runs, max(1, largest), threads * devices)
    chunk_size = min(chunk_size, runs)

    block_size = min(points_that_fit, chunk_size * search.rows)
    if kind == "cpu":
        points = min(
            max(chunk_size * search.rows // _BLOCKS_IN_POPULATION, _BLOCK_POINTS[0]), _BLOCK_POINTS[1]
        )
        block_size = min(block_size, points, max(8, _BLOCK_BYTES // point_bytes))
    block_size = max(plan.block_size or block_size, chunk_size)
    return dataclasses.replace(
        plan, kind=kind, chunk_size=chunk_size, block_size=block_size, threads=threads, devices=devices
    )


def for_host(plan: Plan, search: Search, task: Task, runs: int) -> Plan:
    """Workers are best kept busy by the points of all runs together, but a CPU still pays for dead rows."""
    plan = dataclasses.replace(plan, threads=1, devices=1, burst=1, fused=False)
    together = _laid_out(dataclasses.replace(plan, kind=plan.kind or "gpu"), search, task, runs, Footprint())
    return dataclasses.replace(plan, chunk_size=together.chunk_size, block_size=together.block_size)


def _burst(search: Search, task: Task, footprint: Footprint) -> int:
    """The last burst has spare generations, which must be few beside those of the whole run."""
    generations = task.max_evals.item() // search.rows
    return _BURST if generations >= 4 * _BURST and not footprint.calls_python else 1


def run_bytes(search: Search, task: Task) -> int:
    return search.stored_rows(task.box.dim) * (task.box.dim + 8) * task.box.dtype.itemsize


def check_size(search: Search, task: Task, runs: int, footprint: Footprint, *, all_at_once: bool) -> None:
    """Refuse a call that no plan could fit. With `all_at_once`, every run's state must be held together."""
    dim, state = task.box.dim, run_bytes(search, task)
    points = 0 if task.milestones is None else len(task.milestones)
    result = ((1 + (task.kept_rows or 0)) * (dim + 2) + points + 8) * task.box.dtype.itemsize
    needs = [
        (
            state,
            f"One run of {search.rows:,} members in {dim:,} dimensions",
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
    if search.rows * dim >= 2**31:
        raise ValueError(f"Population times dimension must be below 2**31, but is {search.rows * dim:,}.")


@contextlib.contextmanager
def explaining_a_lack_of_memory() -> Iterator[None]:
    """`check_size` has only an estimate."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "out of memory" not in str(error).lower():
            raise
        raise MemoryError(
            "The search needs more memory than this process may use. Use a smaller population_size, or a Plan with a "
            f"smaller chunk_size or block_size. XLA says: {error!s:.200}"
        ) from error


def _even_chunks(runs: int, largest: int, workers: int) -> int:
    """All chunks have one size, and workers take them in rounds: the size that leaves the least idle."""

    def cost(size: int) -> float:
        # A chunk has an overhead of its own, which is small beside one of the largest size.
        return math.ceil(runs / (size * workers)) * (size + 0.1 * largest)

    largest = min(largest, math.ceil(runs / workers))
    return min(range(largest, largest // 2, -1), key=cost)
