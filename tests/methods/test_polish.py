import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxshade as js

BOX = [(0, 1)] * 4


def mixture(x, roots, valley):
    z = 2 * x
    return jnp.sum(jnp.sqrt(x + (1 - roots))) * roots + valley * jnp.sum(
        100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2
    )


def polished(roots, valley, **options):
    """The result, and the best value before the polish."""
    options = {"max_evals": 2000, "polish_share": 0.25, "history": [1500], "tol": 0.0, "runs": 3} | options
    result = js.minimize(mixture, BOX, "shade", args=(roots, valley), polish=True, **options)
    return result, result.history.fun[:, 0]


@pytest.mark.slow
def test_lbfgsb_finishes_a_valley_and_is_charged_for_its_gradients():
    result, before = polished(0.0, 1.0)
    assert np.all(before > 1e-3) and np.all(result.fun < 1e-20)
    assert np.all(result.nfev == 1500 + 3 * result.njev) and np.all(result.nfev < 2000)
    assert np.all(result.status == js.Status.BUDGET_SPENT)


def test_an_infinite_slope_at_the_bound():
    result, before = polished(1.0, 0.0)
    assert np.all(before > 0) and np.all(result.x == 0) and np.all(result.fun == 0)


def test_a_converged_run_is_polished_and_keeps_its_status():
    result, _ = polished(0.0, 1.0, tol=10.0)
    assert np.all(result.status == js.Status.CONVERGED) and np.all(result.nfev - 3 * result.njev == 100)
    assert np.all(result.fun < 1e-20)


def test_optax_sees_the_pytree_stays_inside_and_cannot_make_it_worse():
    def fun(x):
        return x["edge"] + jnp.where(x["wild"] > 0.9, jnp.nan, (x["wild"] - 0.5) ** 2)

    optimizer = optax.multi_transform({"a": optax.adam(0.1), "b": optax.sgd(1.5)}, {"edge": "a", "wild": "b"})
    bounds = js.Bounds(
        {"edge": np.float32(2), "wild": np.float32(0)}, {"edge": np.float32(3), "wild": np.float32(1)}
    )
    result = js.minimize(fun, bounds, "jso", max_evals=200, polish=optimizer, polish_share=0.5, history=[100])
    assert result.x["edge"] == 2 and result.fun < result.history.fun[0] and result.fun.dtype == np.float32
    assert (result.nfev, result.njev) == (199, 33) and result.fun == pytest.approx(fun(result.x))


@pytest.mark.slow
def test_a_host_function_is_polished_by_differences_within_its_constraint_and_resumes(tmp_path):
    seen, limit = [], np.inf

    def fun(x):
        if len(seen) == limit:
            raise KeyboardInterrupt
        seen.append(x)
        return (x[0] - 0.3) ** 2 + (x[1] - 2) ** 2

    def solve(**options):
        options = {
            "polish": True,
            "polish_share": 0.5,
            "max_evals": 200,
            "history": [100],
            "runs": 2,
        } | options
        constraint = scipy.optimize.LinearConstraint([[1, 1]], -np.inf, 1.6)
        return js.minimize(js.host(fun), [(0, 1)] * 2, "jso", constraints=constraint, **options)

    whole = solve()
    assert (
        len(seen) == whole.nfev.sum() and np.min(seen) >= 0 and np.max(seen) <= 1 and np.all(whole.njev == 0)
    )
    np.testing.assert_allclose(whole.x, [[0.3, 1]] * 2, atol=1e-6)

    limit = len(seen) + 210
    with pytest.raises(KeyboardInterrupt):
        solve(checkpoint=tmp_path / "run")
    limit = np.inf
    with pytest.raises(ValueError, match="polish"):
        solve(checkpoint=tmp_path / "run", polish=False)
    np.testing.assert_array_equal(solve(checkpoint=tmp_path / "run").x, whole.x)


@pytest.mark.slow
def test_an_objective_without_a_reverse_rule_falls_back_on_differences():
    def looping(x):
        return jax.lax.while_loop(lambda value: value > 10, lambda value: value / 2, jnp.sum((x - 0.3) ** 2))

    result = js.minimize(looping, BOX, "shade", max_evals=400, polish=True, polish_share=0.5)
    assert result.njev == 0 and result.fun < 1e-14


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"polish": "adam"}, TypeError, "optax optimizer"),
        ({"polish": optax.lbfgs()}, TypeError, "line search"),
        ({"polish": True, "polish_share": 5}, ValueError, "polish_share"),
    ],
)
def test_polish_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        js.minimize(jnp.sum, BOX, **options)
