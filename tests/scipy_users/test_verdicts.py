"""The drop-in gives the right answer, an error that names the cause, or no success."""

import functools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import NonlinearConstraint, rosen

from jaxshade.scipy import differential_evolution, method

BOX = [(-5, 5)] * 2
DEFERRED = {"updating": "deferred", "rng": 0}


def bowl(x):
    return np.sum((x - 1) ** 2, axis=0)


def towards_the_best(candidate, population, rng):
    first, second = population[rng.choice(len(population), 2, replace=False)]
    return population[0] + 0.8 * (first - second)


WAYS = [
    pytest.param({}, id="one by one"),
    pytest.param({"vectorized": True}, id="vectorized"),
    pytest.param({"workers": map}, id="map"),
    pytest.param({"strategy": towards_the_best}, id="own strategy"),
    pytest.param({"workers": 2}, id="processes", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("way", WAYS)
def test_a_masked_value_is_nan(way):
    def logs(x):
        first, second = np.ma.log(x)
        return first**2 + second**2 + 1

    result = differential_evolution(logs, BOX, **DEFERRED, **way)
    assert result.success
    np.testing.assert_allclose([*result.x, result.fun], 1, atol=1e-6)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("pack", [lambda rows: rows, list], ids=["an array", "a list"])
def test_a_masked_constraint_is_violated(pack, vectorized):
    roots = NonlinearConstraint(lambda x: pack(np.ma.sqrt(x - 2)), -np.inf, 1)
    result = differential_evolution(bowl, BOX, constraints=roots, vectorized=vectorized, **DEFERRED)
    assert np.all(result.x >= 2)


@pytest.mark.parametrize("kind", [Decimal, Fraction, lambda value: np.array([value], object)])
@pytest.mark.parametrize("vectorized", [False, True])
def test_any_kind_of_real_number_will_do(kind, vectorized):
    def fun(x):
        return [kind(value) for value in bowl(x) + 1] if vectorized else kind(bowl(x) + 1)

    result = differential_evolution(fun, BOX, vectorized=vectorized, **DEFERRED)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("value", [None, "1", 1j])
def test_what_is_no_real_number_is_refused(value):
    with pytest.raises(RuntimeError, match="must return a scalar"):
        differential_evolution(lambda x: value, BOX)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: -np.inf if x[0] == -5 else x[0] + bowl(x[1:]), "-inf"),
        (lambda x: -np.inf if x[0] < 0 else 1, "-inf"),
        (lambda x: np.inf, "no finite value"),
        (lambda x: np.ma.masked, "no finite value"),
    ],
)
def test_without_a_finite_minimum_there_is_no_success(fun, cause):
    result = differential_evolution(fun, BOX, maxiter=100, rng=0)
    assert not result.success
    assert cause in result.message


@pytest.mark.parametrize("way", [WAYS[2], WAYS[4]])
def test_workers_do_not_take_stop_iteration_for_their_end(way):
    with pytest.raises(RuntimeError, match="func raised StopIteration"):
        differential_evolution(lambda x: next(iter(())), BOX, **DEFERRED, **way)


@pytest.mark.parametrize("call", [1, 20, 70, 100, 110])
def test_a_constraints_stop_iteration_passes_unchanged(call):
    left = iter(range(call - 1))
    running_out = NonlinearConstraint(lambda x: 0 * next(left) + x[0], -np.inf, 0)
    with pytest.raises(StopIteration):
        differential_evolution(bowl, BOX, constraints=running_out, maxiter=1, rng=0)


@pytest.mark.parametrize("strategy", [None, "best1bin"])
@pytest.mark.parametrize("spread", [[0, 0], [1, 0], [1e-6, 1e-6]])
def test_a_first_population_without_spread_still_searches(spread, strategy):
    init = 3 + spread * np.random.default_rng(0).uniform(-1, 1, (30, 2))
    result = differential_evolution(bowl, BOX, init=init, strategy=strategy, polish=False, rng=0)
    assert result.success
    assert result.fun < 1e-10


def test_a_trial_of_ones_own_strategy_competes_with_its_candidate():
    seen = []

    def shrinking_every_other(candidate, population, rng):
        seen.append(population[candidate, 0] / (1 + candidate % 2))
        return population[candidate] / (1 + candidate % 2)

    result = differential_evolution(lambda x: x @ x, BOX, (), shrinking_every_other, 3, polish=False, rng=0)
    np.testing.assert_allclose(np.sort(result.population[:, 0]), np.sort(seen[-30:]))


def test_a_fixed_variable_is_equal_in_all_of_init():
    init = np.column_stack([np.linspace(-5, 5, 30), np.full(30, 2)])
    result = differential_evolution(bowl, [(-5, 5), (2, 2)], init=init, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)


@pytest.mark.parametrize("strategy", [None, "best1bin"])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e10 + bowl(x),
        lambda x: np.float32(1) + rosen(np.float32(x)),
        lambda x: float(np.float32(10 + bowl(x))) / 7,
        lambda x: 1e6 + bowl(x) + 10 * np.sum(1 - np.cos(2 * np.pi * x)),
    ],
    ids=["an offset", "float32", "scaled float32", "an offset and ripples"],
)
def test_rounded_values_give_the_minimum_as_far_as_they_can(fun, strategy):
    result = differential_evolution(fun, BOX, strategy=strategy, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=3e-3)


@pytest.mark.parametrize(
    ("fun", "centre"),
    [
        (lambda x: np.float32(1e8 + bowl(x)), 0),
        (lambda x: np.float32(1e12 + bowl(x)), 0),
        (lambda x: float(np.float32(1e4 + rosen(x))) / 7, 0),
        (lambda x: np.float32(1e-44 * bowl(x)), 0),
        (lambda x: 1e16 + bowl(x), 0),
        (lambda x: bowl(np.float32(x) - np.float32(2459000) - np.float32(0.1)), 2459000),
    ],
    ids=["an offset", "a larger one", "scaled", "underflow", "float64", "Julian dates"],
)
def test_rounding_that_hides_the_minimum_is_no_success(fun, centre):
    result = differential_evolution(fun, np.add(BOX, centre), rng=0)
    assert not result.success
    assert "float32" in result.message


@pytest.mark.parametrize(
    ("fun", "constraints"),
    [
        (lambda x: 1000 + np.floor(bowl(x)), ()),
        (lambda x: 1 + bowl(x[:1]), ()),
        (lambda x: 0, NonlinearConstraint(bowl, 0, 1)),
    ],
    ids=["steps", "an unused variable", "any feasible point"],
)
def test_a_plateau_that_is_meant_is_a_success(fun, constraints):
    assert differential_evolution(fun, BOX, constraints=constraints, rng=0).success


def test_a_polish_that_is_still_descending_is_no_success():
    result = differential_evolution(rosen, [(-1e6, 1e6)] * 2, rng=0)
    assert not result.success or result.fun < 1e-10


def test_calls_that_disturb_each_other_are_refused():
    state = {}

    def racing(x):
        state["x"] = x
        time.sleep(1e-4)
        return bowl(state["x"])

    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError, match="disturb each other"):
        differential_evolution(racing, BOX, workers=pool.map, maxiter=3, **DEFERRED)


def test_a_jitted_function_is_traced_with_todays_globals(float32_only):
    data = {"centre": 1.0}
    fun = jax.jit(lambda x: jnp.sum((x - data["centre"]) ** 2) + 1)
    for data["centre"] in (1.0, 2.0):
        result = differential_evolution(fun, BOX, rng=0)
        np.testing.assert_allclose(result.x, data["centre"], atol=1e-6)
    assert result.fun == pytest.approx(fun(result.x))
    assert differential_evolution(fun, BOX, rng=0).success
    data["centre"] = 3.0
    with pytest.raises(ValueError, match="has changed since it was first called"):
        differential_evolution(fun, BOX, rng=0)


def test_a_jitted_method():
    class Model:
        @functools.partial(jax.jit, static_argnums=0)
        def loss(self, x):
            return jnp.sum((x - 1) ** 2)

    np.testing.assert_allclose(differential_evolution(Model().loss, BOX, rng=0).x, 1)


def test_an_index_out_of_range_in_a_constraint_or_a_table():
    with pytest.raises(IndexError):
        differential_evolution(bowl, BOX, constraints=NonlinearConstraint(jax.jit(lambda x: x[2]), 0, 1))
    read = jax.jit(lambda x, table: table[x[0].astype(int)] - 0.01 * x[0])
    for highest in (3, 4):
        result = differential_evolution(
            read, [(0, highest)] * 2, (-jnp.arange(4.0),), integrality=True, rng=0
        )
        assert result.success == (highest == 3)


def test_data_that_the_callers_jax_rounds_is_no_success(float32_only):
    times = 1.7e9 + np.arange(0, 600, 10.0)
    loss = jax.jit(lambda p, t: jnp.mean((t - 1.7e9 - p[0]) ** 2) + p[1] ** 2)
    result = differential_evolution(lambda p: float(loss(p, times)), [(0, 600), (-99, 99)], rng=0)
    assert not result.success and "float32" in result.message


@pytest.mark.parametrize("seed", range(8))
def test_the_polish_follows_a_variable_far_below_the_members_spread(seed):
    t = np.linspace(0, 1e-3, 40)
    result = differential_evolution(
        lambda p: np.sum((p[0] * np.exp(-t / p[1]) - np.exp(-t / 2e-4)) ** 2),
        [(0, 10), (1e-9, 1e3)],
        rng=seed,
    )
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("fun", [lambda x, d: x[2], lambda x, d: x[0] * d[3]])
def test_an_index_that_jax_would_clamp_is_refused(fun):
    with pytest.raises(IndexError):
        differential_evolution(jax.jit(fun), BOX, (jnp.ones(3),))


@pytest.mark.parametrize(("chosen", "used"), [(None, "highest"), ("bfloat16", "bfloat16")])
def test_products_have_full_precision_unless_another_is_chosen(chosen, used):
    seen = set()

    @jax.jit
    def fun(x):
        if isinstance(x, jax.Array):
            seen.add(jax.config.jax_default_matmul_precision)
        return x @ x

    with jax.default_matmul_precision(chosen):
        differential_evolution(fun, BOX, constraints=NonlinearConstraint(fun, 0, 9), maxiter=1, rng=0)
    assert seen == {used}


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_only_a_type_checker_imports():
    def fun(x: Unimported) -> float:  # noqa: F821
        return bowl(x)

    def callback(intermediate_result: Unimported) -> None:  # noqa: F821
        raise StopIteration

    assert differential_evolution(fun, BOX, callback=callback, workers=2, **DEFERRED).nit == 1
    assert optimize.minimize(fun, [0, 0], method=method, bounds=BOX, callback=callback).nit == 1


ON_TWO_DEVICES = """
import jax
from jaxshade.scipy import differential_evolution
first, standing_for_a_gpu = jax.devices()
jax.config.update("jax_default_device", standing_for_a_gpu)

def fun(x):
    assert all(array.devices() == {first} for array in jax.live_arrays())
    return x @ x

for strategy in (None, "best1bin"):
    differential_evolution(fun, [(-5, 5)] * 2, strategy=strategy, maxiter=1)
"""


@pytest.mark.slow
def test_the_search_leaves_the_default_device_alone():
    two = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=os.environ | two, check=True)


@pytest.mark.slow
def test_a_constant_does_not_end_the_search_among_local_minima():
    def rastrigin(x):
        return 1e4 + np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * x))

    found = [differential_evolution(rastrigin, [(-5, 5)] * 5, seed=seed).fun for seed in range(3)]
    np.testing.assert_allclose(found, 1e4, atol=1e-4, rtol=0)
