"""Write the README's table from what fitting.py, score.py, nist.py, one_call.py and cec2017.py have stored.

Of the dimensions that are timed, the table shows the one in which jaxshade's lead is smallest, which is 10.
"""

import re

import cec2017
import nist
import one_call
import score_tables
import timing


def _many_fits(name, title):
    """Beside SciPy with the most starts that were tried, so that the two come closest in reliability."""
    if not (own := timing.load("fitting").get(name)):
        return None
    starts, theirs = max(own["scipy"].items(), key=lambda item: int(item[0]))
    cores = re.search(r"\d+ cores?", own["machine"])[0]
    return [
        f"{title}: fits a second on {cores}",
        f"{own['count'] / own['seconds']:,.0f} ({own['right']:.1%} in the best minimum)",
        f"{theirs['rate']:,.0f} ({theirs['right']:.1%}; SciPy, {starts} start{'s' * (starts != '1')})",
    ]


def _nist():
    ours, theirs = (timing.load("scores").get(f"nist||{entrant}") for entrant in ("auto", nist.LEAST_SQUARES))
    if not (ours and theirs):
        return None
    return [
        f"runs that solve NIST's {len(ours['solved'])} regressions from bounds alone, on equal budgets",
        score_tables.share_solved(ours),
        f"{score_tables.share_solved(theirs)} (SciPy's `least_squares`, restarted)",
    ]


def _one_run():
    ours, theirs, _ = next(iter(one_call.stored()["rosenbrock-10"].values()))
    return [
        "a compiled L-SHADE run on Rosenbrock's function, 10 variables, 1 core",
        f"{ours * 1e3:.0f} ms",
        f"{theirs * 1e3:.0f} ms (genoxide, Rust)",
    ]


def _evaluation():
    stored = (found for found in timing.load("cec2017_compiled").values() if found["dim"] == 10)
    ours, theirs = cec2017.microseconds(max(stored, key=lambda found: found["jax"]))
    return [
        "an evaluation in compiled L-SHADE on CEC2017, 10 variables, 1 core",
        f"{ours:.2f} µs",
        f"{theirs:.2f} µs (minionpy, C++)",
    ]


def write():
    fits = _many_fits("peaks", "three peaks that may coincide"), _many_fits("spots", "Gaussian spots")
    rows = filter(None, [*fits, _nist(), _one_run(), _evaluation()])
    timing.write_into("../README.md", "headlines", timing.markdown(["", "jaxshade", "another library"], rows))


if __name__ == "__main__":
    write()
