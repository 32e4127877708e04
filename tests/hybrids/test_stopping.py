"""When `auto` stops by itself, and when any algorithm has stalled."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly

import jaxshade as js
from jaxshade.hybrids.portfolio.evidence import Evidence

BOX = [(-5, 5)] * 3


def after(*values, slope=1.0):
    """Descents from random points end at these values, 100 evaluations apart, where the best was 1."""
    evidence, best = Evidence.none(jnp.zeros(())), 1.0
    for count, value in enumerate(values, 1):
        evidence = evidence.after(*map(jnp.asarray, (value, best, 100 * count, True, slope)))
        best = min(best, value)
    return evidence


def test_eight_hits_decide_and_two_misses_undo_one():
    found, running = js.Status.FOUND_AGAIN, js.Status.RUNNING
    cases = [1.0] * 7, [1.0] * 8, [1.0] * 8 + [2.0], [1 + 1e-13] * 9 + [2.0] * 2, [1 + 1e-9] * 9
    assert [after(*values).verdict(False) for values in cases] == [running, found, running, found, running]
    assert after(*[1.0] * 20, slope=0.0).verdict(False) == running, "a plateau is no minimum"


def test_a_lower_minimum_turns_hits_into_misses_and_renews_the_wait():
    evidence = after(*[1.0] * 8, 0.5)
    assert (evidence.hits, evidence.misses, evidence.gained_at) == (0, 8, 900)
    assert [evidence.wait(1000, dim) for dim in (1, 2)] == [5700, 6400]
    assert replace(evidence, gained_at=9000).wait(10_000, 2) == 8000


def valley(x):
    return np.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bumpy(x):
    return np.sum((x - 1) ** 2 + 20 * np.sin(np.pi * x) ** 2)


def hole_in_a_plateau(x):
    return min(0, np.sum((x - 3) ** 2) - 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "status", "least", "words"),
    [
        (valley, js.Status.FOUND_AGAIN, 0, "again and again"),
        (bumpy, js.Status.SEPARABLE, 0, "sum of functions"),
        (hole_in_a_plateau, js.Status.BUDGET_SPENT, -0.5, "used up"),
    ],
)
def test_by_default_it_stops_only_on_evidence_and_says_which(fun, status, least, words):
    result = js.minimize(js.host(fun), BOX)
    assert (result.algorithm, result.status, result.success) == (
        "auto",
        status,
        True,
    ) and words in result.message
    assert result.fun == pytest.approx(least, abs=1e-10)
    assert result.nfev == 30_000 if status == js.Status.BUDGET_SPENT else result.nfev < 10_000


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_evals": 30_000}, {"target": -1}])
def test_a_budget_that_is_given_is_spent_and_so_is_one_with_a_target(options):
    result = js.minimize(js.host(valley), BOX, **options)
    assert (result.nfev, result.status) == (30_000, js.Status.BUDGET_SPENT)


@pytest.mark.slow
def test_a_start_from_which_no_axis_shows_a_change_is_no_sign_of_separability():
    def hidden(x):
        return -np.prod(x + 5) * np.prod(np.cos(2 * x)) ** 2

    result = js.minimize(js.host(hidden), BOX, x0=[-5, -5, -5])
    assert result.status != js.Status.SEPARABLE and result.fun < -900


@pytest.mark.slow
def test_a_run_that_may_stop_does_not_pass_for_one_that_has_spent_its_budget(tmp_path):
    js.minimize(js.host(valley), BOX, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="as it sees fit"):
        js.minimize(js.host(valley), BOX, checkpoint=tmp_path / "run", max_evals=30_000)


@pytest.mark.parametrize("option", [{"tol": 0.1}, {"atol": 0.1}, {"return_population": True}])
def test_what_concerns_a_population_needs_no_name(option):
    assert js.minimize(js.host(valley), BOX, max_evals=200, **option).algorithm == "jso"


@pytest.mark.parametrize(
    "algorithm", ["jso", *slowly(js.restart(js.jso(population_size=6), xtol=0.1), "auto")]
)
def test_a_stall_counts_from_the_last_gain_of_the_whole_run(algorithm):
    values = []

    def stairs(x):
        values.append(np.floor(x @ x))
        return values[-1]

    result = js.minimize(js.host(stairs), BOX, algorithm, stall_evals=500)
    idle = result.nfev - np.argmin(values) - 1
    assert result.status == js.Status.STALLED and result.success and 500 <= idle < 650


def test_a_stall_is_refused_under_noise():
    with pytest.raises(ValueError, match="stall_evals"):
        js.minimize(js.host(valley), BOX, noisy=True, stall_evals=100)
