"""How busy `auto` keeps eight workers, and how much further they get than one worker in the same time.

    python benchmarks/workers.py

The objective sleeps, so eight workers need no eight cores.
"""

import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import timing

import jaxshade as js

BOX, WORKERS, BUDGETS = [(-5, 5)] * 5, 8, (200, 800)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
#: From a uniform draw to a call's seconds.
DURATIONS = {"0.2 s": lambda draw: 0.2, "0.04 to 0.4 s": lambda draw: 0.04 + 0.36 * draw}


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def turned(x):
    return (x - [1, -2, 0.5, 2, -1]) @ ROTATION


FUNCTIONS = {
    "Rosenbrock": rosenbrock,
    "an ellipsoid with a ripple of 2%": lambda x: (
        np.logspace(0, 3, 5) @ turned(x) ** 2 * (1 + 0.02 * np.sin(1e4 * x.sum()))
    ),
    "a sum of absolute values": lambda x: np.abs(turned(x)).sum(),
    "Rastrigin": lambda x: np.sum(turned(x) ** 2 + 10 - 10 * np.cos(2 * np.pi * turned(x))),
}


def sleeping(x, duration, path):
    start = time.time()
    time.sleep(duration(np.random.default_rng().random()))
    with open(path, "a") as file:
        print(start, time.time(), file=file)
    return rosenbrock(x)


def measure():
    """From the start of the first call to the end of the last, with those that look for races."""
    js.minimize(js.host(rosenbrock, workers=WORKERS), BOX, max_evals=BUDGETS[0])
    for budget in BUDGETS:
        figures = {}
        for name, duration in DURATIONS.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "times")
                js.minimize(js.host(sleeping, workers=WORKERS), BOX, args=(duration, path), max_evals=budget)
                starts, ends = np.loadtxt(path).T
            seconds = ends.max() - starts.min()
            figures[name] = {"seconds": seconds, "busy": np.sum(ends - starts) / seconds}
        # One worker makes as many calls as fit into that time. No value depends on how long a call takes.
        alone = round(figures["0.2 s"]["seconds"] / 0.2)
        errors = {
            name: [
                median(
                    float(
                        js.minimize(
                            js.host(fun), BOX, js.auto(batch_size=size), max_evals=evals, seed=seed
                        ).fun
                    )
                    for seed in range(11)
                )
                for size, evals in ((1, alone), (WORKERS, budget))
            ]
            for name, fun in FUNCTIONS.items()
        }
        timing.store("workers", f"{budget} calls", figures | {"alone": alone, "errors": errors})


def write():
    found = {budget: timing.load("workers")[f"{budget} calls"] for budget in BUDGETS}
    rows = [
        [budget, name, f"{figures[name]['seconds']:.1f}", f"{figures[name]['busy']:.1f}"]
        for budget, figures in found.items()
        for name in DURATIONS
    ]
    busy = timing.markdown(["`max_evals`", "a call sleeps for", "seconds", "busy workers, of 8"], rows)
    timing.write_table("busy workers", busy)
    header = [
        text
        for budget, figures in found.items()
        for text in (f"1 worker, {figures['alone']} calls", f"8 workers, {budget} calls")
    ]
    rows = [
        [name, *(f"{error:.2g}" for figures in found.values() for error in figures["errors"][name])]
        for name in FUNCTIONS
    ]
    timing.write_table("same time", timing.markdown(["function", *header], rows))
    timing.write_machines()


if __name__ == "__main__":
    measure()
    write()
