import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import benchmark, slowly

import jaxshade as js
from jaxshade import LocalStatus
from jaxshade.methods import quadratic_model
from jaxshade.methods.differences import Differences
from jaxshade.methods.lbfgsb import Lbfgsb

BENCHMARK = benchmark("lbfgsb_problems")
rosenbrock = BENCHMARK.rosenbrock


def watched(fun):
    """`fun` as a host function of value and gradient, so that problems of one size share a compilation."""
    both, seen = jax.jit(jax.value_and_grad(fun)), []

    def call(x, *args):
        seen.append(x.copy())
        return both(x, *args)

    return js.host(call), seen


@pytest.mark.slow
def test_it_reaches_scipys_minimum_in_about_as_many_evaluations_before_it_confirms():
    ratios = []
    for fun, dim, lower, upper in BENCHMARK.PROBLEMS:
        x0, bounds = BENCHMARK.start_and_bounds(dim, lower, upper)
        both, seen = watched(fun)
        ours = js.lbfgsb(both, x0, bounds, jac=True)
        assert len(seen) == ours.nfev == ours.njev
        assert lower <= np.min(seen) and np.max(seen) <= upper
        theirs = scipy.optimize.minimize(both.fn, x0, jac=True, bounds=bounds, method="L-BFGS-B")
        assert ours.success and ours.fun <= theirs.fun + 1e-6 * max(1, abs(theirs.fun)), (fun, dim)
        # A looser tolerance leaves out the iterations that confirm the ending.
        ratios.append(js.lbfgsb(both, x0, bounds, jac=True, gtol=1.001e-5).nfev / theirs.nfev)
    assert len(ratios) >= 20 and np.median(ratios) <= 1.2


def test_with_absolute_settings_it_asks_for_scipys_points():
    tell = jax.jit(Lbfgsb.tell)
    for fun, lower, upper in [(rosenbrock, 0, 2), (rosenbrock, 1.1, np.inf), (BENCHMARK.powers, -2, 2)]:
        x0, bounds = BENCHMARK.start_and_bounds(10, lower, upper)
        both, seen = watched(fun)
        scipy.optimize.minimize(both.fn, x0, jac=True, bounds=bounds, method="L-BFGS-B")
        method = Lbfgsb(*np.array(bounds, float).T, absolute=True)
        state = method.start(jnp.asarray(x0))
        for point in list(seen):
            assert state.status == LocalStatus.RUNNING
            np.testing.assert_allclose(state.point, point, atol=1e-6)
            state = tell(method, state, *both(state.point))
        assert state.status != LocalStatus.RUNNING


def test_the_compact_form_is_bfgs_and_the_cauchy_point_is_the_first_minimizer_on_the_path():
    @jax.jit
    def compute(steps, changes, gradient, down, up):
        model = quadratic_model.empty(4, 6, float)
        for pair in zip(steps, changes, strict=True):
            model = quadratic_model.learn(model, *pair)
        factor, middle = quadratic_model.compact_form(model)
        inverse = jnp.linalg.inv(middle)
        corner = quadratic_model.cauchy_point(factor, inverse, -gradient / model.curvature, down, up)
        return model.curvature * (jnp.eye(6) - factor.T @ inverse @ factor), corner

    rng = np.random.default_rng(0)
    for _ in range(20):
        steps, root = rng.normal(size=(3, 6)), rng.normal(size=(6, 6))
        changes, gradient = steps @ root @ root.T, 5 * rng.normal(size=6)
        down, up = rng.uniform(size=(2, 6)) * (rng.uniform(size=(2, 6)) > 0.15) * [[-1], [1]]
        hessian = np.eye(6) * (changes[-1] @ changes[-1]) / (steps[-1] @ changes[-1])
        for s, y in zip(steps, changes, strict=True):
            hessian += np.outer(y, y) / (s @ y) - np.outer(hessian @ s, hessian @ s) / (s @ hessian @ s)
        path = np.clip(-np.geomspace(1e-5, 1e3, 100_000)[:, None] * gradient, down, up)
        values = path @ gradient + np.sum(path @ hessian * path, axis=1) / 2
        found, corner = compute(steps, changes, gradient, down, up)
        np.testing.assert_allclose(found, hessian, atol=1e-9)
        np.testing.assert_allclose(corner, path[np.argmax(np.diff(values, append=np.inf) >= 0)], atol=1e-3)


def test_an_active_bound():
    result = js.lbfgsb(watched(rosenbrock)[0], [-1.2, 1.0], [(None, 0.5), (None, None)], jac=True)
    assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25, abs=1e-7)


@pytest.mark.parametrize("jac", [True, "finite-differences"])
def test_a_line_search_near_a_bound_stays_feasible(jac):
    both, seen = watched(lambda x: jnp.where(x[0] <= 1, -x[0], jnp.nan))
    fun = both if jac is True else js.host(lambda x: both(x)[0])
    result = js.lbfgsb(fun, [0.9, 3.0], [(0, 1), (3, 3)], jac=jac)
    assert result.success and result.x.tolist() == [1, 3] and len(seen) == result.nfev
    assert np.all((np.array(seen) >= [0, 3]) & (np.array(seen) <= [1, 3]))


@pytest.mark.parametrize(
    ("fun", "x0", "best"),
    [
        (lambda x: jnp.sum(jnp.sqrt(x)), [0.3, 0.0], [0, 0]),
        (lambda x: jnp.sum(x - jnp.sqrt(x)), [0.0, 4.0], [0.25, 0.25]),
        (lambda x: jnp.sum(x - jnp.log(x - 1)), [4.9, 3.0], [2, 2]),
    ],
    ids=["infinite slope outward", "infinite slope inward", "NaN in a part of the box"],
)
def test_slopes_and_values_that_are_not_finite(fun, x0, best):
    result = js.lbfgsb(watched(fun)[0], x0, [(0, 5), (0, 5)], jac=True)
    assert result.success
    np.testing.assert_allclose(result.x, best, atol=1e-4)


def scaled(x, length, height):
    return height * rosenbrock(x / length)


@pytest.mark.parametrize("jac", [True, "finite-differences"])
def test_no_scale_is_special(jac):
    both = watched(scaled)[0]
    fun = both if jac is True else js.host(lambda *inputs: both(*inputs)[0])
    for length, height in [(1e-30, 1.0), (1e30, 1.0), (1.0, 1e-100), (1.0, 1e100), (1e-50, 1e-50)]:
        box = [(-2 * length, 2 * length)] * 2
        result = js.lbfgsb(fun, [-1.2 * length, length], box, args=(length, height), jac=jac)
        np.testing.assert_allclose(result.x / length, 1, atol=5e-3, err_msg=str((length, height)))


DAYS = np.arange(30.0)
DESIGNS = {
    "a line on Unix times": np.vander(1.7e9 + 86400 * DAYS, 2),
    "a cubic": np.vander(np.linspace(0, 1000, 30), 4),
    "a cubic on years": np.vander(1900 + 4 * DAYS, 4),
    "columns in other units": np.random.default_rng(0).normal(size=(30, 4)) * [1e-8, 1, 1e4, 1e8],
}


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("name", [*list(DESIGNS)[:1], *slowly(*list(DESIGNS)[1:])])
def test_a_badly_scaled_fit_reaches_its_minimum(name, is_exact):
    design, y = DESIGNS[name], (DAYS / 10) ** 1.2 + np.sin(DAYS**2) / 10

    def both(p):
        return np.sum((design @ p - y) ** 2), 2 * design.T @ (design @ p - y)

    fun, jac = (both, True) if is_exact else (lambda p: both(p)[0], None)
    result = js.lbfgsb(js.host(fun), np.zeros(design.shape[1]), jac=jac)
    least = np.linalg.lstsq(design / np.abs(design).max(axis=0), y, rcond=1e-15)[1][0]
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)


def test_differences_find_their_own_steps():
    times = 1.7e9 + np.arange(0, 600, 10.0)

    def peak(p):
        return np.exp(-0.5 * ((times - p[0]) / p[1]) ** 2)

    result = js.lbfgsb(js.host(lambda p: np.sum((peak(p) - peak([1.7e9 + 317, 30])) ** 2)), [1.7e9 + 300, 40])
    assert result.success and result.fun < 1e-12
    result = js.lbfgsb(js.host(lambda x: 1e12 * scipy.optimize.rosen(x)), [-1.2, 1], [(-5, 5)] * 2)
    assert result.success and result.nfev < 2000 and scipy.optimize.rosen(result.x) < 1e-12


def test_a_start_at_the_minimum_succeeds_and_a_stall_at_a_kink_does_not():
    t = np.linspace(0, 5, 30)
    fit = watched(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) - 3 * np.exp(-0.7 * t)) ** 2))[0]
    assert js.lbfgsb(fit, [3, 0.7], [(0, 1000), (-10, 10)], jac=True).success
    ridge = watched(lambda x: 1 + 10 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 9) ** 2 / 99)[0]
    result = js.lbfgsb(ridge, [1.0, 2.0], jac=True)
    assert not result.success or result.fun < 1 + 1e-6


def test_limits_and_a_wrong_gradient_are_reported():
    both, box = watched(rosenbrock)[0], [(-2, 2)] * 2
    result = js.lbfgsb(both, [-1.2, 1.0], box, jac=True, max_iter=3)
    assert (result.nit, result.status, result.success) == (3, LocalStatus.BUDGET_SPENT, False)
    for budget in (1, 2, 10):
        result = js.lbfgsb(js.host(scipy.optimize.rosen), [-1.2, 1.0], box, max_evals=budget)
        assert (result.nfev, result.njev, result.status) == (budget, 0, LocalStatus.BUDGET_SPENT)
        assert result.fun == scipy.optimize.rosen(np.asarray(result.x))
    result = js.lbfgsb(js.host(lambda x: x @ x), [0.0, 0.0], box, jac=lambda x: np.ones(2))
    assert result.status == LocalStatus.LINE_SEARCH_FAILED and result.fun == 0 and not result.success


@pytest.mark.slow
def test_under_vmap_each_run_ends_in_its_own_way(float32_only):
    def solve(x0, height, upper, budget):
        return js.lbfgsb(scaled, x0, js.Bounds(-2.0 + 0 * x0, upper), args=(1.0, height), max_evals=budget)

    x0 = jnp.array([[-1.2, 1], [1, 1], [0, 0], [0, 0], [-1.2, 1]])
    height, upper = jnp.array([1, 1, jnp.nan, 1, 1]), jnp.array([2, 2, 2, -3, 2.0])
    result = jax.jit(jax.vmap(solve))(x0, height, upper, jnp.array([500, 500, 500, 500, 7]))
    assert result.x.dtype == result.fun.dtype == np.float32
    np.testing.assert_allclose(result.x[:2], 1, atol=1e-3)
    assert result.success.tolist() == [True, True, False, False, False]
    assert result.nfev[1:].tolist() == [1, 1, 0, 7]
    assert result.status[2:].tolist() == [
        LocalStatus.NOT_FINITE,
        LocalStatus.BAD_INPUT,
        LocalStatus.BUDGET_SPENT,
    ]


def test_pytrees_and_a_given_gradient_compile_once(compilations):
    counts = []

    def fun(x, centre):
        return jnp.sum((x["a"] - centre) ** 2) + (x["b"] + centre) ** 2

    def jac(x, centre):
        return {"a": 2 * (x["a"] - centre), "b": 2 * (x["b"] + centre)}

    for centre, upper, budget in [(0.5, 1.0, 50), (3.0, 2.0, 60)]:
        bounds = js.Bounds({"a": np.zeros(2, np.float32), "b": np.float32(-9)}, upper)
        x0 = {"a": np.zeros(2), "b": centre / 9}
        with compilations() as compiled:
            result = js.lbfgsb(fun, x0, bounds, args=(centre,), jac=jac, max_evals=budget, gtol=centre * 1e-6)
        counts.append(len(compiled))
        assert result.x["a"].dtype == np.float32
        np.testing.assert_allclose(
            [*result.x["a"], result.x["b"]], [min(centre, upper)] * 2 + [-centre], atol=1e-4
        )
    assert counts[0] > counts[1] == 0


def test_finite_differences_in_several_batches_without_bounds():
    centre = np.linspace(-1, 1, 400)
    result = js.lbfgsb(lambda x: jnp.sum(jnp.cosh(x - centre)), np.zeros(400), jac="finite-differences")
    assert result.success and result.nfev % 401 == 0 and result.njev == 0
    np.testing.assert_allclose(result.x, centre, atol=1e-3)


def test_differences_turn_round_at_a_bound_and_skip_a_pinned_coordinate():
    lower, upper = jnp.array([0, 0, 2, 0.0]), jnp.array([1, 1, 2, 1e-10])
    differences, x = Differences(lower, upper, 1.0, rows=3, fixed_step=1e-8), jnp.array([0, 1, 2, 8e-11])
    batches, counts = zip(*(differences.batch(x, jnp.int32(i)) for i in (0, 3)), strict=True)
    points = np.concatenate(batches)
    assert counts == (3, 2) and np.all((lower <= points) & (points <= upper))
    slopes = np.array([1, -2, 3, 1e3])
    np.testing.assert_allclose(differences.gradient(x, points[:5] @ slopes), [1, -2, 0, 1e3], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "options", "error", "message"),
    [
        (rosenbrock, {"x0": [3.0, 0.0]}, ValueError, "inside the bounds"),
        (rosenbrock, {"jac": "2-point"}, ValueError, "jac must be"),
        (rosenbrock, {"jac": True}, ValueError, "value, gradient"),
        (rosenbrock, {"jac": lambda x: x[:1]}, ValueError, "gradient must have the shape"),
        (rosenbrock, {"max_evals": 0}, ValueError, "max_evals"),
        (rosenbrock, {"ftol": -1}, ValueError, "ftol"),
        (rosenbrock, {"memory": 0}, ValueError, "memory"),
        (js.host(np.sum), {"jac": "autodiff"}, ValueError, "cannot be differentiated"),
        (lambda x: x, {}, ValueError, "one number"),
        (lambda x: float(x[0]), {}, TypeError, "jaxshade.host"),
    ],
)
def test_mistakes_are_named(fun, options, error, message):
    with pytest.raises(error, match=message):
        js.lbfgsb(fun, **{"x0": [0.0, 0.0], "bounds": [(-2, 2)] * 2} | options)
