import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxshade.core.fitness import Fitness
from jaxshade.ops import linalg, rows, sorting

NAN, INF = np.nan, np.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_argsort_is_exact_and_stable(dtype, branch):
    rng = np.random.default_rng(0)
    close = 100 + np.spacing(dtype(100)) * rng.integers(0, 50, 200)
    wide = rng.normal(size=200) * 10.0 ** rng.integers(-30, 30, 200)
    values = rng.permutation(np.concatenate([close, wide, [NAN, -NAN, INF, -INF, 0.0, -0.0, 0.0]])).astype(
        dtype
    )
    groups = rng.integers(0, 3, len(values)).astype(dtype)
    one, two = jax.jit(lambda: (sorting.argsort(values), sorting.argsort(groups, values)))()
    np.testing.assert_array_equal(one, np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(two, np.lexsort((values, groups)))


def test_argsort_of_a_batch(branch):
    values = np.random.default_rng(0).integers(0, 50, (4, 61)).astype(float)
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(sorting.argsort))(values), np.argsort(values, kind="stable")
    )


@pytest.mark.parametrize("count", [0, 1, 17, 37])
def test_sorting_leaves_the_dead_rows_last(count, branch):
    values = np.where(np.arange(37) < count, np.random.default_rng(0).choice([NAN, INF, 1, 2, 3], 37), NAN)
    order, _ = jax.jit(lambda count: sorting.sort_by((values,), (), count))(count)
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))


def test_linear_algebra_agrees_with_numpys(branch):
    a, b = np.random.default_rng(0).normal(size=(2, 9, 5))
    matrix = a.T @ a
    factor = linalg.cholesky(jnp.asarray(matrix))
    np.testing.assert_allclose(linalg.matmul(a.T, b), a.T @ b)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix))
    np.testing.assert_allclose(
        linalg.cholesky_solve(factor, jnp.asarray(b[0])), np.linalg.solve(matrix, b[0])
    )
    assert np.isnan(linalg.cholesky(jnp.asarray(matrix - 9 * np.eye(5)))).any()


def test_only_the_runs_that_want_it_get_what_is_computed(branch):
    def each(wanted, x):
        return linalg.computed_if(wanted, lambda: x * np.array([2, 3]), -x)

    found = jax.vmap(each)(jnp.array([True, False]), jnp.ones((2, 2)))
    assert found.tolist() == [[2, 3], [-1, -1]]


def test_argsort_of_more_rows_than_are_counted():
    values = np.random.default_rng(0).normal(size=70_000).astype(np.float32)
    np.testing.assert_array_equal(sorting.argsort(values), np.argsort(values, kind="stable"))


def test_counting_and_last_writers(branch):
    assert list(rows.count_before(jnp.array([True, False, True, True, False]))) == [0, 1, 1, 2, 3]
    slots, wanted = jnp.array([2, 0, 2, 0]), jnp.array([True, True, True, False, True])
    table, added = rows.insert(
        -jnp.ones(4), jnp.arange(5.0), wanted, jnp.int32(5), lambda _, turns: slots[turns]
    )
    assert (list(table), added) == ([4, -1, 2, -1], 4)


def test_nan_loses_to_everything():
    ranked = jnp.array([-INF, -1.0, 2.0, INF, NAN])
    beats = Fitness.of(ranked[:, None]).beats(Fitness.of(ranked[None]))
    np.testing.assert_array_equal(beats, np.triu(np.ones((5, 5), bool), 1))
    assert Fitness.of(jnp.array([NAN, INF, NAN])).best_row() == 1


def test_feasibility_rules():
    fitness = Fitness.of(jnp.array([1.0, 5.0, 3.0, 0.0, NAN]), jnp.array([0.5, 0.0, 0.0, 2.0, 0.0]))
    assert list(fitness.order()) == [2, 1, 0, 3, 4]
    assert fitness.best_row() == 2
    assert list(fitness.relaxed(0.5).order()) == [0, 2, 1, 3, 4]
    assert list(fitness.feasible_value()) == [INF, 5, 3, INF, INF]


def test_gains_are_finite_weights():
    new, old = jnp.array([1.0, 3.0, 2.0, 1.0, -INF, NAN]), jnp.array([3.0, 1.0, 2.0, NAN, INF, 1.0])
    gain = np.asarray(Fitness.of(new).gain_over(Fitness.of(old)))
    assert list(gain[[0, 1, 2, 5]]) == [2, 0, 0, 0]
    assert gain[3] == gain[4] > 1e290
    assert np.isfinite(1e6 * gain.sum())
    assert (
        Fitness.of(jnp.array(9.0), jnp.array(1.0)).gain_over(Fitness.of(jnp.array(0.0), jnp.array(4.0))) == 3
    )
