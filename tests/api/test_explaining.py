"""A result that says where it is held: bounds, constraints and the runs' distinct minima; and `maximize`."""

import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxshade as js

OPTIONS = {"algorithm": "jso", "max_evals": 1500, "runs": 8}


def search(fun, a, b, search=js.minimize, **options):
    """All of these share one compiled search."""
    return search(js.host(fun, vectorized=True), {"a": a, "b": b}, **OPTIONS | options)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_bound_that_holds_is_told_from_a_minimum_near_it(unit):
    def fun(p):
        return p["a"] / unit + np.abs(p["b"] / unit - 1) ** 0.5

    result = search(fun, (0, unit), (0, 1e5 * unit), target=0.01)
    assert np.all(result.on_bound["a"] == (result.x["a"] < 1e-3 * unit)) and result.on_bound["a"].any()
    assert np.all(result.x["a"] > 0) and not result.on_bound["b"].any()


def test_an_objective_that_fails_on_a_bound_keeps_its_result():
    result = search(lambda p: (np.vectorize(math.log)(p["a"]) + 9) ** 2 + p["b"], (0, 1), (0, 1), target=1e-4)
    assert np.all(result.success) and not np.any(result.on_bound["a"]) and np.all(result.on_bound["b"])


def test_workers_try_all_bounds_at_once():
    batches = []

    def pool(function, pieces):
        batches.append(len(pieces := list(pieces)))
        return map(function, pieces)

    bounds = {"a": (0, 1), "b": (0, 1)}
    js.minimize(
        js.host(lambda p: p["a"] + p["b"], workers=pool), bounds, "jso", runs=8, target=1e-4, max_evals=2000
    )
    assert batches[-1] == 16


def test_only_the_ends_of_an_order_are_bounds():
    def first(b):
        return js.minimize(
            js.host(lambda p: p["a"] + p["b"]), {"a": js.Integer(3, 9), "b": b}, "jso", max_evals=200
        )

    assert first(js.Choice([1, 2, 3], ordered=True)).on_bound == {"a": True, "b": True}
    assert first(js.Choice([2, 1, 3], ordered=True)).on_bound == {"a": True, "b": False}
    assert first(js.Choice([1, 2, 3])).on_bound == {"a": True, "b": False}


@pytest.mark.parametrize("reach", [2, 1e5])
def test_minima_are_counted_whatever_the_box(reach):
    result = search(lambda p: (p["a"] ** 2 - 1) ** 2 + p["b"] ** 2, (-reach, reach), (-1, 1), max_evals=4000)
    minima = result.minima()
    assert sorted(each.x["a"] for each in minima) == pytest.approx([-1, 1])
    assert minima[0].fun == result.fun.min()
    for each in minima:
        assert each.count == np.sum(result.x["a"] * each.x["a"] > 0) == len(each.runs)
    assert "2 distinct" in repr(result)


def test_near_minima_are_told_apart_by_their_values():
    def wells(p):
        u = 10 * (p["a"] - 300)
        return (u * u - 1) ** 2 + 1e-7 * (2 + np.sign(u)) + p["b"] ** 2

    minima = search(wells, (0, 1000), (-1, 1), max_evals=4000).minima()
    assert [each.fun for each in minima] == pytest.approx([1e-7, 3e-7])


def test_runs_that_differ_by_their_residues_have_one_minimum_and_failed_runs_have_none():
    assert [
        each.count
        for each in search(lambda p: p["a"] ** 2 + p["b"] ** 2, (-1, 2), (-1, 2), target=1e-7).minima()
    ] == [8]
    assert search(lambda p: p["a"] * np.nan, (0, 1), (0, 1)).minima() == []


@pytest.mark.slow
def test_maximize_keeps_the_users_sign():
    seen = []
    options = {"target": 4.99, "history": 3, "return_population": True, "callback": seen.append}
    result = search(lambda p: 5 - (p["a"] - 1) ** 2 - p["b"] ** 2, (-3, 3), (-3, 3), js.maximize, **options)
    assert np.all(result.status == js.Status.TARGET_REACHED) and np.all(
        (result.fun >= 4.99) & (result.fun <= 5)
    )
    assert np.all(result.history.fun[:, -1] == result.fun) and np.all(
        result.population_fun[:, 0] == result.fun
    )
    assert np.all(seen[0].fun <= result.fun) and seen[0].best().fun == seen[0].fun.max()
    assert result.best().fun == result.minima()[0].fun == result.fun.max()
    assert f"best {result.fun.max():.8g}" in repr(result)


def test_errors_keep_the_users_sign(tmp_path):
    def run(offset, target=2):
        search(
            lambda p: p["a"] + offset, (0, 1), (0, 1), js.maximize, target=target, checkpoint=tmp_path / "a"
        )

    run(2)
    with pytest.raises(ValueError, match=r"objective was 2\.\d+ .* now is 3\."):
        run(3)
    with pytest.raises(ValueError, match=r"target: 2\.0, and this call has 1\.0"):
        run(2, target=1)
    calls = itertools.count(1)
    with pytest.raises(RuntimeError, match=r"objective was \d+ and then \d+"):
        js.maximize(
            js.host(lambda p: next(calls), workers=map),
            {"a": (0, 1), "b": (0, 1)},
            "jso",
            runs=8,
            max_evals=2000,
        )


def beam(width_limit, unit=1.0):
    """The least area that carries a load of 8 has the greatest height, 2, and a width of 2."""
    constraints = {
        "stress": js.Constraint(lambda p, load: unit * load / (p["a"] * p["b"] ** 2), high=unit),
        "size": NonlinearConstraint(lambda p: [unit * p["a"], p["b"]], 0, [unit * width_limit, 9]),
    }
    fun, bounds = js.host(lambda p, load: p["a"] * p["b"]), {"a": (0.1, 5), "b": (0.1, 2)}
    return js.minimize(fun, bounds, "jso", args=(8.0,), constraints=constraints, max_evals=2500)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.slow
def test_constraints_share_args_and_are_reported_by_name(unit):
    result = beam(2.01, unit)
    stress, size = result.constraints["stress"], result.constraints["size"]
    assert result.on_bound == {"a": False, "b": True}
    assert stress.active and not stress.broken and stress.value == pytest.approx(unit)
    assert size.value == pytest.approx([2 * unit, 2], abs=0, rel=1e-6) and not (
        size.active.any() or size.broken.any()
    )


def test_the_table_names_values_bounds_and_constraints():
    lines = [line.split() for line in repr(beam(3)).splitlines()]
    assert (
        ["a", "2"] in lines and ["b", "2", "on", "a", "bound"] in lines and ["stress", "1", "active"] in lines
    )
    result = beam(0.01)
    assert result.constraints["size"].broken.tolist() == [True, False] and "broken: [0]" in repr(result)
    assert result.violation == pytest.approx(
        sum(each.violation.sum() for each in result.constraints.values())
    )


def test_bad_constraints_are_named():
    for constraints in (
        {"stress": js.Constraint(sum)},
        {"stress": js.Constraint(sum, 2, 1)},
        {"stress": sum},
    ):
        with pytest.raises((TypeError, ValueError), match="'stress'"):
            js.minimize(jnp.sum, [(0, 1)], "jso", constraints=constraints)


@pytest.mark.slow
def test_a_jax_objective_is_tried_on_a_bound_when_that_is_asked(float32_only):
    def solve(centre):
        return js.maximize(lambda x: -x[0] - jnp.abs(x[1] - centre), [(0, 1), (0, 1e4)], "jso", target=-1e-4)

    assert pickle.loads(pickle.dumps(solve(1.0))).on_bound.tolist() == [True, False]
    found = jax.jit(jax.vmap(solve))(jnp.array([1.0, 0.0]))
    assert found.on_bound.tolist() == [[True, False], [True, True]] and np.all(found.fun <= 0)


@pytest.mark.slow
def test_an_equality_on_log_and_open_scales_is_met_and_reported_under_jit():
    @jax.jit
    def solve(product):
        constraints = {"product": js.Constraint(lambda p, product: p["a"] * p["b"] / product, 1, 1)}
        space = {"a": js.Real(1e-9, 1e9, log=True), "b": js.Real(low=0, start=1.0)}
        return js.minimize(
            lambda p, _: 1e8 * p["a"] + p["b"], space, "jso", args=(product,), constraints=constraints
        )

    result = solve(0.09)
    assert result.success and result.constraints["product"].active
    assert result.x["a"] * result.x["b"] == pytest.approx(0.09, rel=1e-9)
    assert result.fun == pytest.approx(6000, rel=1e-3)
