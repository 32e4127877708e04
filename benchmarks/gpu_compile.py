"""Compile every algorithm, and a study, for an NVIDIA T4 on a machine that has none, and inspect the programs.

Nothing is run or timed. This needs XLA's CUDA plugin, so it has an environment of its own: `make gpu-check`.
It fails if a program does not compile, calls back to the host or transfers data; if a DE variant's loop waits for
the host in each generation; if L-SHADE or jSO has over 20 kernels for 51 runs; or if a study's functions together
have over 255. Two targets are reported: the same count for 1,024 runs, and for the study under a third of its
functions' kernels one by one.
"""

import argparse
import dataclasses
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
import timing
from gpu_program import Launches, Program
from jax.experimental import topologies
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.algorithms.registry import FACTORIES, resolve
from jaxshade.api.preparation import prepare
from jaxshade.ops.devices import Form, in_form
from jaxshade.problem.checked import CheckedProblem
from jaxshade.pytree import Flat
from jaxshade.runtime import fused
from jaxshade.runtime import plan as planning
from jaxshade.study.running import grid
from jaxshade.study.running.batches import batches_of

RESTART, CONSTRAINED, NOISY = "restart-jso", "constrained-auto", "noisy-jso"
NOT_DE = "shade-ils", "auto", CONSTRAINED, NOISY
LABELS = {
    RESTART: "`restart(jso)`, without the restart itself",
    "arrde": "`arrde`, without a cycle's end",
    "shade-ils": "`shade-ils`, in all of its loops",
    "auto": "`auto`, in all of its loops",
    CONSTRAINED: "`auto` with a constraint",
    NOISY: "`jso` with `noisy=True`",
}
DTYPES = "float32", "float64"
DIM, RUNS, KERNEL_LIMIT, LEAN = 30, 51, 20, ("lshade", "jso")
STUDY_LIMIT = 255
# JAX takes three quarters of a GPU's memory.
T4_MEMORY = 16106127360 * 3 // 4
COMPILERS = ThreadPoolExecutor(planning.cores())

T4 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 1024
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 65536  shared_memory_per_core: 65536
  registers_per_core_limit: 65536  registers_per_block_limit: 65536  core_count: 40  fpus_per_core: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 320000000000  l2_cache_size: 4194304  clock_rate_ghz: 1.59
  device_memory_size: 16106127360  cuda_compute_capability { major: 7 minor: 5 }
}
platform_name: "CUDA"  dnn_version_info { major: 9 minor: 8 }  device_description_str: "Tesla T4"
"""


def rastrigin(x, shift, rotation):
    z = jnp.matmul(rotation, 0.0512 * (x - shift), precision="highest")
    return jnp.sum(z * z - 10 * jnp.cos(2 * np.pi * z) + 10)


def noisy_rastrigin(x, key, *data):
    return rastrigin(x, *data) + jax.random.normal(key, dtype=x.dtype)


@dataclasses.dataclass
class Inspection:
    """`watched` means with a target and a history, as in a study."""

    algorithm: str
    dtype: str
    runs: int
    watched: bool
    launches: Launches
    host_calls: int
    megabytes: float

    def __str__(self):
        return f"{self.algorithm}, {self.dtype}, {self.runs} runs" + ", target and history" * self.watched


def lower_for_t4(setup, plan):
    """The loop that a call with this setup and plan runs."""
    device = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=T4).devices[0]
    sharding = jax.sharding.SingleDeviceSharding(device)
    state = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf.dtype.type(0), (plan.chunk_size, *leaf.shape)), setup.shapes
    )
    inputs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf), sharding=sharding),
        (Flat.of((setup.search, setup.task, setup.objective)), setup.task.max_evals, state),
    )
    layout = fused.layout_of(setup, plan)
    with in_form(Form.GPU):
        return jax.jit(lambda bound, *args: fused._advance(*bound.tree, *args, layout=layout)).lower(*inputs)


def inspect(algorithm, setup, plan, dump):
    """A future. JAX's settings belong to the caller's thread, so that traces, while other threads compile."""
    lowered = lower_for_t4(setup, plan)
    call = algorithm, setup.task.box.dtype.name, plan.chunk_size, setup.task.target is not None

    def compile_and_read():
        compiled = lowered.compile()
        text, memory = compiled.as_text(), compiled.memory_analysis()
        if dump:
            dump.mkdir(parents=True, exist_ok=True)
            (dump / f"{' '.join(map(str, call))}.txt").write_text(text)
        program = Program(text)
        launches = program.whole_loop() if algorithm in NOT_DE else program.generation()
        size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        return Inspection(*call, launches, program.host_calls, round(size / 1e6, 1))

    return COMPILERS.submit(compile_and_read)


def as_minimize(recipe, problem, runs, plan, **options):
    setup = prepare(recipe, problem, **options)
    return setup, planning.complete(plan, setup, runs, problem.footprint)


def inspect_algorithms(algorithms, dtypes, plan, dump):
    for algorithm in algorithms:
        recipe = (
            js.restart("jso")
            if algorithm == RESTART
            else resolve(algorithm.removeprefix("constrained-").removeprefix("noisy-"))
        )
        for dtype in dtypes:
            jax.config.update("jax_enable_x64", dtype == "float64")
            data = np.zeros(DIM, dtype), np.eye(DIM, dtype=dtype)
            kind = (
                {"constraints": NonlinearConstraint(jnp.linalg.norm, 1, 1)}
                if algorithm == CONSTRAINED
                else {}
            )
            kind |= {"fun": noisy_rastrigin, "noisy": True} if algorithm == NOISY else {"fun": rastrigin}
            problem = CheckedProblem.of(bounds=np.full((DIM, 2), (-100, 100), dtype), args=data, **kind)
            calls = [(RUNS, {})] + [(1024, {})] * (algorithm in LEAN)
            # The record's code is the same in both precisions, so one of them will do.
            if algorithm not in NOT_DE and dtype == dtypes[-1]:
                calls.append((RUNS, {"target": 0.0, "history": 14}))
            for runs, options in calls:
                yield inspect(algorithm, *as_minimize(recipe, problem, runs, plan, **options), dump)


def inspect_study(plan, dump):
    """The batches of jSO on CEC2017, and its cells one by one."""
    jax.config.update("jax_enable_x64", True)
    algorithm = grid.AlgorithmSpec.of("jso")
    problems = grid.problem_specs("cec2017", None, DIM, RUNS, None, None)
    specs = [grid.CellSpec(algorithm, problem, 0) for problem in problems]

    def alone(spec):
        problem = spec.problem
        options = {"target": problem.target, "history": list(problem.milestones)}
        checked = CheckedProblem.of(problem.fun, problem.bounds)
        return inspect(str(spec.key), *as_minimize(algorithm.recipe, checked, RUNS, plan, **options), dump)

    batches = batches_of(specs, plan, plan)
    together = [inspect(specs[0].group, batch.setup, batch.plan, dump) for batch in batches]
    together += [alone(spec) for spec in specs if not any(spec in batch.specs for batch in batches)]
    return together, list(map(alone, specs))


def failures(inspections):
    for found in inspections:
        launches = found.launches
        if found.host_calls:
            yield f"{found}: {found.host_calls} callbacks or transfers"
        if launches.waits_for_host and found.algorithm not in NOT_DE:
            yield (
                f"{found}: waits for the host in each generation, with bursts of {launches.burst}, "
                f"{launches.inner_loops} inner loops and {launches.branches} branches"
            )
        is_limited = found.algorithm in LEAN and found.runs == RUNS and not found.watched
        if is_limited and launches.kernels > KERNEL_LIMIT:
            yield f"{found}: {launches.kernels} kernels a generation"


def misses(inspections):
    plain = [found for found in inspections if not found.watched]
    counts = {(found.algorithm, found.dtype, found.runs): found.launches.kernels for found in plain}
    for (algorithm, dtype, runs), kernels in counts.items():
        if kernels != (wanted := counts[algorithm, dtype, RUNS]):
            yield f"Target missed: {algorithm}, {dtype} takes {kernels} kernels for {runs} runs, and {wanted} for 51."


def kernels_of(inspections):
    return sum(found.launches.kernels for found in inspections)


def shown(future):
    found = future.result()
    launches = found.launches
    row = found, launches.kernels, launches.burst, launches.inner_loops, found.megabytes
    print("| " + " | ".join([*map(str, row), ", ".join(launches.library_calls)]) + " |", flush=True)
    return found


def manual_table(inspections):
    """A row for each plain call, with both precisions."""
    calls = {}
    for found in (found for found in inspections if not found.watched):
        runs = f", {found.runs:,} runs" * (found.runs != RUNS)
        calls.setdefault(LABELS.get(found.algorithm, f"`{found.algorithm}`") + runs, {})[found.dtype] = found
    rows = [
        [call, *(each[dtype].launches.kernels for dtype in DTYPES), f"{each['float64'].megabytes:,.0f}"]
        for call, each in calls.items()
    ]
    header = ["algorithm", "kernels and copies in float32", "in float64", "device memory in float64, MB"]
    return timing.markdown(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--algorithm", nargs="*", default=[*FACTORIES, "lshade-pwi", RESTART, CONSTRAINED, NOISY]
    )
    parser.add_argument("--dtype", nargs="+", default=DTYPES)
    parser.add_argument("--no-study", action="store_true", help="leave the study out")
    parser.add_argument("--dump", type=Path, help="write the compiled programs to this folder")
    parser.add_argument("--out", type=Path, help="write the figures to this JSON file")
    parser.add_argument("--write", action="store_true", help="write the table of docs/performance.md")
    options = parser.parse_args()
    plan = js.Plan("gpu", devices=1, stages=1)
    planning.device_memory = lambda: T4_MEMORY

    print(f"JAX {jax.__version__}, Tesla T4, D = {DIM}; shifted and rotated Rastrigin, but for the study\n")
    print("| program | kernels and copies | burst | inner loops | device memory, MB | library calls |")
    print("| --- " * 6 + "|")
    pending = list(inspect_algorithms(options.algorithm, options.dtype, plan, options.dump))
    inspections = list(map(shown, pending))
    notes, failed, text = list(misses(inspections)), [], manual_table(inspections) if options.write else ""
    if not options.no_study:
        together, cells = inspect_study(plan, options.dump)
        together, apart = list(map(shown, together)), list(map(shown, cells))
        inspections += together + apart
        notes.append(f"The study: {kernels_of(together)} kernels together, {kernels_of(apart)} one by one.")
        text += (
            f"\n\nA generation of a study of jSO on CEC2017 launches {kernels_of(together)} kernels, against "
            f"{kernels_of(apart)} for its functions one by one. All counts are with JAX {jax.__version__}."
        )
        if 3 * kernels_of(together) >= kernels_of(apart):
            notes.append("Target missed: together they launch a third of that, or more.")
        if kernels_of(together) > STUDY_LIMIT:
            failed.append(f"The study's functions together must launch at most {STUDY_LIMIT} kernels.")
    if options.write:
        timing.write_into("performance.md", "gpu", text)
    if options.out:
        figures = {"jax": jax.__version__, "programs": [dataclasses.asdict(found) for found in inspections]}
        options.out.write_text(json.dumps(figures, indent=1) + "\n")
    print("", *notes, sep="\n")
    sys.exit("\n".join([*failures(inspections), *failed]) or None)


if __name__ == "__main__":
    main()
