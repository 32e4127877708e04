"""`fit` and `fit_many` with their defaults, beside SciPy's `least_squares`. Nothing else may run meanwhile.

    taskset -c 0 python benchmarks/fitting.py peaks shoulders ivim spots small coverage nist --nist FOLDER

Each timing is made in a fresh process with no compiled programs on disk. The tables of docs/benchmarks.md and
benchmarks/results/README.md are then rewritten from all that is stored.

The least sum of squares that is known for a data set includes a descent from the true parameters.
The search was tuned on these same models, with other data.
"""

import argparse
import itertools
import resource
import time

import fit_problems
import jax.numpy as jnp
import numpy as np
import timing

import jaxshade as js

#: A fit is right if its sum of squares is within this fraction of the least that any method has found.
CLOSE = 1e-4
STARTS, SETS_FOR_SCIPY = (1, 5, 20), 60
_FRESH = "import fitting, json, sys; print(json.dumps(fitting.timed(sys.argv[1], int(sys.argv[2]))))"
_SMALL = """
import time; started = time.perf_counter()
import jax.numpy as jnp, numpy as np, jaxshade as js
imported, t, times = time.perf_counter() - started, np.linspace(0, 5, 40), []
for seed in range(6):
    y = 3 * np.exp(-1.2 * t) + 0.5 + np.random.default_rng(seed).normal(0, 0.05, 40)
    str(js.fit(lambda t, a, k, c: a * jnp.exp(-k * t) + c, t, y, {"a": (0, 100), "k": (0, 100), "c": (-10, 10)}))
    times.append(time.perf_counter() - started)
print([imported, times[0], float(np.median(np.diff(times)))])
"""


def timed(name, count):
    """In the fresh process. The memory is the growth of its peak, in GB."""
    problem = getattr(fit_problems, name)
    _, ys = problem.data(count)
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    fits = js.fit_many(problem.model(jnp), problem.x, ys, problem.space, progress=False)
    _ = fits.params, fits.stderr
    seconds, memory = (
        time.perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before,
    )
    return {
        "seconds": seconds,
        "memory": memory / 2**20,
        "descents": fits.descents.mean(),
        "chi2": fits.chi2[:10_000].tolist(),
    }


def with_scipy(problem, y, start):
    from scipy.optimize import least_squares

    model = problem.model(np)
    return (
        2 * least_squares(lambda p: model(problem.x, *p) - y, start, bounds=np.transpose(problem.space)).cost
    )


def least_known(problem, count, checked):
    """For the first data sets: the lower of a descent from the true parameters and a search with another seed."""
    truths, ys = (each[:checked] for each in problem.data(count))
    other = js.fit_many(problem.model(jnp), problem.x, ys, problem.space, seed=1, progress=False).chi2
    return np.minimum(other, [with_scipy(problem, y, truth) for y, truth in zip(ys, truths, strict=True)])


def many(name, count, checked, starts, sets_for_scipy):
    """One start of SciPy's is the middle of the box if there is only one, and otherwise random."""
    problem, own = getattr(fit_problems, name), timing.in_fresh_process(_FRESH, name, count)
    ys, random, (lower, upper) = problem.data(count)[1], np.random.default_rng(0), np.transpose(problem.space)
    costs, seconds = np.zeros((2, sets_for_scipy, max(starts)))
    for row, start in np.ndindex(costs.shape):
        point = random.uniform(lower, upper) if max(starts) > 1 else (lower + upper) / 2
        started = time.perf_counter()
        costs[row, start] = with_scipy(problem, ys[row], point)
        seconds[row, start] = time.perf_counter() - started
    chi2, least = np.array(own.pop("chi2")[:checked]), least_known(problem, count, checked)
    least[:sets_for_scipy] = np.minimum(least[:sets_for_scipy], costs.min(axis=1))
    limit = np.minimum(least, chi2) * (1 + CLOSE)
    theirs = {
        n: {
            "right": np.mean(costs[:, :n].min(axis=1) <= limit[:sets_for_scipy]),
            "rate": 1 / seconds[:, :n].sum(axis=1).mean(),
        }
        for n in starts
    }
    return own | {
        "count": count,
        "right": np.mean(chi2 <= limit),
        "checked": [checked, sets_for_scipy],
        "scipy": theirs,
    }


def small():
    return {"seconds": np.median([timing.in_fresh_process(_SMALL) for _ in range(3)], axis=0).tolist()}


def coverage(count=2000):
    """The least and the greatest fraction, over the parameters, of intervals that hold the truth."""
    found = {}
    cases = {
        "no sigma": ("DECAY", None),
        "sigma": ("DECAY", 3),
        "counts": ("COUNTS", None),
        "outliers": ("OUTLIERS", None),
    }
    for case, (name, sigma) in cases.items():
        problem = getattr(fit_problems, name)
        truths, ys = problem.data(count)
        fits = js.fit_many(
            problem.model(jnp), problem.x, ys, problem.space, sigma, problem.loss, progress=False
        )
        for method in ("profile", "bootstrap"):
            limits = fits.interval(0.95, method)
            holds = np.mean((limits[..., 0] <= truths) & (truths <= limits[..., 1]), axis=0)
            found.setdefault(case, {})[method] = [holds.min(), holds.max()]
    return {"count": count, "cases": found}


def on_nist(folder, seeds=3):
    """Lanczos1's certified sum of squares is 1e-25, which float64 holds to about three digits."""
    import nist

    solved, digits = {}, {}
    for name, seed in itertools.product(nist.MODELS, range(seeds)):
        problem = nist.load(folder, name)
        fit = js.least_squares(problem.residuals(jnp), js.Bounds(problem.lower, problem.upper), seed=seed)
        solved[name] = solved.get(name, 0) + bool(fit.chi2 <= problem.target + 1e-26)
        # Components can change places.
        error = np.max(np.abs(np.sort(fit.stderr) / np.sort(problem.stderr) - 1))
        digits[name] = min(digits.get(name, 99), float(np.nan_to_num(-np.log10(error))))
    return {"seeds": seeds, "solved": solved, "digits": digits}


def tables():
    found, rows, other = timing.load("fitting"), [], []
    titles = {
        "peaks": "three peaks that may coincide",
        "shoulders": "three overlapping peaks",
        "waves": "two sine waves",
        "ivim": "IVIM voxels",
        "spots": "Gaussian spots",
    }
    for own, title in ((found[key], title) for key, title in titles.items() if key in found):
        rate, (checked, for_scipy) = own["count"] / own["seconds"], own["checked"]
        rows.append(
            [
                f"{own['count']:,} × {title}",
                f"`fit_many`, {own['seconds']:.1f} s",
                f"{rate:,.0f}",
                f"{own['right']:.1%} of {checked:,}",
            ]
        )
        for starts, theirs in own["scipy"].items():
            name = "SciPy, one start" if starts == "1" else f"SciPy, {starts} starts"
            rows.append(["", name, f"{theirs['rate']:,.1f}", f"{theirs['right']:.1%} of {for_scipy:,}"])
    if "spots" in found:
        other.append(["memory for the million spots, beyond the data", f"{found['spots']['memory']:.2f} GB"])
    if "small" in found:
        imports, first, later = found["small"]["seconds"]
        other.append(
            [
                "a fit of three parameters in a new process",
                f"{first:.1f} s, of which imports take {imports:.1f} s",
            ]
        )
        other.append(["the same model on the next data set", f"{later:.3f} s"])
    if own := found.get("nist"):
        worst = sorted(own["digits"], key=own["digits"].get)[:2]
        solved = sum(count == own["seeds"] for count in own["solved"].values())
        other.append([f"NIST's 27 regressions that each of {own['seeds']} seeds solves", solved])
        other.append(
            [
                "fewest digits of their certified errors",
                ", ".join(f"{own['digits'][n]:.1f} ({n})" for n in worst),
            ]
        )
    for case, methods in found.get("coverage", {}).get("cases", {}).items():
        held = "; ".join(f"{method} {low:.1%} to {high:.1%}" for method, (low, high) in methods.items())
        other.append([f"95% intervals that hold the truth: {case}", held])
    return {
        "fit_many": rows
        and timing.markdown(["data", "fitted by", "fits a second", "in the best minimum"], rows),
        "fit": other and timing.markdown(["measure", "result"], other),
    }


def write():
    texts = tables()
    for marker, text in texts.items():
        timing.write_table(marker, text)
    timing.write_machines()
    return "\n\n".join(filter(None, texts.values()))


if __name__ == "__main__":
    sections = {
        "peaks": lambda: many("PEAKS", 10_000, 2000, STARTS, SETS_FOR_SCIPY),
        "shoulders": lambda: many("SHOULDERS", 10_000, 2000, STARTS, SETS_FOR_SCIPY),
        "waves": lambda: many("WAVES", 2000, 1000, STARTS, SETS_FOR_SCIPY),
        "ivim": lambda: many("IVIM", 2000, 2000, (1,), 2000),
        "spots": lambda: many("SPOTS", 1_000_000, 2000, (1,), 1000),
        "small": small,
        "coverage": coverage,
        "nist": lambda: on_nist(options.nist),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--nist", help="the folder of NIST's files Bennett5.dat to Thurber.dat")
    options = parser.parse_args()
    for section in options.sections:
        timing.store("fitting", section, sections[section]())
    print(write())
