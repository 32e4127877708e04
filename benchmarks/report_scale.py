"""Time and peak memory of `jaxshade report` on 12 algorithms by 30 functions by 4 dimensions.

The errors are random numbers, written as the competitions' files with all 14 checkpoints. Each report is
a process of its own, so imports count. Needs a system with `os.wait4`.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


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
        return seconds, usage.ru_utime + usage.ru_stime, peak / 1e6, (out / "index.html").stat().st_size / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[51])
    print("| runs | wall, s | CPU, s | peak memory, MB | page, MB |\n| ---: | ---: | ---: | ---: | ---: |")
    for runs in parser.parse_args().runs:
        print("| {} | {:.0f} | {:.0f} | {:.0f} | {:.1f} |".format(runs, *measure(runs)), flush=True)


if __name__ == "__main__":
    main()
