"""The default calls of SciPy's differential_evolution and of ours, on the same objectives in NumPy.

    python benchmarks/drop_in.py nist practical --nist FOLDER
    python benchmarks/drop_in.py time

Each result is stored as soon as it is known, and is not made again without --again. The tables of the manual and of
benchmarks/results/README.md are then rewritten. Nothing else may run during `time`.

The adaptive search was tuned on BBOB at D = 2 and 5 and on twelve made-up fits, and on none of these problems.
"""

import argparse
import functools
import statistics
import warnings

import loky
import nist
import numpy as np
import practical
import scipy.optimize
import timing

import jaxshade.scipy
from jaxshade.machine import cores

SIDES = {"SciPy": scipy.optimize.differential_evolution, "ours": jaxshade.scipy.differential_evolution}
SEEDS = 10


def _run(side, name, folder, seed):
    """Whether it is solved, and the evaluations."""
    with warnings.catch_warnings(action="ignore"):
        if name in nist.MODELS:
            fit = nist.load(folder, name)
            result = SIDES[side](fit.squares(np), np.column_stack([fit.lower, fit.upper]), rng=seed)
            return bool(result.fun <= fit.target), result.nfev
        problem = practical.problems(np)[name]
        result = SIDES[side](problem.fun, problem.bounds, rng=seed, **problem.options)
    is_feasible = result.get("maxcv", 0) <= practical.EQUALITY_TOL
    return bool(practical.successes(problem, result.fun, is_feasible)), result.nfev


def on_problem(side, name, folder):
    executor = loky.get_reusable_executor(cores(), env={"OMP_NUM_THREADS": "1"})
    solved, evals = zip(*executor.map(functools.partial(_run, side, name, folder), range(SEEDS)), strict=True)
    return {"solved": sum(solved), "evals": int(statistics.median(evals))}


_CALLS = """
import sys, numpy as np, timing
from drop_in import SIDES
from scipy.optimize import rosen
solve, dim, results = SIDES[sys.argv[1]], int(sys.argv[2]), []
seconds = [
    timing.seconds(lambda: results.append(solve(rosen, [(-5, 5)] * dim, rng=seed, maxiter=200))) for seed in range(6)
]
print([seconds[0], sum(seconds[1:]) / sum(result.nfev for result in results[1:])])
"""


def on_time(side, dim):
    """The medians of three fresh processes, with an empty cache."""
    first, each = np.median([timing.in_fresh_process(_CALLS, side, dim) for _ in range(3)], axis=0)
    return {"first": first, "each": each}


def _pairs(stored, part):
    """For each problem that both have run, SciPy's figures and ours."""
    names = dict.fromkeys(key.split("|")[1] for key in stored if key.startswith(part))
    pairs = {name: [stored.get(f"{part}|{name}|{side}") for side in SIDES] for name in names}
    return {name: pair for name, pair in pairs.items() if all(pair)}


def _counts_table(pairs):
    """The problems on which the two solve alike share a row."""

    def row(label, some):
        runs = SEEDS * len(some)
        solved = (f"{sum(pair[side]['solved'] for pair in some)} of {runs}" for side in (0, 1))
        return [
            label,
            *solved,
            f"{statistics.median(ours['evals'] / theirs['evals'] for theirs, ours in some):.2f}",
        ]

    groups = {}
    for name, pair in pairs.items():
        groups.setdefault(tuple(side["solved"] for side in pair), []).append(name)
    rows = [row(", ".join(names), [pairs[name] for name in names]) for _, names in sorted(groups.items())]
    header = ["problems", "SciPy solves", "jaxshade solves", "evaluations, jaxshade / SciPy"]
    return timing.markdown(header, [*rows, row("**all**", list(pairs.values()))])


def _time_table(pairs):
    header = ["D", "first call, s: SciPy", "jaxshade", "later, µs for each evaluation: SciPy", "jaxshade"]
    rows = [
        [dim, *(f"{side['first']:.2f}" for side in pair), *(f"{side['each'] * 1e6:.0f}" for side in pair)]
        for dim, pair in pairs.items()
    ]
    return timing.markdown(header, rows)


def _totals(stored):
    rows = []
    for part, title in (("nist", "NIST's regressions"), ("practical", "practical problems")):
        if pairs := list(_pairs(stored, part).values()):
            shares = (f"{np.mean([pair[side]['solved'] for pair in pairs]) / SEEDS:.0%}" for side in (0, 1))
            ratio = statistics.median(ours["evals"] / theirs["evals"] for theirs, ours in pairs)
            rows.append([title, *shares, f"{ratio:.2f}"])
    return timing.markdown(["runs that succeed", "SciPy", "jaxshade", "evaluations over SciPy's"], rows)


def write():
    stored = timing.load("drop_in")
    texts = {"drop_in": _totals(stored)}
    for part, table in (("nist", _counts_table), ("practical", _counts_table), ("time", _time_table)):
        if pairs := _pairs(stored, part):
            texts[f"drop_in_{part}"] = table(pairs)
    for marker, text in texts.items():
        timing.write_table(marker, text)
    timing.write_machines()
    return "\n\n".join(texts.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="nist, practical or time")
    parser.add_argument("--nist", help="the folder of NIST's files Bennett5.dat to Thurber.dat")
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=SIDES)
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()
    problems = {"nist": nist.MODELS, "practical": practical.problems(np), "time": (1, 2, 5, 10, 30)}
    if unknown := set(options.parts) - problems.keys():
        parser.error(f"there is no part {unknown.pop()}")
    if "nist" in options.parts and not options.nist:
        parser.error("nist needs its files: name their folder with --nist")
    for part in options.parts:
        measure = on_time if part == "time" else functools.partial(on_problem, folder=options.nist)
        for name in problems[part]:
            for side in options.sides:
                if options.again or f"{part}|{name}|{side}" not in timing.load("drop_in"):
                    timing.store("drop_in", f"{part}|{name}|{side}", measure(side, name))
    print(write())
