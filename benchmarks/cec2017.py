"""jaxshade beside minionpy's native C++ runner on all 30 functions of CEC2017, in float64, on the same cores.

    python benchmarks/cec2017.py --algorithm lshade --dim 30
    python benchmarks/cec2017.py --algorithm lshade --dim 30 --runs 6 --cores 1
    python benchmarks/cec2017.py --algorithm lshade --dim 10 --cold

jaxshade's time is that of the public call with its defaults, once it is compiled. minionpy's time grows in proportion
to its runs, so it makes one on each core, and times are compared per run. It ends some converged runs early; jaxshade
spends the whole budget. With --cold, jaxshade's time is that of the whole command `jaxshade run --no-cache` for 51
runs, which also ends a run at the competition's error of 1e-8. --cores works on Linux only.

At D = 100 the budget is a twentieth of the competition's, and jaxshade skips the zeros of the rotation matrices, which
the C++ functions multiply.
"""

import argparse
import subprocess
import sys
import tempfile
import time

import jax
import minionpy
import timing

import jaxshade as js
from jaxshade.machine import cores

MINIONPY_NAMES = {"lshade": "LSHADE", "jso": "jSO", "lshade-cnepsin": "LSHADE_cnEpSin", "lsrtde": "LSRTDE"}
FUNCTIONS = range(1, 31)
#: By dimension. The last is below the competition's, to keep the benchmark short.
BUDGETS = {10: 100_000, 30: 300_000, 100: 50_000}

COMPILED = """
import json, os, sys
algorithm, (dim, runs, cores) = sys.argv[1], map(int, sys.argv[2:])
if cores:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
import cec2017
print(json.dumps(cec2017.compiled(algorithm, dim, runs)))
"""


def minionpy_seconds_a_run(algorithm, dim, max_evals):
    name = MINIONPY_NAMES[algorithm.partition(":")[0]]
    options = {"max_evals": max_evals, "nthreads": cores(), "dump_results": False}
    with timing.silenced():
        return timing.seconds(lambda: minionpy.run_benchmark("cec", cores(), dim, name, **options)) / cores()


def wait_for_the_compiler():
    """It works in the background."""
    while True:
        before = time.process_time()
        time.sleep(0.05)
        if time.process_time() - before < 0.005:
            return


def compiled(algorithm, dim, runs):
    def solve(problem, **options):
        return js.minimize(problem, problem.bounds, algorithm, runs=runs, max_evals=BUDGETS[dim], **options)

    def compile_for(problem):
        solve(problem, callback=lambda _: True, callback_every=1)
        wait_for_the_compiler()

    ours = compiling = 0.0
    for function in FUNCTIONS:
        if function == len(FUNCTIONS) // 2:
            # In the middle, since the machine's speed drifts.
            theirs = minionpy_seconds_a_run(algorithm, dim, BUDGETS[dim])
        problem = js.suites.load("cec2017", function, dim=dim)
        compiling += timing.seconds(lambda problem=problem: compile_for(problem))
        ours += timing.seconds(lambda problem=problem: solve(problem))
    figures = {"runs": runs, "cores": cores(), "max_evals": BUDGETS[dim], "compile_seconds": compiling}
    return figures | {"seconds_a_run": ours / runs, "minionpy_seconds_a_run": theirs}


def cold(algorithm, dim, out):
    theirs = minionpy_seconds_a_run(algorithm, dim, 10_000 * dim)
    command = [sys.executable, "-m", "jaxshade", "run", "--no-cache", "--quiet", "--algorithm", algorithm]
    command += ["--dim", str(dim), "--functions", "1-30", "--out", tempfile.mkdtemp(dir=out)]
    ours = timing.seconds(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL).returncode)
    return {"seconds": ours, "minionpy_seconds": 51 * theirs}


def measure(algorithm, dim, runs=51, on_cores=0):
    figures = timing.in_fresh_process(COMPILED, algorithm, dim, runs, on_cores)
    key = f"{algorithm}, D={dim}, {runs} runs, JAX {jax.__version__}"
    timing.store(
        "cec2017_compiled", key, {"algorithm": algorithm, "dim": dim, "jax": jax.__version__} | figures
    )


def measure_cold(algorithm, dim, out=None):
    with tempfile.TemporaryDirectory() as scratch:
        figures = cold(algorithm, dim, out or scratch)
    timing.store("cec2017_cold", f"{algorithm}, D={dim}", {"algorithm": algorithm, "dim": dim} | figures)


def microseconds(found):
    """For one evaluation: ours and minionpy's."""
    sides = found["seconds_a_run"], found["minionpy_seconds_a_run"]
    return [side / len(FUNCTIONS) / found["max_evals"] * 1e6 for side in sides]


def compiled_table():
    """A row for each job, with the times of the newest JAX and a ratio for each version."""
    stored = sorted(timing.load("cec2017_compiled").values(), key=lambda found: found["jax"], reverse=True)
    versions, jobs = dict.fromkeys(found["jax"] for found in stored), {}
    for found in stored:
        jobs.setdefault((found["algorithm"], found["dim"], found["runs"]), {})[found["jax"]] = found
    rows = []
    for (algorithm, dim, runs), by_version in sorted(jobs.items()):
        times = {version: microseconds(found) for version, found in by_version.items()}
        ratios = {version: f"{ours / theirs:.2g}" for version, (ours, theirs) in times.items()}
        newest = (f"{each:.2f}" for each in next(iter(times.values())))
        rows.append([f"`{algorithm}`, D={dim}, {runs} runs", *newest, *(ratios.get(v, "") for v in versions)])
    header = ["job", "µs", "minionpy's µs", *(f"ratio on JAX {version}" for version in versions)]
    return timing.markdown(header, rows)


def cold_table():
    rows = [
        [f"`{found['algorithm']}`", found["dim"], f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2g}"]
        for found in timing.load("cec2017_cold").values()
        for ours, theirs in [(found["seconds"], found["minionpy_seconds"])]
    ]
    return timing.markdown(
        ["algorithm", "D", "jaxshade, s", "minionpy, s (scaled to 51 runs)", "ratio"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--algorithm", default="lshade", help=f"one of {', '.join(MINIONPY_NAMES)}")
    parser.add_argument("--dim", type=int, default=30, choices=BUDGETS)
    parser.add_argument("--runs", type=int, default=51)
    parser.add_argument("--cores", type=int, default=0, help="by default, all")
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--out", help="with --cold, an existing folder in which to keep the study")
    options = parser.parse_args()
    if options.cold:
        measure_cold(options.algorithm, options.dim, options.out)
    else:
        measure(options.algorithm, options.dim, options.runs, options.cores)
    print(cold_table() if options.cold else compiled_table())
