"""The cases that ask whether answers are right. Each returns what it saw, or raises `Wrong`."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import objectives
from call import Call, digest, require

import jaxshade as js
from jaxshade import study
from jaxshade.runtime.plan import device_memory

_RANDOM_POINTS = 1000


def algorithm(**settings):
    """`fun` must be NumPy's value at `x`. A search that stands still would pass that, but not beat random points."""
    call = Call(**settings)
    result = call()
    gap, median = call.check(result), np.median(result.fun)
    points = np.random.default_rng(0).uniform(-objectives.BOUND, objectives.BOUND, (_RANDOM_POINTS, call.dim))
    guess = call.in_numpy(points).min()
    require(median < guess / 2, f"the median value is {median:.3g}, and random points reach {guess:.3g}")
    return {"note": f"`fun` is within {gap:.0e} of NumPy's value, and its median is {median:.3g}"}


def run_study(dim, runs, plan, functions=None, max_evals=None):
    results = study.run(
        "jso", "cec2017", functions=functions, dims=dim, runs=runs, max_evals=max_evals, plan=js.Plan(**plan)
    )
    require(not results.failures, f"some functions failed: {results.failures}")
    return results


def published_table(**settings):
    """A whole table must be reproduced, and a part of one must agree in every function."""
    (verdict,) = (each for each in study.check(run_study(**settings)) if "Brest" in each.reference)
    require(verdict.reproduced or (verdict.judged and not verdict.differing), str(verdict))
    return {"note": str(verdict)}


def larger_than_memory(least_bytes, **settings):
    """The process has been given little memory. All runs together need `least_bytes` at the least."""
    call, limit = Call(**settings), device_memory()
    require(limit < least_bytes, f"the limit on memory was not applied: it is {limit / 1e9:.3g} GB")
    result = call()
    call.check(result)
    require(np.min(result.nfev) == call.budget, "some runs ended early")
    return {
        "note": f"a job of over {least_bytes / 1e9:.2g} GB ran in {limit / 1e9:.2g} GB, "
        f"planned as {result.plan.chunk_size:,} runs and {result.plan.block_size:,} points at a time"
    }


def killed_and_resumed(**settings):
    """Three processes: one is killed, one resumes with the first one's cache, and this one compiles by itself."""
    with tempfile.TemporaryDirectory() as folder:

        def start(role):
            command = [sys.executable, __file__, role, f"{folder}/checkpoint.npz", json.dumps(settings)]
            cache = {"JAXSHADE_CACHE": "1", "XDG_CACHE_HOME": folder}
            return subprocess.Popen(command, env=os.environ | cache, stdout=subprocess.PIPE)

        with start("killed") as killed:
            unbroken = digest(Call(**settings)())
        require(
            killed.returncode == -signal.SIGKILL, f"the process to be killed ended with {killed.returncode}"
        )
        require(any(Path(folder).glob("jaxshade/executables/*")), "no compiled program was kept on disk")
        with start("resumed") as resumed:
            answer = resumed.stdout.read()
        require(resumed.returncode == 0, f"the resuming process ended with {resumed.returncode}")
    began, bits = json.loads(answer.splitlines()[-1])
    require(0 < began < 1, f"the resumed run began at {began:.0%} of its budget")
    require(bits == unbroken, "the resumed run ends with other bits than an unbroken one")
    return {"note": f"killed at {began:.0%} of its budget, it ends with the bits of an unbroken run"}


def _be_killed(call, path):
    saved_before = []

    def die_after_a_save(fraction):
        if saved_before and path.stat().st_mtime_ns != saved_before[0]:
            os.kill(os.getpid(), signal.SIGKILL)
        if fraction > 0.2:
            saved_before.append(path.stat().st_mtime_ns)
            # Saving may take only a small share of the time, so it is not due at once.
            time.sleep(2)

    # Under a time limit, runs pause for the progress function, however fast the device is.
    call(checkpoint=path, checkpoint_seconds=0, progress=die_after_a_save, max_seconds=3600)


def _resume(call, path):
    fractions = []
    result = call(checkpoint=path, progress=fractions.append)
    print(json.dumps([fractions[0], digest(result)]))


if __name__ == "__main__":
    role, path, settings = sys.argv[1:]
    {"killed": _be_killed, "resumed": _resume}[role](Call(**json.loads(settings)), Path(path))
