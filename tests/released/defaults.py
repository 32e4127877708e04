"""Stored work that relied on a release's defaults: float32, an absolute `equality_tol`, and the algorithm.

Its functions must stay as they are. To make the samples of a release, run `python defaults.py RELEASE` with it, on
Python 3.11. Float64 stays off, as it is for most users.
"""

import shutil
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade import study

HERE = Path(__file__).parent
# Float32 has no number for 0.7, and the nearest lies outside.
BOX = [(0.7, 3), (-5, 5)]
TIMES = np.linspace(0, 1, 5)


def misfit(p, data, name):
    return jnp.sum((p[0] * data["t"] + p[1] - data[name]) ** 2)


def host_misfit(p, data, name):
    return np.sum((p[0] * data["t"] + p[1] - data[name]) ** 2)


def product(p):
    return 100 * p[0] * p[1]


DATA = {"t": TIMES, "y": 2 * TIMES + 1}, "y"
LIMITS = [LinearConstraint([[1, 1]], 2, 2), NonlinearConstraint(product, -np.inf, 50)]
CALLS = {
    "plain": {"fun": misfit, "runs": 2},
    "on-the-host": {"fun": js.host(host_misfit), "target": -0.1},
    "equality": {"fun": misfit, "constraints": LIMITS},
    "equality-on-the-host": {"fun": js.host(host_misfit), "constraints": LIMITS},
}


def solve(name, **options):
    return js.minimize(
        **{"bounds": BOX, "args": DATA, "max_evals": 1500, "history": 6} | CALLS[name] | options
    )


def run_study(folder, algorithms=("jso",)):
    problems = [
        study.Problem("plain", misfit, BOX, args=DATA),
        study.Problem("equality", misfit, BOX, args=DATA, options={"constraints": LIMITS}),
    ]
    return study.run(list(algorithms), problems, runs=2, max_evals=1500, out=folder)


if __name__ == "__main__":
    folder = HERE / f"defaults-{sys.argv[1]}"
    for name in CALLS:
        stop = {"callback": lambda result: result.nfev.min() >= 300, "callback_every": 1}
        solve(name, checkpoint=folder / f"{name}.npz", **stop)
    run_study(folder / "study")
    shutil.rmtree(folder / "study" / "locks")
