"""Time and peak memory of `jaxshade report` on 12 algorithms by 30 functions by 4 dimensions.

The errors are random numbers, written as the competitions' files with all 14 checkpoints. The report is
a process of its own, so imports count. Writes its table into docs/studies.md. Needs a system with `os.wait4`.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import timing

RUNS = 51


def write_results(folder, runs):
    rng = np.random.default_rng(0)
    folder.mkdir()
    for algorithm, function, dim in itertools.product(range(12), range(1, 31), (10, 30, 50, 100)):
        decay = rng.exponential(0.1 + function % 5 / 3 + algorithm / 100, (14, runs)).cumsum(axis=0)
        np.savetxt(folder / f"algorithm-{algorithm}_{function}_{dim}.txt", dim * 1e3 * np.exp(-decay), "%.8e")


def measure(runs):
    with tempfile.TemporaryDirectory() as scratch:
        source, out = Path(scratch, "cec2017"), Path(scratch, "report")
        write_results(source, runs)
        start = time.perf_counter()
        command = [sys.executable, "-m", "jaxshade", "report", source, "--out", out]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit("The report failed.")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return {
            "wall, s": seconds,
            "CPU, s": usage.ru_utime + usage.ru_stime,
            "peak memory, MB": peak / 1e6,
            "page, MB": (out / "index.html").stat().st_size / 1e6,
        }


def main():
    figures = measure(RUNS)
    timing.store("report_scale", f"{RUNS} runs", figures)
    table = timing.markdown(["runs", *figures], [[RUNS, *(f"{figure:.0f}" for figure in figures.values())]])
    timing.write_into("studies.md", "report-scale", f"{table}\n\nMeasured on: {timing.machine()}.")
    print(table)


if __name__ == "__main__":
    main()
