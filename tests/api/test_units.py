"""Equalities and derivatives depend neither on units nor on how generous the box is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slowly
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade.problem.answer import with_derivatives
from jaxshade.problem.checked import CheckedProblem

by_jax_and_host = pytest.mark.parametrize("wrap", [lambda fun: fun, js.host], ids=["jax", "host"])


def volume(p):
    return np.pi * p[0] ** 2 * p[1]


@by_jax_and_host
@pytest.mark.parametrize("algorithm", ["jso", *slowly("auto")])
@pytest.mark.parametrize("moved", [0, *slowly(330e-6)], ids=["limit", "in the function"])
@pytest.mark.slow
def test_a_can_of_330_ml_in_metres(wrap, algorithm, moved):
    can = NonlinearConstraint(lambda p: volume(p) - moved, 330e-6 - moved, 330e-6 - moved)
    result = js.minimize(wrap(lambda p: p[0] * (p[0] + p[1])), [(0, 5)] * 2, algorithm, constraints=can)
    radius, height = map(float, result.x)
    assert result.success and volume((radius, height)) == pytest.approx(330e-6, rel=1e-9)
    assert height == pytest.approx(2 * radius, rel=0.01)


@pytest.mark.parametrize("total", [8e-10, 8e-6, 0, 8])
def test_a_sum_is_met_at_its_own_scale(total):
    result = js.minimize(
        lambda x: x @ x, [(-5, 5)] * 2, "jso", constraints=LinearConstraint([[1, 1]], total, total)
    )
    assert result.success and result.x.sum() == pytest.approx(total, rel=1e-4, abs=1e-13)


def near_a_million(x):
    return ((x[:2] - 1e6) ** 2).sum()


@by_jax_and_host
def test_an_equality_that_is_small_beside_its_variables(wrap):
    def solve(*gaps):
        apart = LinearConstraint([[1, -1]] * 2, gaps, gaps)
        return js.minimize(wrap(near_a_million), [(0, 2e6)] * 2, "jso", constraints=apart, max_evals=4000)

    result = solve(1, 1)
    assert result.success and result.x[0] - result.x[1] == pytest.approx(1, abs=1e-8)
    assert result.fun == near_a_million(result.x) == pytest.approx(0.5, rel=1e-3)
    assert solve(0, 1).status == js.Status.INFEASIBLE


@pytest.mark.slow
def test_a_small_term_of_an_equality_counts():
    balance = LinearConstraint([[1, -1, -1], [1, -1, 0]], [0, 5], [0, np.inf])
    bounds = [(0, 2e6), (0, 2e6), (0, 10)]
    result = js.minimize(
        lambda x: 1e-6 * (x[0] - 1e6) ** 2 + x[2], bounds, "jso", constraints=balance, runs=4
    )
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "miss",
    [jnp.abs, jnp.square, lambda miss: (miss + 1).astype(np.float32) - 1],
    ids=["a kink", "a double root", "float32"],
)
def test_an_awkward_equality_is_met(miss):
    line = NonlinearConstraint(lambda x: miss(x.sum() - 1), 0, 0)
    result = js.minimize(lambda x: x @ x, [(-2, 2)] * 2, "jso", constraints=line, runs=4)
    assert result.success.all()
    np.testing.assert_allclose(result.x.sum(axis=1), 1, atol=2e-7)


def two_circles(gap):
    """With a gap of 1e-6 they cannot both hold, though their bands overlap."""
    return NonlinearConstraint(lambda x: jnp.stack([x @ x, x @ x - gap]), 2, 2)


@pytest.mark.slow
def test_equalities_are_met_or_refused_under_jit_and_vmap():
    def solve(gap):
        return js.minimize(jnp.sum, [(-2, 2)] * 2, "jso", constraints=two_circles(gap), max_evals=4000)

    result = jax.jit(jax.vmap(solve))(jnp.array([0, 1e-6]))
    assert result.status.tolist() == [js.Status.BUDGET_SPENT, js.Status.INFEASIBLE]
    assert result.x[0] @ result.x[0] == pytest.approx(2, rel=1e-12) and 0 < result.violation[1] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0, 1e-6])
def test_a_solver_meets_or_refuses_equalities(gap):
    solver = js.solver("jso", [(-2, 2)] * 2, constraints=two_circles(gap), max_evals=4000)
    state = jax.lax.while_loop(lambda s: ~solver.done(s), lambda s: solver.step(s, jnp.sum), solver.init(0))
    for result in (solver.result(state), solver.result(state, jnp.sum)):
        assert result.success == (gap == 0) and result.fun == result.x.sum()
    assert gap or result.x @ result.x == pytest.approx(2, rel=1e-12)


@pytest.mark.slow
def test_a_target_that_only_the_band_allows_is_not_reached():
    result = js.minimize(jnp.sum, [(-2, 2)] * 2, "jso", constraints=two_circles(0), target=-2 - 1e-6)
    assert result.status == js.Status.CONVERGED and result.fun > -2 - 1e-9


def test_an_equality_of_whole_numbers_holds_but_for_rounding():
    mix = NonlinearConstraint(lambda n: 0.1 * n[0] + 0.2 * n[1] - 0.3, 0, 0)
    result = js.minimize(jnp.sum, [(0, 9)] * 2, "jso", constraints=mix, integrality=True, max_evals=1000)
    assert (result.x.tolist(), result.success) == ([1, 1], True)


@by_jax_and_host
def test_the_violation_is_in_the_constraints_own_units(wrap):
    limits = [LinearConstraint([[1e6, 0]], 7e6, np.inf), LinearConstraint([[0, 1]], 8, 8)]
    result = js.minimize(wrap(lambda x: x.sum()), [(-5, 5)] * 2, "jso", constraints=limits, max_evals=3000)
    assert not result.success and result.violation == pytest.approx(2e6 + 3, abs=0.1)


def test_a_solvers_violation_adds_what_it_is_told():
    solver = js.solver("jso", [(0, 1)], constraints=LinearConstraint([[1e3]], 5e3, np.inf), max_evals=4)
    points, _, state = solver.ask(solver.init(0))
    result = solver.result(solver.tell(state, np.zeros(4), np.full(4, 7)))
    assert result.violation == pytest.approx(5e3 - 1e3 * points.max() + 7)


def test_a_given_tolerance_is_absolute():
    line = LinearConstraint([[1, 1]], 1, 1)
    result = js.minimize(jnp.sum, [(0, 5)] * 2, "jso", constraints=line, equality_tol=0.1, max_evals=3000)
    assert result.fun == pytest.approx(0.9, abs=1e-4)


def test_a_derivative_by_differences_far_from_the_origin():
    def misfit(x, shift):
        offset = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, c[1] - shift), (0, x[0] - 1.7e9))[1]
        return -jnp.exp(-((offset / 5) ** 2))

    def minimum(shift):
        problem = CheckedProblem.of(misfit, [(1.6e9, 1.8e9)], args=(shift,))
        return with_derivatives(problem, jnp.array([1.7e9 + 30]), jnp.array(-1.0))[0][0]

    assert jax.jacfwd(minimum)(30.0) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("loops", [False, *slowly(True)])
def test_derivatives_are_the_same_in_any_box(loops):
    times = jnp.linspace(0, 5, 20)

    def misfit(p, y):
        residuals = p[0] - p[1] * times - y
        if loops:  # so that only forward mode works, and the Hessian comes from differences
            residuals = jax.lax.while_loop(
                lambda c: c[0] < 1, lambda c: (1, jnp.arcsinh(jnp.sinh(c[1]))), (0, residuals)
            )[1]
        return residuals @ residuals

    @jax.jit
    def sensitivity(upper):
        bounds = js.Bounds(jnp.full(2, 1e-3), jnp.full(2, upper))
        return jax.jacfwd(
            lambda y: (
                js.lbfgsb(
                    misfit, jnp.ones(2), bounds, args=(y,), jac="finite-differences" if loops else None
                ).x
            )
        )(5 * jnp.exp(-0.7 * times))

    expected = np.linalg.pinv(np.column_stack([np.ones(20), -times]))
    for upper in (1e2, 1e4, 1e7):
        np.testing.assert_allclose(sensitivity(upper), expected, atol=1e-4)
