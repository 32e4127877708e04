"""Two worker processes against one for a pure Python objective, and how busy `auto` keeps eight.

Each figure of the first comes from a fresh process, in float64, after a small call that compiles.
The workers' start is timed.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import nbclient
import nbformat
import numpy as np
import timing

import jaxshade as js

REPEATS, MAX_EVALS = 1, 10_000

# It has no guard for `__main__`, and its warm-up has one worker, so that no process is started before the clock is.
PURE_PYTHON = """
import json, math, time, jaxshade as js
def fun(x):
    x, total = x.tolist(), 0.0
    for step in range({steps}):
        total += math.sin(x[step % 10] + step) ** 2
    return total
js.minimize(js.host(lambda x: x @ x), [(-5, 5)] * 10, "jso", max_evals={max_evals})
start = time.perf_counter()
result = js.minimize(js.host(fun, workers={workers}), [(-5, 5)] * 10, "jso", max_evals={max_evals})
print(json.dumps([time.perf_counter() - start, float(result.fun)]))
"""

STEPS_IN_A_MILLISECOND = """
import math, timeit
def fun(x, total=0.0):
    for step in range(10_000):
        total += math.sin(x[step % 10] + step) ** 2
print(round(10 / min(timeit.repeat(lambda: fun([0.5] * 10), number=1, repeat=100))))
"""


def in_script(program):
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "script.py")).write_text(program)
        return timing.in_fresh_process(f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')")


def in_notebook(program):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(program)])
    nbclient.NotebookClient(notebook).execute(env=timing.fresh_environment())
    return json.loads("".join(out.text for out in notebook.cells[0].outputs if out.get("name") == "stdout"))


PLACES = {"a script": in_script, "a notebook": in_notebook}


def measure():
    steps = timing.in_fresh_process(STEPS_IN_A_MILLISECOND)
    for place, run in PLACES.items():
        seconds, values = {"one": [], "all": []}, set()
        for name, workers in [("one", 1), ("all", 2)] * REPEATS:
            took, value = run(PURE_PYTHON.format(steps=steps, workers=workers, max_evals=MAX_EVALS))
            seconds[name].append(took)
            values.add(value)
        assert len(values) == 1, "the workers changed the result"
        timing.store("workers", place, seconds)


def table():
    found = timing.load("workers")
    jobs = {
        place: f"{MAX_EVALS:,} calls of 1 ms of pure Python from {place}: `workers=1`, `workers=2`"
        for place in PLACES
    }
    rows = []
    for name, job in jobs.items():
        one, every = found[name]["one"], found[name]["all"]
        rows.append([job, timing.spread(one), timing.spread(every), f"{median(one) / median(every):.2f}"])
    return timing.markdown(["job", "seconds, plain", "seconds, in parallel", "speed-up"], rows)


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


def measure_busy():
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


def write_busy():
    found = {budget: timing.load("workers")[f"{budget} calls"] for budget in BUDGETS}
    rows = [
        [budget, name, f"{figures[name]['seconds']:.1f}", f"{figures[name]['busy']:.1f}"]
        for budget, figures in found.items()
        for name in DURATIONS
    ]
    busy = timing.markdown(["`max_evals`", "a call sleeps for", "seconds", "busy workers, of 8"], rows)
    timing.write_into("costly.md", "busy workers", f"{busy}\n\nMeasured on: {found[BUDGETS[0]]['machine']}.")
    header = [
        text
        for budget, figures in found.items()
        for text in (f"1 worker, {figures['alone']} calls", f"8 workers, {budget} calls")
    ]
    rows = [
        [name, *(f"{error:.2g}" for figures in found.values() for error in figures["errors"][name])]
        for name in FUNCTIONS
    ]
    timing.write_into("costly.md", "same time", timing.markdown(["function", *header], rows))


if __name__ == "__main__":
    if "busy" not in sys.argv:
        measure()
        print(table())
    measure_busy()
    write_busy()
