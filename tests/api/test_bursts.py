"""Making several steps between two looks at the runs changes no result."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import slowly

import jaxshade as js
from jaxshade.runtime import fused

SMALL_JSO = js.jso(population_size=12)
CASES = {
    "target": {"target": 1.5, "history": 7, "return_population": True},
    "tol": {"tol": 0.3, "history": 7, "return_population": True},
    "constraints": {"constraints": scipy.optimize.LinearConstraint([[1, 1, 1]], 1, 1), "history": 7},
    "polish after tol": {"polish": True, "tol": 0.3, "return_population": True},
    "restart": {"algorithm": js.restart(SMALL_JSO), "tol": 0.3, "history": 7, "return_population": True},
    "lone": {"runs": None, "target": 6.0, "history": 7, "return_population": True},
    "auto": {"algorithm": "auto", "history": 7},
    "shade-ils": {
        "algorithm": js.shade_ils(population_size=10, long_evals=90, evolution_evals=70),
        "history": 7,
    },
    **{name: {"algorithm": f"{name}:population_size=12"} for name in ("lshade-spacma", "lsrtde")},
}


def rastrigin(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def noisy(x, key):
    return rastrigin(x) + jax.random.normal(key)


def solve(burst=16, **options):
    defaults = {
        "fun": rastrigin,
        "bounds": [(-5, 5)] * 3,
        "algorithm": SMALL_JSO,
        "max_evals": 1003,
        "runs": 4,
    }
    return js.minimize(**defaults | options, plan=js.Plan("gpu", burst=burst))


def assert_same(result, expected):
    chex.assert_trees_all_equal(*(dataclasses.replace(each, plan=None) for each in (result, expected)))


@pytest.mark.parametrize("case", slowly(*CASES))
def test_bursts_change_no_result(case):
    in_bursts, one_by_one = solve(**CASES[case]), solve(burst=1, **CASES[case])
    if case in ("target", "tol"):
        assert len(np.unique(one_by_one.nit)) > 1, "the runs must end at different places in a burst"
    if case == "lone":
        assert one_by_one.status == js.Status.TARGET_REACHED
    assert_same(in_bursts, one_by_one)


@pytest.mark.slow
def test_nor_under_noise():
    assert_same(solve(fun=noisy, noisy=True), solve(burst=1, fun=noisy, noisy=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["target", "restart"])
def test_a_checkpoint_from_between_two_bursts_resumes(case, tmp_path, monkeypatch):
    advance, calls = fused.Fused.advance, []

    def interrupted(*args):
        calls.append(args)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return advance(*args)

    monkeypatch.setattr(fused.Fused, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(checkpoint=tmp_path / "run", **CASES[case])
    assert 0 < caught.value.result.nfev.max() < 1003
    fractions = []
    resumed = solve(checkpoint=tmp_path / "run", progress=fractions.append, **CASES[case])
    assert fractions[0] > 0
    assert_same(resumed, solve(burst=1, **CASES[case]))
