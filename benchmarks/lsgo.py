"""SHADE-ILS on CEC2013 LSGO: its speed against the organizers' C++, its memory, and what autodiff gains.

    taskset -c 0 python benchmarks/lsgo.py speed
    taskset -c 0 python benchmarks/lsgo.py memory
    taskset -c 0 python benchmarks/lsgo.py gradients

Each part stores its figures and rewrites its table of docs/shade-ils.md, unless --functions or --max-evals asks for
another case. Nothing else may run during `speed` and `gradients`. `speed` needs the organizers' package:

    pip install cython 'setuptools<80' wheel && pip install --no-build-isolation cec2013lsgo
"""

import argparse
import dataclasses
import resource
import sys
import time

import jax
import numpy as np
import timing

import jaxshade as js

# A fixed plan, so that a short first call compiles the program that the timed call uses.
ONE_CORE = js.Plan(kind="cpu", threads=1, fused=True)
WARM_UP_EVALS = 400
CPP_EVALS = 2000
MAX_EVALS = 120_000  # the competition's first milestone
GRADIENT_RUNS = 3
MEMORY_RUNS = 25


def speed(problems, max_evals):
    """Microseconds for a whole evaluation of ours, and for the C++ function alone, before and after it."""
    from cec2013lsgo.cec2013 import Benchmark

    def measure(number, problem):
        theirs = Benchmark().get_function(number)
        # The C++ wrapper takes 1,000 numbers even where the function reads 905.
        points = np.random.default_rng(0).uniform(-1, 1, (CPP_EVALS, 1000)) * problem.bounds.upper[0]
        np.testing.assert_allclose(theirs(points[0]), problem(points[0, : problem.dim]), rtol=1e-9)

        def cpp():
            return timing.seconds(lambda: sum(theirs(x) for x in points)) / CPP_EVALS

        def ours(evals):
            return timing.seconds(
                lambda: js.minimize(problem, problem.bounds, "shade-ils", max_evals=evals, plan=ONE_CORE)
            )

        compiling = ours(WARM_UP_EVALS)
        before, whole, after = cpp(), ours(max_evals) / max_evals, cpp()
        return {"ours_us": 1e6 * whole, "cpp_us": 1e6 * (before + after) / 2, "compile_s": compiling}

    return {number: shown(number, measure(number, problem)) for number, problem in problems.items()}


def speed_table(rows):
    def line(label, row):
        ours, cpp = row["ours_us"], row["cpp_us"]
        return [label, f"{ours:.1f}", f"{cpp:.1f}", f"{ours / cpp:.2f}", f"{row['compile_s']:.0f}"]

    worst = max(rows, key=lambda number: rows[number]["ours_us"] / rows[number]["cpp_us"])
    means = {name: np.mean([row[name] for row in rows.values()]) for name in rows[worst]}
    header = [
        "functions",
        "algorithm and function, µs",
        "the C++ function alone, µs",
        "ratio",
        "compiling, s",
    ]
    return timing.markdown(
        header, [line(f"mean of all {len(rows)}", means), line(f"F{worst}, the worst ratio", rows[worst])]
    )


def memory(problems, max_evals):
    """The process's peak on the first function: by the CPU's plan, and then with all runs in one batch."""
    (number, problem), peaks = next(iter(problems.items())), {}
    # Short phases, so that a tenth of the budget visits every one of them with both local searches.
    recipe = js.shade_ils(long_evals=2000, evolution_evals=1000, short_evals=2000)
    for plan in ("cpu", "gpu"):
        jax.block_until_ready(
            js.minimize(
                problem, problem.bounds, recipe, max_evals=max_evals // 10, runs=MEMORY_RUNS, plan=plan
            )
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        peaks[f"{plan}_plan_gb"] = peak / 1e9
    return {number: shown(number, peaks)}


def memory_table(rows):
    return timing.markdown(
        ["peak memory of", "one run at a time, GB", "all in one batch, GB"],
        [
            [f"{MEMORY_RUNS} runs of F{number}", f"{row['cpu_plan_gb']:.2f}", f"{row['gpu_plan_gb']:.2f}"]
            for number, row in rows.items()
        ],
    )


@dataclasses.dataclass
class Course:
    """One run's best value against time and charged evaluations."""

    seconds: list = dataclasses.field(default_factory=list)
    evals: list = dataclasses.field(default_factory=list)
    values: list = dataclasses.field(default_factory=list)

    def best_within(self, spent, limit):
        reached = (value for amount, value in zip(spent, self.values, strict=True) if amount <= limit)
        return min(reached, default=np.inf)


def follow(problem, gradient, seed, evals, seconds):
    """Run until both `evals` and `seconds` are spent."""
    course, begin = Course(), time.perf_counter()

    def note(result):
        course.seconds.append(time.perf_counter() - begin)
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


def gradients(problems, max_evals):
    """Median errors by finite differences, and by autodiff at the same charged budget and in the same time."""

    def measure(problem, seed):
        differences, error = follow(problem, "finite-differences", seed, max_evals, 0)
        seconds = differences.seconds[-1]
        autodiff, at_equal_budget = follow(problem, "autodiff", seed, max_evals, seconds)
        return {
            "differences": error,
            "autodiff_equal_budget": at_equal_budget,
            "autodiff_equal_time": autodiff.best_within(autodiff.seconds, seconds),
            "differences_s": seconds,
            "autodiff_s": np.interp(max_evals, autodiff.evals, autodiff.seconds),
        }

    rows = {}
    for number, problem in problems.items():
        for gradient in ("finite-differences", "autodiff"):
            follow(problem, gradient, 0, WARM_UP_EVALS, 0)
        runs = [measure(problem, seed) for seed in range(GRADIENT_RUNS)]
        rows[number] = shown(number, {name: np.median([run[name] for run in runs]) for name in runs[0]})
    return rows


def gradients_table(rows):
    errors = {
        "differences": "differences",
        "autodiff_equal_budget": "autodiff, equal budget",
        "autodiff_equal_time": "autodiff, equal time",
    }
    times = {"differences_s": "seconds, differences", "autodiff_s": "seconds, autodiff at equal budget"}
    return timing.markdown(
        ["function", *errors.values(), *times.values()],
        [
            [f"F{number}", *(f"{row[name]:.1e}" for name in errors), *(f"{row[name]:.1f}" for name in times)]
            for number, row in rows.items()
        ],
    )


def shown(number, row):
    print(f"F{number:<3}", *(f"{name} {value:<9.3g}" for name, value in row.items()), flush=True)
    return row


# For `gradients`, one function of each of the suite's classes. F5 is multimodal.
PARTS = {
    "speed": (speed, speed_table, range(1, 16)),
    "memory": (memory, memory_table, [8]),
    "gradients": (gradients, gradients_table, [1, 5, 12, 15]),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--functions", type=int, nargs="+")
    parser.add_argument("--max-evals", type=int, default=MAX_EVALS)
    parser.add_argument("--data-dir")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measure, table, numbers = PARTS[options.part]
    problems = {
        n: js.suites.load("cec2013lsgo", n, data_dir=options.data_dir) for n in options.functions or numbers
    }
    rows = measure(problems, options.max_evals)
    print(table(rows))
    if options.functions is None and options.max_evals == MAX_EVALS:
        timing.store("lsgo", options.part, {"functions": rows})
        timing.write_into("shade-ils.md", f"lsgo_{options.part}", table(rows))
        timing.write_machines("shade-ils.md", "lsgo")


if __name__ == "__main__":
    main()
