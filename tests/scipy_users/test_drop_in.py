"""What `jaxshade.scipy` promises, beyond what SciPy's own tests ask."""

import doctest
import inspect
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from jaxshade.scipy import differential_evolution, method

# One shape for nearly all, so that little is compiled.
BOX = [(-2, 2)] * 2


def bowl(x, centre=0.5):
    return (x[0] - centre) ** 2 + (x[1] - centre) ** 2 + 1


def recording(fun):
    def recorded(x, *args):
        recorded.points.append(x)
        return fun(x, *args)

    recorded.points = []
    return recorded


def test_the_signature_is_scipys():
    ours, theirs = (
        inspect.signature(each).parameters
        for each in (differential_evolution, optimize.differential_evolution)
    )
    assert [(p.name, p.kind) for p in ours.values()] == [(p.name, p.kind) for p in theirs.values()]
    differing = {name for name in ours if ours[name].default != theirs[name].default}
    assert differing == {"strategy", "mutation", "recombination", "updating"}


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 1], ub=0)])
def test_the_result_has_scipys_fields(constraints):
    ours, theirs = (
        each(bowl, BOX, rng=0, constraints=constraints, polish=False)
        for each in (differential_evolution, optimize.differential_evolution)
    )
    assert type(ours) is optimize.OptimizeResult
    assert {name: np.shape(value) for name, value in ours.items()} == {
        name: np.shape(value) for name, value in theirs.items()
    }
    assert (ours.success, ours.message) == (True, theirs.message)
    assert ours.population_energies.tolist() == [bowl(x) for x in ours.population]
    assert ours.fun == ours.population_energies.min() == bowl(ours.x)


@pytest.mark.parametrize("is_x64", [False, True])
def test_it_computes_in_float64_and_leaves_the_setting_alone(is_x64, float32_only):
    jax.config.update("jax_enable_x64", is_x64)

    def far_from_zero(x):
        assert (type(x), x.dtype, jax.config.jax_enable_x64) == (np.ndarray, np.float64, is_x64)
        return bowl(x - 1e9) - 1

    result = differential_evolution(far_from_zero, np.add(BOX, 1e9), rng=0, polish=False)
    np.testing.assert_allclose(result.x - 1e9, 0.5, atol=1e-5)
    assert jax.config.jax_enable_x64 == is_x64


def test_a_jitted_function_is_compiled_for_the_population_in_float64(float32_only):
    traced = recording(lambda x, centre, power: jnp.sum((x - centre) ** power))
    compiled, centre = jax.jit(traced, static_argnums=2), np.full(2, 0.1)
    result = differential_evolution(compiled, BOX, (centre, 2), rng=0, polish=False)
    np.testing.assert_allclose(result.x, centre, atol=1e-12)
    assert [x.dtype for x in traced.points if isinstance(x, jax.Array)] == [
        np.float64
    ] * 2  # one for its indices
    assert differential_evolution(compiled, BOX, (centre, 2), rng=0, maxiter=3).fun < 1e-20


@pytest.mark.parametrize("error", [ValueError("mine"), StopIteration(), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("call", [1, 50, 95], ids=["at first", "in the search", "in the polish"])
def test_an_exception_passes_unchanged(error, call):
    def failing(x):
        if len(fun.points) == call:
            raise error
        return bowl(x)

    fun = recording(failing)
    with pytest.raises(type(error)) as caught:
        differential_evolution(fun, BOX, maxiter=2, rng=0)
    assert caught.value is error


@pytest.mark.parametrize("maxiter", [0, 1, 3])
def test_a_tiny_maxiter_is_kept_to(maxiter):
    fun = recording(rosen)
    result = differential_evolution(fun, BOX, maxiter=maxiter, polish=False, rng=0)
    assert (result.nit, result.success) == (maxiter, False)
    assert result.nfev == len(fun.points) == 30 * (maxiter + 1)


def test_a_huge_maxiter_is_a_mere_cap():
    usual, huge = (differential_evolution(rosen, BOX, maxiter=most, rng=0) for most in (1000, sys.maxsize))
    assert usual.success
    assert (huge.nfev, huge.fun) == (usual.nfev, usual.fun)


def test_a_search_that_cannot_converge_ends_by_itself():
    result = differential_evolution(lambda x: np.nan, BOX, maxiter=10**9, rng=0)
    assert not result.success
    assert result.nit < 1100


def test_a_plateau_is_not_taken_for_convergence():
    def well(x):
        return 100 - np.exp(-((bowl(x) - 1) / 0.01))

    result = differential_evolution(well, BOX, rng=0, polish=False)
    assert result.fun < 99.1


@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
@pytest.mark.parametrize("name", ["rng", "seed"])
def test_a_seed_repeats_a_search(name, make):
    first, again, other = (
        differential_evolution(rosen, BOX, maxiter=2, polish=False, **{name: make(seed)}).fun
        for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(("x_unit", "f_unit"), [(1, 1), (1e-9, 1e12), (1e7, 1e-15)])
def test_the_polish_does_not_depend_on_units(x_unit, f_unit):
    box = np.multiply(BOX, x_unit)
    result = differential_evolution(lambda x: f_unit * (rosen(x / x_unit) + 1), box, maxiter=5, rng=0)
    np.testing.assert_allclose(result.x / x_unit, 1, atol=1e-5)


@pytest.mark.parametrize("inner", [0, 0.999], ids=["a disc", "a thin ring"])
def test_the_objective_never_sees_an_infeasible_point_even_in_the_polish(inner):
    fun, circle = recording(np.sum), NonlinearConstraint(lambda x: x @ x, inner, 1)
    result = differential_evolution(fun, BOX, constraints=circle, rng=0)
    assert all(inner <= x @ x <= 1 for x in fun.points)
    assert (result.success, result.nfev) == (True, len(fun.points))
    np.testing.assert_allclose(result.x, -(0.5**0.5), atol=1e-6)


def test_an_equality_is_met():
    result = differential_evolution(bowl, BOX, constraints=LinearConstraint([1, 2], 3, 3), rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, [0.8, 1.1], atol=1e-6)


def test_whole_numbers_stay_whole():
    fun = recording(bowl)
    result = differential_evolution(fun, BOX, (1.7,), integrality=[True, False], rng=0)
    assert {x[0] for x in fun.points} == {-2, -1, 0, 1, 2}
    np.testing.assert_allclose(result.x, [2, 1.7], atol=1e-6)


def test_columns_and_a_map_give_the_same_search():
    options = {"rng": 0, "updating": "deferred", "polish": False}
    plain = differential_evolution(bowl, BOX, **options)
    mapped = differential_evolution(bowl, BOX, workers=map, **options)
    fun = recording(bowl)
    by_columns = differential_evolution(fun, BOX, vectorized=True, **options)
    assert plain.fun == mapped.fun == by_columns.fun
    assert [x.shape for x in fun.points] == [(2, 30)] * by_columns.nfev


@pytest.mark.slow
def test_workers_are_processes_and_take_a_lambda():
    here, options = [], {"rng": 0, "updating": "deferred", "maxiter": 3, "polish": False}
    result = differential_evolution(lambda x: here.append(x) or rosen(x), BOX, workers=2, **options)
    assert len(here) < 10 < result.nfev
    assert result.fun == differential_evolution(rosen, BOX, **options).fun


def test_a_named_strategy_gets_its_f_and_cr():
    """With F = 0 and CR = 1, each trial of best1bin is the best member."""
    fun = recording(bowl)
    differential_evolution(fun, BOX, (), "best1bin", 1, mutation=0, recombination=1, polish=False, rng=0)
    np.testing.assert_array_equal(fun.points[30:], [min(fun.points[:30], key=bowl)] * 30)


def test_immediate_updating_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="in place of 'immediate'") as caught:
        differential_evolution(bowl, BOX, updating="immediate", maxiter=1)
    assert [each.filename for each in caught] == [__file__]


def test_as_a_method_it_takes_minimizes_constraints_and_callback():
    seen, constraint = [], {"type": "ineq", "fun": lambda x, most: most - x[0], "args": (0.2,)}
    result = optimize.minimize(
        bowl,
        [0, 0],
        (1,),
        method,
        bounds=BOX,
        constraints=constraint,
        callback=seen.append,
        options={"rng": 0},
    )
    np.testing.assert_allclose(result.x, [0.2, 1], atol=1e-6)
    assert (result.status, np.shape(seen)) == (0, (result.nit, 2))


def test_as_a_method_it_starts_from_x0_and_names_what_it_does_not_use():
    with pytest.warns(optimize.OptimizeWarning, match="does not use jac, ftol"):
        result = optimize.minimize(
            rosen,
            [1, 1],
            method=method,
            jac=optimize.rosen_der,
            bounds=BOX,
            options={"maxiter": 0, "ftol": 1},
        )
    assert (result.fun, result.status) == (0, 1)


@pytest.mark.parametrize("bounds", [None, [(0, None), (0, 1)], [(0, 1)] * 3])
def test_as_a_method_it_needs_a_box(bounds):
    with pytest.raises(ValueError, match="finite bounds"):
        optimize.minimize(rosen, [0, 0], method=method, bounds=bounds)


@pytest.mark.parametrize("function", [differential_evolution, method])
def test_the_example_runs(function):
    (example,) = doctest.DocTestFinder().find(function, globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
