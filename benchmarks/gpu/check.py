"""Compile the programs that `minimize` and a study run on an NVIDIA T4 or H100, on a machine that has neither.

Nothing is run or timed. This needs XLA's CUDA plugin, so it has an environment of its own: `make gpu-check`.
It fails if a program does not compile, calls back to the host or exceeds the card's memory; if a step waits for the
host each time; if a long call computes over 1.5 rows for each live one; if a generation of L-SHADE or jSO
has over 25 kernels; or if, with `Plan(graphs=True)`, the loop is not one CUDA graph.

A case is an algorithm as `minimize` names it, or "restart", "study" or "fit_many", and then whatever differs from
51 runs of rotated Rastrigin at D = 30 in float64 on a T4:

    check.py jso auto,runs=1,H100 jso,noisy,float32 jso,graphs=True,stages=1 study,functions=3

The words are T4, H100, float32, noisy, constrained, watched (with a target and a history) and traced (not compiled,
which is enough to count rows). The settings are runs, dim, max_evals, a study's number of functions, and the
fields of a `Plan`.
"""

import argparse
import ast
import dataclasses
import itertools
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXSHADE_CACHE": "0"}
sys.path.append(str(Path(__file__).parents[1]))

import described
import jax
import jax.numpy as jnp
import numpy as np
import objectives
import timing
from fit_problems import SPOTS
from rows import rows_per_live_row
from schedule import Schedule
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade import study
from jaxshade.algorithms.registry import FACTORIES
from jaxshade.core.search import searches_in
from jaxshade.machine import cores

MOST_ROWS, MOST_KERNELS, LEAN = 1.5, 25, ("lshade", "jso")
WORDS = {*described.CARDS, "float32", "noisy", "constrained", "watched", "traced"}
VARIANTS = [name for name in (*FACTORIES, "lshade-pwi") if name not in ("auto", "shade-ils", "jso")]
# Every stage repeats the step, so one stage shows its waits and a trace shows its rows. The slowest cases come first.
DEFAULT = [
    "auto,stages=1",
    "auto,H100,runs=1,stages=1",
    "auto,H100,graphs=True,stages=1",
    "study,H100,functions=4,stages=1",
    "jso",
    "jso,H100,graphs=True,stages=2",
    "jso,H100,runs=1,stages=1",
    "jso,H100,runs=2048,stages=1",
    "jso,noisy,stages=1",
    "shade-ils,H100,runs=1",
    "restart,float32,watched,stages=1",
    *(f"{name},{rest},stages=1" for name, rest in zip(VARIANTS, itertools.cycle(["T4", "H100,float32"]))),
    *(f"{name},traced" for name in VARIANTS if name not in ("arrde", "de", "jade", "shade", "lshade-pwi")),
    "jso,runs=3,traced",
    "fit_many",
]
MANUAL = ["jso", "jso,runs=1", "jso,H100,runs=2048", "jso,H100,graphs=True", "jso,noisy", "auto", "shade-ils"]
WIDE = [
    *(
        f"{name},{rest}"
        for name in ("auto", "shade-ils", "jso", "jso,noisy", "restart", *VARIANTS)
        for rest in ("T4", "H100,float32", "H100,runs=1")
    ),
    "study,H100",
    "auto,constrained",
    "auto,graphs=True,H100",
    "jso,graphs=True,H100",
    "jso,runs=2048,dim=100",
]


@dataclasses.dataclass
class Loop:
    """A compiled loop. The figures for a step are those of its worst one."""

    kernels: int
    waits: float
    host_loops: int
    host_conditionals: int
    graphs: int
    is_one_graph: bool
    callbacks: int
    memory: int
    library_calls: list


@dataclasses.dataclass
class Finding:
    case: str
    rows: float | None
    seconds: float
    loop: Loop | None = None


def parse(case):
    name, *rest = case.split(",")
    settings = {key: ast.literal_eval(value) for key, value in (w.split("=") for w in rest if "=" in w)}
    words = {word for word in rest if "=" not in word}
    if words - WORDS:
        raise ValueError(f"{case} has the unknown word {min(words - WORDS)!r}.")
    return name, words, settings


def card_of(case):
    return "H100" if "H100" in parse(case)[1] else "T4"


def public_call(case):
    name, words, settings = parse(case)
    if name == "fit_many":
        return js.fit_many(SPOTS.model(jnp), SPOTS.x, np.broadcast_to(1.0, (1_000_000, 25)), SPOTS.space)
    dim, functions = settings.pop("dim", 30), settings.pop("functions", 30)
    options = {"runs": settings.pop("runs", 51), "max_evals": settings.pop("max_evals", None)}
    options["plan"] = js.Plan(**settings)
    if name == "study":
        chosen = np.linspace(1, 30, functions, dtype=int).tolist()
        return study.run("jso", "cec2017", functions=chosen, dims=dim, **options)
    if "constrained" in words:
        options["constraints"] = NonlinearConstraint(jnp.linalg.norm, 1, 1)
    if "watched" in words:
        options |= {"target": 0.0, "history": 14}
    dtype, noisy = "float32" if "float32" in words else "float64", "noisy" in words
    return js.minimize(
        objectives.noisy_rastrigin if noisy else objectives.rastrigin,
        objectives.box(dim, dtype),
        js.restart("jso") if name == "restart" else name,
        args=objectives.shift_and_rotation(dim, dtype),
        noisy=noisy,
        **options,
    )


def read(setup, programs):
    memory = [program.compiled.result() for program in programs][-1].memory_analysis()
    schedules = [Schedule.from_dump(program.dump) for program in programs]
    loop = schedules[-1]
    if len(steps := loop.steps) < len(searches_in(setup.search)):
        raise ValueError(
            f"Only {len(steps)} loops evaluate the objective, so some search's step was not found."
        )
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return Loop(
        max(step.kernels for step in steps),
        max(step.waits for step in steps),
        loop.host_loops,
        loop.host_conditionals,
        loop.graphs,
        loop.is_one_graph,
        sum(schedule.callbacks for schedule in schedules),
        held + memory.temp_size_in_bytes,
        loop.library_calls,
    )


def examine(case, dump):
    """A `Finding`, or the text of an error."""
    started = time.perf_counter()
    try:
        only_trace = "traced" in parse(case)[1]
        setup, programs = described.intercept(
            lambda: public_call(case), card_of(case), dump / case, only_trace
        )
        if setup is None:  # a fit's loop has none of a search's figures
            programs[-1].compiled.result()
            return Finding(case, None, time.perf_counter() - started)
        loop = None if only_trace else read(setup, programs)
        return Finding(
            case, rows_per_live_row(setup, programs[-1].bursts), time.perf_counter() - started, loop
        )
    except Exception:
        return traceback.format_exc()


def faults(found):
    (name, words, settings), loop = parse(found.case), found.loop
    # One run of a cheap objective is too little work to pay for compiling stages.
    if "stages" not in settings and settings.get("runs") != 1 and (found.rows or 0) > MOST_ROWS:
        yield f"computes {found.rows:.2f} rows for each live one"
    if loop is None:
        return
    if loop.callbacks:
        yield f"has {loop.callbacks} callbacks or transfers"
    if loop.memory > described.usable_memory(card_of(found.case)):
        yield f"needs {loop.memory / 1e9:.1f} GB, which the card does not have"
    if loop.waits >= 1:
        yield f"waits for the host at every step ({loop.waits:.3g} a step)"
    if settings.get("graphs") and not loop.is_one_graph:
        yield f"is not one graph: it has {loop.graphs}, and {loop.host_loops} loops that the host tests"
    is_plain = words <= {*described.CARDS, "float32"} and settings.keys() <= {"stages"}
    if name in LEAN and is_plain and loop.kernels > MOST_KERNELS:
        yield f"launches {loop.kernels} kernels in a generation"


COLUMNS = {
    "kernels a step": lambda loop: loop.kernels,
    "waits a step": lambda loop: f"{loop.waits:.2g}",
    "memory, MB": lambda loop: f"{loop.memory / 1e6:,.0f}",
}
DETAILS = COLUMNS | {
    "host loops": lambda loop: loop.host_loops,
    "host conditionals": lambda loop: loop.host_conditionals,
    "graphs": lambda loop: loop.graphs,
    "library calls": lambda loop: ", ".join(loop.library_calls),
}


def table(findings, columns):
    rows = [
        [
            f"`{found.case}`",
            f"{found.rows:.2f}" if found.rows else "",
            *(cell(found.loop) if found.loop else "" for cell in columns.values()),
        ]
        for found in findings
    ]
    return timing.markdown(["case", "rows per live row", *columns], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help="by default a selection that covers every algorithm"
    )
    parser.add_argument(
        "--wide", action="store_true", help="every algorithm on both cards, with its default plan"
    )
    parser.add_argument("--dump", type=Path, help="keep XLA's dumps in this new folder")
    parser.add_argument(
        "--write",
        action="store_true",
        help="check the cases of benchmarks/results/README.md, and write their table",
    )
    options = parser.parse_args()
    if options.dump and options.dump.exists():
        parser.error(f"{options.dump} exists, and its old dumps could be read in place of the new ones.")
    cases = list(dict.fromkeys(options.cases + WIDE * options.wide + MANUAL * options.write or DEFAULT))
    findings, failures = [], []
    print(f"JAX {jax.__version__}\n\n{table([], DETAILS)}", flush=True)
    # Processes, since a call is intercepted by patching JAX.
    pool = ProcessPoolExecutor(min(cores(), len(cases)), multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as scratch, pool:
        dumps = [options.dump or Path(scratch)] * len(cases)
        for case, found in zip(cases, pool.map(examine, cases, dumps), strict=True):
            if isinstance(found, str):
                failures.append(f"{case}: {found}")
                continue
            findings.append(found)
            failures += [f"{case}: {fault}" for fault in faults(found)]
            print(table([found], DETAILS).splitlines()[-1], f"{found.seconds:.0f} s", flush=True)
    if options.write:
        text = table([found for found in findings if found.case in MANUAL], COLUMNS)
        timing.write_table("gpu_programs", f"{text}\n\nThe counts are from JAX {jax.__version__}.")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
