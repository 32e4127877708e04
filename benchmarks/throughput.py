"""Evaluations a second against the number of runs, beside minionpy, SciPy and evosax.

The problem is CEC2017's F5, the shifted and rotated Rastrigin function, at D = 30 in float64. jaxshade and
minionpy run L-SHADE, and the others their plain DE with 450 members. jaxshade and evosax use JAX's device.
minionpy and SciPy have no batch of runs, so theirs go one after another on one core. Both call the C++ function
from Python.
"""

import statistics

import jax
import matplotlib.pyplot as plt
import minionpy
import numpy as np
import scipy.optimize
import timing

import jaxshade as js

DIM, MAX_EVALS, MEMBERS, REPEATS = 30, 45_000, 450, 3


def with_jaxshade(problem, runs):
    return lambda: js.minimize(problem, problem.bounds, "lshade", runs=runs, max_evals=MAX_EVALS)


def with_evosax(problem, runs):
    from evosax.algorithms import DifferentialEvolution

    algorithm = DifferentialEvolution(MEMBERS, np.zeros(DIM))
    settings = algorithm.default_params

    def generation(state, key):
        points, state = algorithm.ask(key, state, settings)
        points = points.clip(-100, 100)
        return algorithm.tell(key, points, problem.evaluate_batch(points), state, settings)[0], None

    def run(key):
        points = jax.random.uniform(key, (MEMBERS, DIM), minval=-100, maxval=100)
        state = algorithm.init(key, points, problem.evaluate_batch(points), settings)
        return jax.lax.scan(generation, state, jax.random.split(key, MAX_EVALS // MEMBERS - 1))[
            0
        ].best_fitness

    batch = jax.jit(jax.vmap(run))
    return lambda: batch(jax.random.split(jax.random.key(0), runs))


def with_minionpy(problem, runs):
    function = minionpy.CEC2017Functions(5, DIM)
    return lambda: (
        minionpy.Minimizer(function, [(-100, 100)] * DIM, algo="LSHADE", maxevals=MAX_EVALS).optimize().fun
    )


def with_scipy(problem, runs):
    function = minionpy.CEC2017Functions(5, DIM)
    options = {
        "maxiter": MAX_EVALS // MEMBERS - 1,
        "tol": 0,
        "polish": False,
        "updating": "deferred",
        "vectorized": True,
    }
    return lambda: (
        scipy.optimize.differential_evolution(
            lambda x: np.asarray(function(x.T)), [(-100, 100)] * DIM, **options
        ).fun
    )


def measure():
    jax.config.update("jax_enable_x64", True)
    problem = js.suites.load("cec2017", 5, dim=DIM)
    on_cpu = jax.default_backend() == "cpu"
    contestants = {
        "jaxshade": (with_jaxshade, (1, 4, 16, 64, 256) if on_cpu else (1, 4, 16, 64, 256, 1024)),
        "evosax": (with_evosax, (1, 4) if on_cpu else (1, 4, 16, 64, 256)),
        "minionpy": (with_minionpy, (1,)),
        "SciPy": (with_scipy, (1,)),
    }
    for name, (prepare, counts) in contestants.items():
        for runs in counts:
            call = prepare(problem, runs)
            first, *later = (timing.seconds(call) for _ in range(1 + REPEATS))
            timing.store(
                "throughput",
                f"{name}, {runs}",
                {"library": name, "runs": runs, "first": first, "later": later},
            )


def rates(found):
    return [found["runs"] * MAX_EVALS / seconds / 1e6 for seconds in found["later"]]


def table():
    rows = [
        [
            found["library"],
            found["runs"],
            f"{found['first']:.2f}",
            f"{statistics.median(found['later']):.2f}",
            timing.spread(rates(found)),
        ]
        for found in timing.load("throughput").values()
    ]
    return timing.markdown(
        ["library", "runs", "first call, s", "later calls, s", "million evaluations a second"], rows
    )


def plot(path):
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    measured = list(timing.load("throughput").values())
    for number, name in enumerate(dict.fromkeys(found["library"] for found in measured)):
        own = [found for found in measured if found["library"] == name]
        runs, (low, middle, high) = (
            [found["runs"] for found in own],
            np.percentile([rates(found) for found in own], [0, 50, 100], axis=1),
        )
        if len(own) == 1:
            axes.axhline(middle[0], color=f"C{number}", linestyle="--", label=f"{name}, one run at a time")
            continue
        axes.errorbar(runs, middle, [middle - low, high - middle], marker="o", color=f"C{number}", label=name)
        if name == "jaxshade":
            first = [found["runs"] * MAX_EVALS / found["first"] / 1e6 for found in own]
            axes.plot(
                runs,
                first,
                ":o",
                color=f"C{number}",
                markerfacecolor="white",
                label="jaxshade, compilation included",
            )
    axes.set(xscale="log", yscale="log", xlabel="runs", ylabel="million evaluations a second")
    axes.set_title(
        f"Rotated Rastrigin, D = {DIM}, {MAX_EVALS:,} evaluations a run, on {jax.default_backend().upper()}",
        fontsize=10,
    )
    axes.legend(fontsize=8, loc="lower right")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    measure()
    print(table())
