"""Two worker processes against one for a pure Python objective.

Each figure comes from a fresh process, in float64, after a small call that compiles. The workers' start is timed.
"""

import json
import tempfile
from pathlib import Path
from statistics import median

import nbclient
import nbformat
import timing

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


if __name__ == "__main__":
    measure()
    print(table())
