import importlib.util
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade.algorithms import FACTORIES

BOX = [(-2, 2)] * 2

spec = importlib.util.spec_from_file_location(
    "practical_problems", Path(__file__).parents[2] / "benchmarks/practical_problems.py"
)
practical = importlib.util.module_from_spec(spec)
spec.loader.exec_module(practical)


def total(x):
    return x[0] + x[1]


def radius_squared(x):
    return x[0] ** 2 + x[1] ** 2


@pytest.mark.parametrize("name", ["welded beam", "pressure vessel", "spring"])
def test_design_problems_reach_their_known_optima(name):
    problem = practical.problems(jnp)[name]
    result = js.minimize(problem.fun, problem.bounds, runs=10, **problem.options)
    assert result.success.all()
    assert (result.violation == 0).all()
    assert np.sum(np.abs(result.fun / problem.optimum - 1) < 1e-3) > 5


def test_an_equality_holds_to_its_tolerance():
    result = js.minimize(
        total, BOX, constraints=NonlinearConstraint(radius_squared, 2, 2), runs=5, history=[1, 20_000]
    )
    assert result.success.all()
    assert (np.abs(radius_squared(result.x.T) - 2) <= 1.0001e-4).all()
    np.testing.assert_allclose(result.x, -1, atol=1e-2)
    assert np.isinf(result.history.fun[:, 0]).all()


@pytest.mark.parametrize("name", FACTORIES)
def test_every_algorithm_takes_constraints_integers_pytrees_and_a_host_together(name):
    def objective(p):
        return (p["n"] - 7.2) ** 2 + np.sum((p["x"] - 2) ** 2, axis=-1)

    limits = [
        LinearConstraint(scipy.sparse.csr_array([[1, 0, 0], [0, 1, 1]]), -np.inf, [4.5, 2]),
        Bounds(-1, np.inf),
    ]
    bounds, whole = js.Bounds({"n": 0, "x": [-3, -3]}, {"n": 9, "x": [3, 3]}), {"n": True, "x": False}
    result = js.minimize(
        js.host(objective, vectorized=True),
        bounds,
        name,
        constraints=limits,
        integrality=whole,
        max_evals=6000,
    )
    assert result.success
    assert result.x["n"] == 4
    np.testing.assert_allclose(result.x["x"], 1, atol=0.1)
    assert result.x["x"].sum() <= 2


def test_nothing_feasible_is_no_success():
    result = js.minimize(
        total, BOX, constraints=LinearConstraint([[1, 1]], 5, np.inf), max_evals=3000, target=10.0
    )
    assert (result.status, result.success, result.nfev) == (js.Status.INFEASIBLE, False, 3000)
    assert result.violation == pytest.approx(1, abs=1e-6)
    assert "violation" in str(result)


def test_a_constraint_that_jax_cannot_trace_can_be_a_host_function():
    def circle(x):
        return float(np.linalg.norm(x))

    with pytest.raises(TypeError, match=r"jaxshade\.host"):
        js.minimize(total, BOX, constraints=NonlinearConstraint(circle, 0, 1))
    result = js.minimize(total, BOX, constraints=NonlinearConstraint(js.host(circle), 0, 1), max_evals=2000)
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-3)


def test_violations_through_ask_and_tell():
    solver = js.solver("jso", BOX, max_evals=2000)
    state = solver.init(0)
    while not solver.done(state):
        points, _, state = solver.ask(state)
        x = np.asarray(points).T
        state = solver.tell(state, total(x), violation=np.maximum(radius_squared(x) - 2, 0))
    np.testing.assert_allclose(solver.result(state).x, -1, atol=0.02)
