"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, read from a folder of their files.

    python benchmarks/nist.py FOLDER

scores SciPy's `least_squares` on them, restarted from random points, with the boxes, runs, budget and target that
score.py gives every entrant. Its finite differences count as evaluations.
"""

import argparse
import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import scipy.optimize
import score_tables
import timing

LEAST_SQUARES = "scipy-least-squares"


def _rational(xp, b, x):
    above = len(b) // 2 + 1
    return xp.polyval(b[:above][::-1], x) / (1 + x * xp.polyval(b[above:][::-1], x))


def _seasons(xp, b, x):
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * xp.cos(2 * np.pi * x / t) + s * xp.sin(2 * np.pi * x / t) for t, c, s in cycles)


def _peaks(xp, b, x):
    return b[0] * xp.exp(-b[1] * x) + sum(b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


_MODELS = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda xp, b, x: sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, time, heat: b[0] - b[1] * time * xp.exp(-b[2] * heat),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}
MODELS = {name: model for names, model in _MODELS.items() for name in names.split()}


class Regression(NamedTuple):
    """Its box reaches from a tenth to ten times the two published starts, with the answer's sign too."""

    name: str
    columns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    certified: float
    stderr: np.ndarray

    @property
    def target(self):
        """Six digits of the certified sum of squares."""
        return self.certified * (1 + 1e-6)

    def residuals(self, xp):
        y, *x = self.columns
        y = np.log(y) if self.name == "Nelson" else y
        return lambda b: MODELS[self.name](xp, b, *x) - y

    def squares(self, xp):
        residuals = self.residuals(xp)
        return lambda b: xp.sum(residuals(b) ** 2)


def load(folder, name):
    text = (Path(folder) / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)", text, re.MULTILINE))
    starts, answer = table[:, :2], table[:, 2]
    edges = np.hstack([starts / 10, starts * 10])
    # Both starts of ENSO's b8 are negative, and its certified value is positive.
    edges = np.hstack([edges, np.abs(edges) * np.sign(answer)[:, None]])
    lower, upper = edges.min(axis=1), edges.max(axis=1)
    assert np.all((lower < answer) & (answer < upper)), f"The box of {name} lacks the certified answer."
    columns = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    certified = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    return Regression(name, columns, lower, upper, certified, table[:, 3])


def is_solved_by_least_squares(fit, budget, seed):
    """With relative differences and tight tolerances, since the defaults suit only parameters near 1."""
    tally, rng = peers.Tally(None, budget, fit.target), np.random.default_rng(seed)
    residuals = fit.residuals(np)

    def counted(b):
        values = residuals(b)
        tally.noted(values @ values, 1)
        return values

    options = {"bounds": (fit.lower, fit.upper), "x_scale": "jac", "diff_step": 1e-8}
    options |= {"ftol": 1e-14, "xtol": 1e-14, "gtol": None}
    with contextlib.suppress(peers.Over), np.errstate(all="ignore"):
        while True:
            # It refuses a start or a Jacobian that is not finite.
            with contextlib.suppress(ValueError):
                scipy.optimize.least_squares(counted, rng.uniform(fit.lower, fit.upper), **options)
    return bool(tally.best <= fit.target)


if __name__ == "__main__":
    from score import RUNS

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="the folder of NIST's files Bennett5.dat to Thurber.dat")
    folder, solved = parser.parse_args().folder, {}
    for fit in (load(folder, name) for name in MODELS):
        runs = (is_solved_by_least_squares(fit, 10_000 * len(fit.lower), seed) for seed in range(RUNS))
        solved[fit.name] = sum(runs)
    timing.store("scores", f"nist||{LEAST_SQUARES}", {"runs": RUNS, "solved": solved})
    print(score_tables.write())
