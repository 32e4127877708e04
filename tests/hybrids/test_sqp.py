"""`auto` with constraints and whole numbers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade.methods import quadratic_program
from jaxshade.methods.algorithm import Descent
from jaxshade.methods.sqp import updated_hessian
from jaxshade.problem.constraints import as_constraints
from jaxshade.problem.variables.reading import read_space

slow = pytest.mark.slow

# Problem 71 of Hock and Schittkowski (1981).
BOUNDS, LEAST = np.array([(1.0, 5)] * 4), 17.0140173
LIMITS = [NonlinearConstraint(lambda x: x.prod(), 25, np.inf), NonlinearConstraint(lambda x: x @ x, 40, 40)]


def cost(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


@pytest.mark.parametrize(
    ("sides", "price", "solution", "multiplier"),
    [
        ([-9, -9], 100, [1, 2], 0),  # u + v <= 9 is not active
        ([-1, -9], 100, [0, 1], 1),  # u + v <= 1 is
        ([-5, 5], 100, [2, 3], -1),  # u + v = 5
        ([5, -9], 2, [-1, 0], 2),  # u + v <= -5 is not worth its price
    ],
)
def test_the_nearest_point_within_a_constraint(sides, price, solution, multiplier):
    inputs = np.eye(2), [-1, -2], [[1, 1]], np.transpose([sides]), [price]
    u, multipliers = jax.jit(quadratic_program.solve)(*(np.array(each, float) for each in inputs))
    np.testing.assert_allclose([*u, *multipliers], [*solution, multiplier], atol=1e-7)


def test_the_hessian_meets_the_secant_equation_or_stays_positive():
    step = np.array([1.0, 2])
    new, _ = updated_hessian(np.eye(2), step, np.array([3.0, 4]))
    np.testing.assert_allclose(new @ step, [3, 4])
    damped, has_learnt = updated_hessian(np.eye(2), step, -step)
    assert has_learnt and np.linalg.eigvalsh(damped).min() == pytest.approx(0.1)
    assert not updated_hessian(np.eye(2), 0 * step, step)[1]


@pytest.mark.parametrize(
    ("rows", "values", "upper"), [(5, [1, 2, 3, 7, 0], [2] * 4 + [np.inf]), (2, [0, 5], [0, 0])]
)
def test_a_host_constraint_reports_its_rows_or_their_worst(rows, values, upper):
    constraints = as_constraints(NonlinearConstraint(lambda x: x, 0, 2), read_space([(0, 9)] * 4), 0)
    reported, _ = dataclasses.replace(constraints, reported_rows=rows)(np.array([1.0, 2, 3, 7]), np.copy)
    assert reported[0] == 6
    np.testing.assert_array_equal(reported[1:].reshape(3, rows)[::2], [values, upper])


@pytest.mark.parametrize(
    ("fun", "algorithm"),
    [
        (cost, "auto:gradient=finite-differences"),
        pytest.param(cost, "auto", marks=slow),
        pytest.param(js.host(cost), "auto", marks=slow),
        pytest.param(js.host(cost, workers=2, processes=True), "auto", marks=slow),
        pytest.param(js.host(lambda rows: cost(rows.T), vectorized=True), "auto", marks=slow),
    ],
)
def test_it_repairs_an_equality_and_slides_to_the_minimum_in_few_evaluations(fun, algorithm):
    result = js.minimize(fun, BOUNDS, algorithm, constraints=LIMITS, equality_tol=1e-9, max_evals=300, runs=5)
    assert result.success.all() and (result.nfev == 300).all()
    assert np.median(result.fun) == pytest.approx(LEAST, abs=1e-6)
    assert (result.njev > 0).all() == (fun is cost and algorithm == "auto")


@slow
def test_units_do_not_matter():
    def solve(scale, offset, unit, size):
        limits = [
            NonlinearConstraint(lambda x: size * (x / unit).prod(), 25 * size, np.inf),
            NonlinearConstraint(lambda x: (x / unit) @ (x / unit) / size, -np.inf, 40 / size),
        ]
        fun = js.minimize(
            lambda x: offset + scale * cost(x / unit),
            BOUNDS * unit,
            "auto",
            constraints=limits,
            runs=3,
            max_evals=300,
        ).fun
        return (np.median(fun) - offset) / scale

    assert [solve(1e-80, 1e-77, 1e9, 1e40), solve(1e80, -1e83, 1e-9, 1e-40)] == pytest.approx(
        [LEAST] * 2, abs=1e-6
    )


@slow
def test_float32_under_jit_and_vmap_with_traced_limits(float32_only):
    def solve(total):
        limit = NonlinearConstraint(lambda p: p["a"] @ p["a"] + p["b"] ** 2, 0, 0)
        limit.lb = limit.ub = total
        bounds = js.Bounds({"a": [-3, -3], "b": -3}, 3)
        return js.minimize(
            lambda p: p["a"].sum() + p["b"], bounds, "auto", constraints=limit, max_evals=400, runs=2
        )

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.jit(jax.vmap(solve))(jnp.array([3.0, 12]))
    np.testing.assert_allclose(result.fun, [[-3, -3], [-6, -6]], atol=1e-3)
    assert result.success.all()


@slow
@pytest.mark.parametrize("gradient", ["autodiff", "finite-differences"])
def test_a_solver_reads_its_own_constraints(gradient):
    solver = js.solver(js.auto(gradient=gradient), BOUNDS, constraints=LIMITS, max_evals=600)
    state = jax.lax.while_loop(lambda s: ~solver.done(s), lambda s: solver.step(s, cost), solver.init(0))
    assert solver.result(state).fun == pytest.approx(LEAST, abs=1e-4)


@slow
def test_the_objective_is_not_called_behind_keep_feasible():
    def inside(x):
        assert np.sum((x - 3) ** 2) <= 1
        return x.sum()

    ball = NonlinearConstraint(lambda x: np.sum((x - 3) ** 2), -np.inf, 1, keep_feasible=True)
    result = js.minimize(js.host(inside), [(-20, 5)] * 4, "auto", constraints=ball, max_evals=3000)
    assert result.fun == pytest.approx(10, abs=1e-3)


@slow
def test_constraints_that_cannot_be_met_give_the_least_violation():
    limits = LinearConstraint([[1, 1], [1, 1]], [-np.inf, 2], [1, np.inf])
    result = js.minimize(jnp.sum, [(-5, 5)] * 2, "auto", constraints=limits, max_evals=5000)
    assert (result.status, result.nfev, result.violation) == (js.Status.INFEASIBLE, 5000, pytest.approx(1))


@slow
@pytest.mark.parametrize("dim", [1, 300])
def test_an_equality_in_few_and_many_dimensions(dim):
    weights, limit = np.linspace(1, 8, dim), LinearConstraint(np.ones(dim), 1, 1)
    options = {"constraints": limit, "equality_tol": 1e-9, "max_evals": 20_000}
    result = js.minimize(lambda x: weights @ x**2, [(-2, 2)] * dim, "auto", **options)
    assert result.success and result.fun == pytest.approx(1 / np.sum(1 / weights), rel=1e-6)


@slow
@pytest.mark.parametrize("whole", [4, 8])
def test_whole_numbers_in_a_narrow_valley(whole):
    rng = np.random.default_rng(0)
    centre, matrix = rng.integers(-20, 20, 8), np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.logspace(0, 1, 8)
    options = {"integrality": np.arange(8) < whole, "max_evals": 20_000, "runs": 9}
    result = js.minimize(lambda x: jnp.sum(((x - centre) @ matrix) ** 2), [(-50, 50)] * 8, "auto", **options)
    assert np.median(result.fun) < 1e-8


@pytest.mark.parametrize("method", [Descent("bfgs", "auto"), "cma-es"])
def test_the_searches_of_auto_run_alone(method):
    found = js.minimize(lambda x: 3 + (x - 2) ** 2 @ np.array([1, 10, 100, 1000]), BOUNDS, method)
    assert found.status == js.Status.CONVERGED and found.nfev < 4000
    np.testing.assert_allclose(found.x, 2, atol=1e-5)
