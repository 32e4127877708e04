"""Time each function of a suite by itself, in a compiled loop on one CPU core, as `minimize` evaluates it.

    taskset -c 0 python benchmarks/functions.py
    taskset -c 0 python benchmarks/functions.py cec2022 --dim 20 --points 32

Without a suite it stores its figures, and rewrites the table of docs/suites.md. Nothing else may run meanwhile.
"""

import argparse
import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import timing

import jaxshade as js
from jaxshade.problem.host import Host
from jaxshade.suites.sharing import share_program

COORDINATES_A_TIMING = 1_000_000
# Suite, dimension, and points in a batch. A local search evaluates one at a time.
DOCUMENTED = [*(("cec2017", dim, 64) for dim in (10, 30, 50, 100)), ("cec2013lsgo", None, 1)]


def evaluate_repeatedly(problem, batches, turns):
    """The batches alternate, so that the compiler cannot move the evaluation out of the loop."""
    start = jnp.zeros(batches.shape[1])
    return jax.lax.fori_loop(0, turns, lambda i, sums: sums + problem.evaluate_batch(batches[i & 1]), start)


def measure(suite, dim, points):
    """Each function's microseconds a point."""
    problems = share_program(js.suites.load(suite, f, dim) for f in js.suites.get(suite).functions)
    program = jax.jit(evaluate_repeatedly)
    costs = {}
    for problem in problems:
        shape = (2, points, problem.dim)
        batches = np.random.default_rng(0).uniform(problem.bounds.lower, problem.bounds.upper, shape)
        if isinstance(problem, Host):
            turns, call = 1, functools.partial(problem.evaluate_batch, batches[0])
        else:
            turns = max(2, COORDINATES_A_TIMING // (points * max(problem.dim, 10)))
            call = functools.partial(program, problem, batches, turns)
        # The first of these may compile.
        costs[problem.name] = 1e6 * min(timing.seconds(call) for _ in range(4)) / (turns * points)
        print(f"{problem.name:16} {costs[problem.name]:7.2f} µs a point", flush=True)
    print(f"{'mean':16} {statistics.mean(costs.values()):7.2f} µs a point")
    return costs


def document():
    cases = [
        {"suite": suite, "dim": dim, "points": points, "us": measure(suite, dim, points)}
        for suite, dim, points in DOCUMENTED
    ]
    timing.store("functions", "documented", {"cases": cases})
    rows = [
        [
            f"`{case['suite']}`",
            case["dim"] or "its own",
            case["points"],
            f"{statistics.mean(case['us'].values()):.2f}",
        ]
        for case in cases
    ]
    header = ["Suite", "`dim`", "Points in a batch", "Mean µs a point"]
    timing.write_into("suites.md", "functions", timing.markdown(header, rows))
    timing.write_machines("suites.md", "functions")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", nargs="?", choices=js.suites.NAMES)
    parser.add_argument("--dim", type=int, help="of that suite")
    parser.add_argument("--points", type=int, default=64, help="in a batch of that suite")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    if options.suite:
        measure(options.suite, options.dim, options.points)
    else:
        document()


if __name__ == "__main__":
    main()
