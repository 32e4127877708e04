import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.problem import derivatives
from jaxshade.problem.answer import with_derivatives
from jaxshade.problem.checked import CheckedProblem

MATRIX = np.array([[3.0, 1, 0.5], [1, 2, 0.3], [0.5, 0.3, 1]])
PULL = np.array([4.0, 1, -0.5])


def quadratic(x, pull):
    return x @ MATRIX @ x / 2 - pull @ x


def exact(pull, upper, held):
    """The minimum of `quadratic`, with the first coordinate held at `upper` or free."""
    x = jnp.linalg.solve(MATRIX, pull)
    if held:
        x = jnp.append(upper, jnp.linalg.solve(MATRIX[1:, 1:], pull[1:] - MATRIX[1:, 0] * upper))
    return x, quadratic(x, pull)


def at(point, fun, bounds, *args):
    """The derivative rules, attached to a minimizer that is already known."""
    return with_derivatives(
        CheckedProblem.of(fun, bounds, args=args), point, fun(point, *jax.lax.stop_gradient(args))
    )


def assert_close(found, expected, atol=1e-6):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=atol), found, expected)


@jax.custom_vjp
def reverse_only(x, pull):
    return quadratic(x, pull)


# As in ODE solvers, the rule calls the function itself, so that it cannot be differentiated forward either.
reverse_only.defvjp(
    lambda x, pull: (reverse_only(x, pull), (x, pull)),
    lambda inputs, weight: jax.vjp(quadratic, *inputs)[1](weight),
)


def forward_only(x, pull):
    return jax.lax.while_loop(lambda total: total[0] < 1, lambda total: (1, quadratic(x, pull)), (0, 0.0))[1]


@pytest.mark.parametrize("fun", [quadratic, reverse_only, forward_only], ids=["both", "reverse", "forward"])
@pytest.mark.slow
def test_bounds_that_are_active_nearly_reached_or_only_close(fun):
    @jax.jit
    def jacobian(x, upper):
        def solve(pull, upper):
            return at(x, fun, js.Bounds(-9.0, jnp.array([upper, 9, 9])), pull)

        return jax.jacrev(solve, (0, 1))(PULL, upper)

    free = np.linalg.solve(MATRIX, PULL)[0]
    for upper, held, short in [(5.0, False, 0), (1.0, True, 0), (1.0, True, 1e-7), (free + 1e-5, False, 0)]:
        x = exact(PULL, upper, held)[0] - np.array([short, 0, 0])
        assert_close(jacobian(x, upper), exact_jacobian(PULL, upper, held))


exact_jacobian = jax.jit(jax.jacobian(exact, (0, 1)), static_argnums=2)


@pytest.mark.slow
def test_more_dimensions_than_a_dense_hessian_is_made_for():
    dim = derivatives.LARGEST_DENSE_HESSIAN + 1
    weights = np.linspace(1, 2, dim)

    def chain(x, pull):
        return jnp.sum(weights * x**2) / 2 + jnp.sum(jnp.diff(x) ** 2) / 2 - pull @ x

    def solve(pull):
        return js.lbfgsb(chain, np.zeros(dim), args=(pull,)).x

    hessian = np.diag(weights) + np.diff(np.eye(dim), axis=0).T @ np.diff(np.eye(dim), axis=0)
    expected, pull = np.linalg.solve(hessian, weights), np.cos(np.arange(dim))
    backward = jax.jit(jax.grad(lambda pull: solve(pull) @ weights))
    assert f"{dim}x{dim}" not in backward.lower(pull).as_text()
    assert_close((backward(pull), jax.jvp(solve, (pull,), (weights,))[1]), (expected, expected))


def test_an_eager_derivative_follows_new_data_and_compiles_once(compilations):
    def slope(scale):
        fun = lambda x, p: jnp.sum(jax.nn.softplus(x - scale * p) + jax.nn.softplus(scale * p - x))  # noqa: E731
        return jax.grad(lambda p: js.lbfgsb(fun, np.zeros(2), args=(p,)).x[0])(0.5)

    assert slope(2.0) == pytest.approx(2)
    with compilations() as compiled:
        assert slope(3.0) == pytest.approx(3)
    assert not compiled


def test_second_derivatives_an_infinite_slope_and_an_idle_coordinate():
    def fun(x, p):
        return jnp.exp(x[0]) - p * x[0] + jnp.sqrt(x[1])

    def solve(p):
        x, value = at(jnp.array([np.log(2), 0, 0.5]), fun, [(-3, 3), (0, 1), (0, 1)], p)
        return jnp.append(x, value)

    # x[0] = ln p, and the value is p - p ln p.
    first, second = jax.jit(lambda p: (jax.jacrev(solve)(p), jax.hessian(solve)(p)))(2.0)
    assert_close((first, second), (np.array([0.5, 0, 0, -np.log(2)]), np.array([-0.25, 0, 0, -0.5])))


@pytest.mark.slow
def test_through_minimize_with_runs_pytrees_an_integer_and_an_active_bound():
    def fun(x, data):
        return quadratic(x["real"], data["pull"]) + (x["whole"] - data["pull"][1] - 1.2) ** 2

    def solve(pull):
        bounds = js.Bounds(-9.0, {"real": np.array([1.0, 9, 9]), "whole": 9.0})
        integrality = {"real": False, "whole": True}
        result = js.minimize(
            fun, bounds, "jso", args=({"pull": pull},), integrality=integrality, runs=2, max_evals=8000
        )
        return result.x["real"], result.x["whole"], result.best().fun

    real, whole, value = jax.jit(jax.jacrev(solve))(PULL)
    (of_x, _), (of_value, _) = exact_jacobian(PULL, 1.0, True)
    assert_close(
        (real, whole, value), (np.stack([of_x] * 2), np.zeros((2, 3)), of_value + np.array([0, 0.4, 0])), 1e-5
    )


@pytest.mark.slow
def test_through_lbfgsb_and_a_closure_against_finite_differences():
    def fun(x, p):
        return jnp.sum(jnp.cosh(x - p * jnp.arange(3))) + p * (x[0] * x[2] - 1) ** 2

    def outer(p, closure):
        call, args = (lambda x: fun(x, p), ()) if closure else (fun, (p,))
        result = js.lbfgsb(call, np.zeros(3), [(-2, 1.3)] * 3, args=args, ftol=0, gtol=1e-12)
        return result.fun + jnp.sum(result.x**2)

    expected = float(outer(1.0 + 1e-3, False) - outer(1.0 - 1e-3, False)) / 2e-3
    assert jax.grad(outer)(1.0, False) == pytest.approx(expected, rel=1e-4)
    assert jax.grad(outer)(1.0, True) == pytest.approx(expected, rel=1e-4)


def test_it_adds_no_operation_unless_differentiated():
    def attach(pull, x, value):
        return with_derivatives(CheckedProblem.of(quadratic, [(-9, 9)] * 3, args=(pull,)), x, value)

    assert "dot" not in jax.jit(attach).lower(PULL, PULL, 0.0).as_text()
    assert "dot" in jax.jit(jax.jacfwd(attach)).lower(PULL, PULL, 0.0).as_text()


def test_constraints_refuse_to_be_differentiated():
    def solve(limit):
        constraint = NonlinearConstraint(lambda x: x[0] - limit, 0, np.inf)
        return js.minimize(jnp.sum, [(0, 1)] * 2, "jso", constraints=constraint, max_evals=100).fun

    with pytest.raises(TypeError, match="multipliers"):
        jax.eval_shape(jax.grad(solve), 0.5)
