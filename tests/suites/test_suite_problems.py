"""What a problem offers its users, and the protocols."""

import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest

import jaxshade as js
from jaxshade import suites
from jaxshade.problem.host import Host
from jaxshade.suites.sharing import share_program

pytest.importorskip("minionpy")

POINTS = np.random.default_rng(0).uniform(-100, 100, (3, 10))


def signature(problem):
    leaves, structure = jax.tree.flatten(problem)
    return structure, tuple(map(jax.typeof, leaves))


def test_attributes():
    problem = js.suites.load("CEC-2017", np.int64(5), dim=30)
    assert (problem.dim, problem.max_evals, problem.optimum_value) == (30, 300_000, 500)
    assert repr(problem) == "<Problem cec2017 F5, dim=30>"


def test_one_point_a_batch_and_vmap_agree():
    problem = suites.load("cec2017", 11, 10)
    batch = problem.evaluate_batch(POINTS)
    assert problem(POINTS[0]).shape == ()
    np.testing.assert_allclose([problem(list(x)) for x in POINTS], batch, rtol=1e-13)
    np.testing.assert_allclose(jax.vmap(problem)(POINTS), batch, rtol=1e-13)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(problem)).evaluate_batch(POINTS), batch)


def test_a_point_that_is_not_a_number_has_no_value(shared):
    problem = suites.load("cec2013lsgo", 1, data_dir=shared / "data")
    assert np.isnan(problem(np.append(np.zeros(999), np.nan)))


def test_functions_that_differ_only_in_data_compile_once():
    traces = []

    @jax.jit
    def evaluate(problem):
        traces.append(repr(problem))
        return problem(POINTS[0])

    cells = [("cec2017", 5), ("cec2017", 8), ("cec2014", 9), ("cec2017", 5)]
    values = [float(evaluate(suites.load(*cell, 10))) for cell in cells]
    assert len(traces) == 1
    assert len(set(values)) == 3


def test_a_plain_problem_has_no_control_flow_on_a_gpu():
    def lowered(function):
        traced = jax.jit(lambda problem: problem.evaluate_batch(POINTS)).trace(
            suites.load("cec2017", function, 10)
        )
        return traced.lower(lowering_platforms=("cuda",)).as_text()

    rastrigin = lowered(5)
    assert len(re.findall(r"dot_general.*HIGHEST", rastrigin)) == rastrigin.count("dot_general") == 1
    assert rastrigin.count("stablehlo.reduce") == 1
    assert "stablehlo.while" not in lowered(30)


def test_sharing_gives_each_dimension_one_signature_and_leaves_the_rest_alone():
    tens, thirties = ([suites.load("cec2017", function, dim) for function in (1, 12, 27)] for dim in (10, 30))
    others = [suites.load("cec2017", 3, 50), suites.load("cec2011", 1), suites.load("cec2011", 8)]
    shared = share_program(tens + thirties + others)
    assert len(set(map(signature, shared[:3]))) == len(set(map(signature, shared[3:6]))) == 1
    assert shared[6:] == others
    assert list(map(repr, shared)) == list(map(repr, tens + thirties + others))
    assert signature(pickle.loads(pickle.dumps(shared[0]))) == signature(share_program(tens)[2])


def test_a_host_problem():
    problem = suites.load("cec2011", 13)
    middle = (problem.bounds.lower + problem.bounds.upper) / 2
    assert isinstance(problem, Host) and isinstance(problem, suites.Problem) and problem.vectorized
    assert problem(middle) == problem.fn(middle[None])[0] == problem(middle + 1e-6)
    assert dataclasses.replace(problem, workers=2).name == "cec2011 F13"
    with pytest.raises(TypeError, match="outside JAX"):
        jax.grad(problem)(middle)


@pytest.mark.parametrize("function", [7, 13])
def test_minimize_takes_both_kinds_of_problem(function):
    problem = suites.load("cec2011", function)
    result = js.minimize(problem, problem.bounds, "jso", max_evals=300)
    np.testing.assert_allclose(problem(result.x), result.fun, rtol=1e-12)


@pytest.mark.parametrize("function", [1, 13])
def test_a_wrong_shape_is_refused(function):
    problem = suites.load("cec2011", function)
    for x in (np.zeros(5), np.zeros((2, 6)), 0.0):
        with pytest.raises(ValueError, match=r"one point of shape \(6,\)"):
            problem(x)
    for points in (np.zeros(6), np.zeros((6, 2)), np.zeros((1, 2, 6))):
        with pytest.raises(ValueError, match=r"shape \(n, 6\)"):
            problem.evaluate_batch(points)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("cec2016", 1, 10), ValueError, "no suite 'cec2016'.*cec2017"),
        ((2017, 1, 10), TypeError, "by its name"),
        (("cec2017", 0, 10), ValueError, "functions 1 to 30"),
        (("cec2017", 31, 10), ValueError, "functions 1 to 30"),
        (("cec2017", "F5", 10), TypeError, "by its number"),
        (("cec2017", True, 10), TypeError, "by its number"),
        (("cec2017", 1), ValueError, "dim=10 or 30 or 50 or 100"),
        (("cec2022", 1, 30), ValueError, "dim=10 or 20"),
        (("cec2013lsgo", 13, 1000), ValueError, "dim=905"),
        (("cec2011", 12, 24), ValueError, "dim=240 or 216"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        suites.load(*arguments)


def test_without_float64_only_the_callers_own_transformation_is_an_error(request):
    expected = float(suites.load("cec2017", 1, 10)(POINTS[0]))
    request.getfixturevalue("float32_only")
    problem = suites.load("cec2017", 1, 10)
    assert problem(POINTS[0]) == expected
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(problem)(POINTS[0])


def test_checkpoints():
    shares = [0.01, 0.02, 0.03, 0.05, *np.arange(1, 11) / 10]
    np.testing.assert_allclose(suites.get("cec2017").checkpoints(30), np.multiply(shares, 300_000))
    assert suites.get("cec2015").checkpoints(10)[:8] == (10, 100, 1000, 2000, 3000, 4000, 5000, 10_000)
    assert suites.get("cec2022").checkpoints(10)[::3] == (200, 796, 3169, 12_619, 50_237, 200_000)
    assert suites.get("cec2022").checkpoints(20)[::5] == (125, 2500, 50_000, 1_000_000)
    milestones = suites.get("cec2013lsgo").checkpoints(1000)
    assert (len(milestones), milestones[:3], milestones[-1]) == (11, (120_000, 300_000, 600_000), 3_000_000)


@pytest.mark.parametrize("name", suites.tables.TABLES)
def test_classes_agree_with_the_tables(name):
    protocol, table = suites.get(name), suites.tables.TABLES[name]
    assert protocol.functions == tuple(table)
    assert protocol.classes["composition"] == tuple(f for f in table if hasattr(table[f], "components"))
    assert protocol.classes["hybrid"] == tuple(f for f in table if getattr(table[f], "is_hybrid", False))
