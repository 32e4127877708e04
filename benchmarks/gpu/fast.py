"""The cases that are timed. Each compiles beside other processes, and then has the machine to itself."""

import contextlib
import dataclasses
import functools
import statistics
import time

import fit_problems
import jax
import jax.numpy as jnp
import numpy as np
import plain_de as peer
import timing
from call import Call, digest, require
from right import run_study
from worker import wait_for_turn

import jaxshade as js
from jaxshade.machine import cores
from jaxshade.ops.devices import Form, in_form
from jaxshade.runtime.plan import device_memory

# A slower call is stopped, and its rate so far is reported.
LONGEST_CALL = 6.0
_MOST_CALLS, _ENOUGH_SECONDS = 4, 2.0


class _Stopped(Exception):
    pass


def _timed(search, evaluations):
    """The figures of `search(progress=)`, which plans so many evaluations, and what its whole calls returned."""

    def stop_after(limit):
        def progress(fraction):
            if 0 < fraction < 1 and time.monotonic() > limit:
                raise _Stopped(fraction)

        return progress

    started = time.monotonic()
    with contextlib.suppress(_Stopped):
        search(progress=stop_after(0))
    compiling, seconds, outcomes = wait_for_turn(started), [], []
    while len(seconds) < _MOST_CALLS and sum(seconds) < _ENOUGH_SECONDS:
        started = time.monotonic()
        try:
            outcomes.append(search(progress=stop_after(started + LONGEST_CALL)))
        except _Stopped as stopped:
            (share,), took = stopped.args, time.monotonic() - started
            return {"share": share, "seconds": took, "evaluations": share * evaluations}, []
        seconds.append(time.monotonic() - started)
    return {
        "first": compiling + seconds[0],
        "seconds": statistics.median(seconds[1:] or seconds),
        "calls": seconds,
    }, outcomes


def minimize(**settings):
    call = Call(**settings)
    figures, results = _timed(call, call.runs * call.budget)
    if not results:
        return figures
    call.check(result := results[0])
    return figures | {
        "evaluations": int(np.sum(result.nfev, dtype=np.int64)),
        "median": float(np.median(result.fun)),
        "bits": sorted(set(map(digest, results))),
        "plan": dataclasses.asdict(result.plan),
    }


def plain_de(**settings):
    call = Call(**settings)
    figures, outcomes = _timed(peer.searcher(call), call.runs * call.budget)
    for values, evaluations in outcomes[:1]:
        figures |= {"evaluations": evaluations, "median": float(np.median(values))}
    return figures


def whole_study(**settings):
    """A study cannot be stopped, so its first call is made whole, beside the other processes."""
    started = time.monotonic()
    run_study(**settings)
    first = wait_for_turn(started)
    started = time.monotonic()
    results = run_study(**settings)
    seconds = time.monotonic() - started
    evaluations = sum(int(cell.nfev.sum(dtype=np.int64)) for cell in results)
    return {"first": first, "seconds": seconds, "evaluations": evaluations}


def many_fits(problem, count, plan):
    """A fit is right if it is at least as good as the true parameters."""
    simulated = getattr(fit_problems, problem)
    truths, ys = simulated.data(count)
    with in_form(Form.GPU) if plan.get("kind") == "gpu" else contextlib.nullcontext():
        call = functools.partial(js.fit_many, simulated.model(jnp), simulated.x, ys, simulated.space)
        figures, results = _timed(call, count)
    for fits in results[:1]:
        true_chi2 = np.sum((simulated.model(np)(simulated.x, *truths.T[..., None]) - ys) ** 2, axis=1)
        figures |= {"evaluations": count, "right": float(np.mean(fits.chi2 <= true_chi2))}
        require(figures["right"] > 0.99, f"only {figures['right']:.1%} of the fits are right")
    return figures


def machine():
    """What the device is, and how many bytes it reads and writes in a second."""
    device = jax.devices()[0]
    # Larger than any cache. A CPU's figure is never published.
    array = jnp.zeros(1 << (20 if device.platform == "cpu" else 27))
    add = jax.jit(lambda array: array + 1)

    def ten_passes():
        result = array
        for _ in range(10):
            result = add(result)
        return result

    return {
        "platform": device.platform,
        "card": device.device_kind,
        "cards": jax.local_device_count(),
        "description": timing.machine(),
        "cores": cores(),
        "memory": device_memory(),
        "bandwidth": 20 * array.nbytes / min(timing.seconds(ten_passes) for _ in range(3)),
    }
