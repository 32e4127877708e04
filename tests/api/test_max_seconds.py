"""The time limit, on a clock that the tests move."""

import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js
from jaxshade.api import watch
from jaxshade.problem import arguments

BOUNDS = [(-5, 5)] * 3
IN_TURNS = {
    "algorithm": "jso",
    "runs": 6,
    "max_evals": 20_000,
    "plan": js.Plan(chunk_size=2, threads=1, fused=True),
}


def bumpy(x):
    return jnp.sum(x**2 - jnp.cos(7 * x))


@pytest.fixture
def clock(monkeypatch):
    fake = types.SimpleNamespace(now=time.monotonic())
    fake.monotonic = lambda: fake.now
    for module in (watch, arguments):
        monkeypatch.setattr(module, "time", fake)
    return fake


def late_from(share, clock):
    def progress(done):
        clock.now += 100 * (done >= share)

    return progress


def test_runs_that_take_turns_get_about_as_far_and_resume_to_the_same_end(clock, tmp_path):
    options = {"checkpoint": tmp_path / "saved.npz", **IN_TURNS}
    cut = js.minimize(bumpy, BOUNDS, max_seconds=50, progress=late_from(0.3, clock), **options)
    assert cut.success.all() and (cut.status == js.Status.TIME_SPENT).all() and "max_seconds" in cut.message
    assert cut.nfev.min() > 4000 and cut.nfev.max() < 1.3 * cut.nfev.min() + 100
    np.testing.assert_allclose(cut.fun, jax.vmap(bumpy)(cut.x))

    resumed = js.minimize(bumpy, BOUNDS, max_seconds=50, **options)
    assert (resumed.status == js.Status.BUDGET_SPENT).all()
    np.testing.assert_array_equal(resumed.x, js.minimize(bumpy, BOUNDS, **IN_TURNS).x)


def test_with_no_time_every_run_still_has_a_point():
    result = js.minimize(bumpy, BOUNDS, max_seconds=0, **IN_TURNS)
    assert result.success.all() and result.nfev.min() > 0 and result.nfev.max() < 20_000


def test_a_limit_does_not_change_when_the_callback_is_due(clock):
    def counts(**options):
        seen = []
        js.minimize(
            bumpy, BOUNDS, callback=lambda r: seen.append(int(r.nfev[0])), callback_every=5000, **options
        )
        return seen

    assert counts(max_seconds=50, **IN_TURNS) == counts(**IN_TURNS) != []


def test_a_costly_host_objective_is_stopped_within_a_generation(clock):
    values = []

    def simulate(x):
        clock.now += 10
        time.sleep(0.03)
        values.append(float(x @ x))
        return values[-1]

    result = js.minimize(js.host(simulate), BOUNDS, "jso", max_seconds=35)
    assert (len(values), result.nfev, result.fun) == (4, 4, min(values))
    assert result.status == js.Status.TIME_SPENT


@pytest.mark.parametrize("seconds", [-1, np.nan, "60", True, [1, 2]])
def test_a_limit_must_be_a_time(seconds):
    with pytest.raises((TypeError, ValueError), match="max_seconds must be a number"):
        js.minimize(bumpy, BOUNDS, "jso", max_seconds=seconds)


def test_a_limit_is_refused_under_jit():
    with pytest.raises(ValueError, match="max_seconds needs Python"):
        jax.jit(lambda: js.minimize(bumpy, BOUNDS, "jso", max_seconds=1).fun)()
