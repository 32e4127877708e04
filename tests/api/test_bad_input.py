"""Mistakes that can be known before the search."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade.algorithms.registry import resolve
from jaxshade.problem.variables.reading import read_space

BOX = [(-5, 5)] * 3


def sphere(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (0, 1), (0, np.inf)], "must be finite, but coordinate 2"),
        ([(0, 1), (0, None), (0, 1)], "must be finite, but coordinate 1"),
        ([(np.nan, 1)], "not be NaN, but coordinate 0"),
        ([(0, 1), (3, 2), (0, 1)], "must not exceed its upper bound, but coordinate 1"),
        (([0, 5], [3, 1]), r"jaxshade\.Bounds"),
        (([0, 0, 0], [1, 1, 1]), r"jaxshade\.Bounds"),
        ([], "no coordinates"),
        (js.Bounds([], []), "no coordinates"),
        ([(-1e308, 1e308)], "width of the box"),
        (js.Bounds([0, 0], [1, 1, 1]), "matching shapes"),
        (js.Bounds({"a": 0}, {"b": 1}), "differ in structure"),
        (js.Bounds({"a": [0, 2]}, {"a": [1, 1]}), r"coordinate \['a'\]\[1\]"),
        (3, "pairs"),
        (([0, 0, 0], [1, 1, 1]), r"Bounds\(\*bounds\)"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        js.minimize(sphere, bounds, "jso")


def test_two_numbers_are_broadcast_against_x0():
    tree = {"a": np.zeros((2, 3)), "b": [0.0, 0.0]}
    for bounds in (js.Bounds(-1, 2), scipy.optimize.Bounds(-1, 2)):
        box = read_space(bounds, x0=tree).box
        assert (box.layout.shapes, list(box.upper)) == (((2, 3), (2,)), [2] * 8)
        assert read_space(bounds, x0=np.zeros(9)).box.dim == 9


def test_a_box_that_float32_cannot_hold_needs_float64(float32_only):
    for box, cause in (([(1e8, 1e8 + 1)], "tell the bounds apart"), ([(0, 1e60)], "must fit in float32")):
        with pytest.raises(ValueError, match=cause):
            jax.jit(lambda: js.solver("jso", box))()  # noqa: B023
        with pytest.raises(ValueError, match="needs float64"):
            jax.jit(js.solver("jso", box).init)(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "auto", "tol": 1e-6}, "has none.*use target, max_evals"),
        ({"constraints": NonlinearConstraint(np.linalg.norm, 0, 1)}, "cannot trace a constraint"),
        ({"algorithm": "jsoo"}, "Did you mean 'jso'"),
        ({"algorithm": js.jso}, "a name such as.*Call it"),
        ({"algorithm": (np.ones(3),)}, "args="),
        ({"integrality": [0, 1, 2]}, r"as in \[False, False, False\]"),
        ({"algorithm": "jso:memory=3"}, "Did you mean 'memory_size'"),
        ({"algorithm": "jso:memory_size"}, "name=value"),
        ({"algorithm": "jso:memory_size=0"}, "memory_size must be a whole number of at least 1"),
        ({"algorithm": "jso:memory_size=10000000000"}, "memory_size must be a whole number from 1 to"),
        ({"algorithm": "lshade:pbest_minimum=10000000000"}, "pbest_minimum must be a whole number from 1 to"),
        ({"algorithm": js.jso(f_max=lambda t: 1 if t > 0.5 else 0.7)}, "cannot trace the schedule f_max"),
        ({"algorithm": js.jso(f_max=lambda t: jnp.stack([t, t]))}, r"f_max must return one number"),
        ({"algorithm": "jso:archive_rate=big"}, "archive_rate must be a number"),
        ({"algorithm": "jso:population_size=3"}, "at least 4"),
        ({"algorithm": "lshade:version=2"}, "version must be one of"),
        ({"algorithm": "shade-ils-pwi"}, "DE variant"),
        ({"algorithm": "jso:population_size=50", "max_evals": 49}, "population of 50"),
        ({"algorithm": "jso:population_size=2000000000", "max_evals": 2 * 10**9}, "smaller population_size"),
        ({"max_evals": 0}, "max_evals must be a whole number"),
        ({"max_evals": 10.5}, "max_evals must be a whole number"),
        ({"max_evals": 10**12}, "2,000,000,000"),
        ({"runs": 0}, "runs must be"),
        ({"runs": 2 * 10**9, "history": 1000}, "fewer runs"),
        ({"seed": 0.5}, "seed must be one integer"),
        ({"seed": [1, 2]}, "use runs"),
        ({"x0": [0, 6, 0]}, r"coordinate 1 is 6\.0, outside \[-5"),
        ({"x0": [0, np.nan, 0]}, "coordinate 1 is nan"),
        ({"x0": [0, 0]}, r"shape of the bounds, \(3,\), but has \(2,\)"),
        ({"x0": np.eye(2, 3) + np.eye(2, 3, 1) / 2}, "at least 4 rows"),
        ({"x0": np.eye(5, 3), "algorithm": "jso:population_size=6"}, "5 rows"),
        ({"target": np.nan}, "target must be a number"),
        ({"tol": -1}, "tol must be a number of at least 0"),
        ({"history": [10, 10**6]}, "from 1 to 30,000"),
        ({"history": [0.5, 1.0]}, "whole number"),
        ({"plan": "tpu"}, "'cpu', 'gpu'"),
        ({"callback": 3}, "callback must be a function"),
        ({"integrality": [True, False]}, "integrality must be"),
        ({"constraints": {"type": "ineq"}}, r"means, NonlinearConstraint\(g, 0,"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, "3 columns"),
        ({"constraints": NonlinearConstraint(sphere, 2, 1)}, "lower limits"),
        ({"constraints": NonlinearConstraint(jnp.sin, [0, 0], [1, 1])}, "3 values, but has 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.minimize(sphere, BOX, **{"algorithm": "jso"} | options)


def test_an_integer_coordinate_needs_a_whole_number():
    with pytest.raises(ValueError, match="whole number between its bounds, but coordinate 0"):
        js.minimize(sphere, [(0.2, 0.8)], "jso", integrality=True)


@pytest.mark.parametrize("wrap", [lambda fun: fun, js.host], ids=["jax", "host"])
@pytest.mark.parametrize(
    ("fun", "shape"),
    [(lambda x: (x[0], x[1]), r"\(2,\)"), (lambda x: x, r"\(3,\)"), (lambda x: None, "None")],
)
def test_a_wrong_return_shape_is_told_with_both_shapes(fun, shape, wrap):
    with pytest.raises(ValueError, match=rf"shape \(\).*{shape}"):
        js.minimize(wrap(fun), BOX, "jso")


def assigns(x):
    x[0] = 0
    return x.sum()


@pytest.mark.parametrize(
    "fun",
    [lambda x: np.sum(np.sin(x)), lambda x: float(x[0]), lambda x: math.cos(x[0]), lambda x: max(x), assigns],
)
def test_code_that_jax_cannot_trace_is_pointed_to_host(fun):
    with pytest.raises(TypeError, match=r"jaxshade\.host"):
        js.minimize(fun, BOX, "jso")
    assert js.minimize(js.host(fun), BOX, "jso", max_evals=100).success


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (sphere, {"progress": True}),
        (sphere, {"callback": print}),
        (sphere, {"checkpoint": "never"}),
        (js.host(sphere), {}),
    ],
)
def test_what_needs_python_is_refused_under_a_trace(fun, options):
    with pytest.raises(ValueError, match=f"{next(iter(options), 'host')} needs Python"):
        jax.jit(lambda: js.minimize(fun, BOX, **options))()


def test_tell_wants_a_value_for_every_row():
    solver = js.solver("jso", BOX)
    with pytest.raises(ValueError, match=r"shape \(48,\)"):
        solver.tell(None, np.zeros(5))


def test_names_ignore_case_and_punctuation_and_take_settings():
    assert resolve("L-SHADE_cnEpSin") == js.lshade_cnepsin()
    assert resolve("jSO:memory_size=8:archive_rate=2") == js.jso(memory_size=8, archive_rate=2.0)
    assert resolve("shade:version=1.0") == js.shade(version="1.0") != js.shade()
    assert resolve("lshade-PWI:version=paper:inertia_count=2") == js.pwi(js.lshade("paper"), inertia_count=2)
    assert resolve("lshade44:mutation_probability=true").settings()["mutation_probability"] is True
