"""SHADE-ILS on CEC2013 LSGO: its speed against the organizers' C++, its memory, and what autodiff gains.

    taskset -c 0 python benchmarks/lsgo.py speed
    python benchmarks/lsgo.py memory
    taskset -c 0 python benchmarks/lsgo.py gradients

Each part takes a few minutes, and writes its figures to benchmarks/results/. Times are CPU times. `speed` needs
the organizers' package:

    pip install cython setuptools wheel && pip install --no-build-isolation cec2013lsgo
"""

import argparse
import dataclasses
import json
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxshade as js

# A fixed plan, so that a short first call compiles the program that the timed call uses.
ONE_CORE = js.Plan(kind="cpu", threads=1, quick_compile=False)
WARM_UP_EVALS = 400
CPP_EVALS = 2000


def cpu_seconds(call):
    begin = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - begin


def speed(problems, options):
    """Microseconds for a whole evaluation of ours, and for the C++ function alone, before and after it."""
    from cec2013lsgo.cec2013 import Benchmark

    def measure(number, problem):
        theirs = Benchmark().get_function(number)
        # The C++ wrapper takes 1,000 numbers even where the function reads 905.
        points = np.random.default_rng(0).uniform(-1, 1, (CPP_EVALS, 1000)) * problem.bounds.upper[0]
        np.testing.assert_allclose(theirs(points[0]), problem(points[0, : problem.dim]), rtol=1e-9)

        def cpp():
            return cpu_seconds(lambda: sum(theirs(x) for x in points)) / CPP_EVALS

        def ours(evals):
            return cpu_seconds(
                lambda: js.minimize(problem, problem.bounds, "shade-ils", max_evals=evals, plan=ONE_CORE)
            )

        compiling = ours(WARM_UP_EVALS)
        before, whole, after = cpp(), ours(options.max_evals) / options.max_evals, cpp()
        return {"ours_us": 1e6 * whole, "cpp_us": 1e6 * (before + after) / 2, "compile_s": compiling}

    rows = {number: shown(number, measure(number, problem)) for number, problem in problems.items()}
    means = {
        name: np.mean([row[name] for row in rows.values()]) for name in ("ours_us", "cpp_us", "compile_s")
    }
    return {
        "ratio": means["ours_us"] / means["cpp_us"],
        **means,
        "max_evals": options.max_evals,
        "functions": rows,
    }


def memory(problems, options):
    """The process's peak after 25 runs by the CPU's plan, and then in one batch as on a GPU."""
    (number, problem), peaks = next(iter(problems.items())), {}
    # Short stages, so that a small budget visits every one of them with both local searches.
    recipe = js.shade_ils(long_evals=2000, evolution_evals=1000, short_evals=2000)
    for plan in ("cpu", "gpu"):
        jax.block_until_ready(
            js.minimize(problem, problem.bounds, recipe, max_evals=12_000, runs=25, plan=plan)
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        peaks[f"peak_gb_{plan}_plan"] = peak / 1e9
    return {"function": number, "runs": 25, **peaks}


@dataclasses.dataclass
class Course:
    """One run's best value against CPU time and charged evaluations."""

    seconds: list = dataclasses.field(default_factory=list)
    evals: list = dataclasses.field(default_factory=list)
    values: list = dataclasses.field(default_factory=list)

    def best_within(self, spent, limit):
        return min(value for amount, value in zip(spent, self.values, strict=True) if amount <= limit)


def follow(problem, gradient, seed, evals, seconds):
    """Run until both `evals` and `seconds` are spent."""
    course, begin = Course(), time.process_time()

    def note(result):
        course.seconds.append(time.process_time() - begin)
        course.evals.append(int(result.nfev))
        course.values.append(float(result.fun))
        return course.evals[-1] >= evals and course.seconds[-1] >= seconds

    result = js.minimize(
        problem,
        problem.bounds,
        js.shade_ils(gradient=gradient),
        seed=seed,
        history=[evals],
        callback=note,
        callback_every=2000,
        plan=ONE_CORE,
    )
    return course, float(result.history.fun[0])


def gradients(problems, options):
    """Median errors by finite differences, and by autodiff at the same charged budget and in the same time."""

    def measure(problem, seed):
        differences, error = follow(problem, "finite-differences", seed, options.max_evals, 0)
        seconds = differences.seconds[-1]
        autodiff, at_equal_budget = follow(problem, "autodiff", seed, options.max_evals, seconds)
        return {
            "differences": error,
            "autodiff_equal_budget": at_equal_budget,
            "autodiff_equal_time": autodiff.best_within(autodiff.seconds, seconds),
            "differences_s": seconds,
            "autodiff_s": np.interp(options.max_evals, autodiff.evals, autodiff.seconds),
        }

    rows = {}
    for number, problem in problems.items():
        for gradient in ("finite-differences", "autodiff"):
            follow(problem, gradient, 0, WARM_UP_EVALS, 0)
        runs = [measure(problem, seed) for seed in range(options.runs)]
        rows[number] = shown(number, {name: np.median([run[name] for run in runs]) for name in runs[0]})
    return {"max_evals": options.max_evals, "runs": options.runs, "functions": rows}


def shown(number, row):
    print(f"F{number:<3}", *(f"{name} {value:<9.3g}" for name, value in row.items()), flush=True)
    return row


# For `gradients`, one function of each of the suite's five classes, and a multimodal one.
PARTS = {
    "speed": (speed, range(1, 16)),
    "memory": (memory, [8]),
    "gradients": (gradients, [1, 4, 5, 11, 12, 15]),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--functions", type=int, nargs="+")
    parser.add_argument("--max-evals", type=int, default=120_000)
    parser.add_argument("--runs", type=int, default=3, help="for gradients")
    parser.add_argument("--data-dir")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measure, numbers = PARTS[options.part]
    problems = {
        n: js.suites.load("cec2013lsgo", n, data_dir=options.data_dir) for n in options.functions or numbers
    }
    figures = measure(problems, options) | {"jax": jax.__version__}
    print({name: value for name, value in figures.items() if name != "functions"})
    path = Path(__file__).parent / "results" / f"lsgo_{options.part}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
