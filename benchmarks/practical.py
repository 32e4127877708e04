"""The default call of jaxshade beside that of SciPy's differential_evolution, on a dozen practical problems.

A run succeeds if it ends feasible and within 0.1% of the optimum (1e-6 for a fit). Three things are run:

- SciPy's default call, which stops by its tolerance and then polishes;
- jaxshade with the median number of points that those calls tried, for a comparison at equal evaluations;
- jaxshade's default call, which spends 10,000 D evaluations. Its time is that of one run, compilation included.
"""

import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import timing
from practical_problems import problems
from scipy.optimize import differential_evolution

import jaxshade as js

SEEDS = 10
EQUALITY_TOL = 1e-4


def successes(problem, values, feasible):
    allowed = 1e-3 * abs(problem.optimum) or 1e-6
    return int(np.sum(np.asarray(feasible) & (np.asarray(values) <= problem.optimum + allowed)))


def with_scipy(problem):
    results, seconds = [], []
    for seed in range(SEEDS):

        def call(seed=seed):
            results.append(differential_evolution(problem.fun, problem.bounds, seed=seed, **problem.options))

        with warnings.catch_warnings(action="ignore"):
            seconds.append(timing.seconds(call))
    # SciPy leaves infeasible points out of nfev, although it has evaluated their constraints.
    tried = [max(result.nfev, (result.nit + 1) * len(result.population)) for result in results]
    feasible = [result.get("maxcv", 0) <= EQUALITY_TOL for result in results]
    solved = successes(problem, [result.fun for result in results], feasible)
    return {"scipy_solved": solved, "scipy_evals": int(statistics.median(tried)), "scipy_seconds": seconds}


def with_jaxshade(problem, equal_evals):
    def solve(**options):
        return js.minimize(problem.fun, problem.bounds, "jso", **problem.options, **options)

    first = timing.seconds(solve)
    default, equal = solve(runs=SEEDS), solve(runs=SEEDS, max_evals=equal_evals)
    solved = [successes(problem, result.fun, result.success) for result in (default, equal)]
    return {"solved": solved[0], "solved_at_equal_evals": solved[1], "first": first}


def measure():
    jax.config.update("jax_enable_x64", True)
    for (name, in_numpy), in_jax in zip(problems(np).items(), problems(jnp).values(), strict=True):
        theirs = with_scipy(in_numpy)
        timing.store(
            "practical",
            name,
            {"dim": len(in_jax.bounds)} | theirs | with_jaxshade(in_jax, theirs["scipy_evals"]),
        )


def table():
    header = [
        "problem",
        "D",
        "SciPy's evaluations",
        "SciPy solves",
        "jaxshade solves with as many",
        "with its default",
    ]
    header += ["SciPy, s", "jaxshade, first call, s"]
    rows = [
        [
            name,
            found["dim"],
            f"{found['scipy_evals']:,}",
            *(f"{found[key]}/{SEEDS}" for key in ("scipy_solved", "solved_at_equal_evals", "solved")),
            *(f"{value:.2f}" for value in (statistics.median(found["scipy_seconds"]), found["first"])),
        ]
        for name, found in timing.load("practical").items()
    ]
    return timing.markdown(header, rows)


if __name__ == "__main__":
    measure()
    print(table())
