"""Problems that break other optimizers. Most run through `host`, which shows every point that is evaluated."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import NAMES, every_algorithm

import jaxshade as js


class Spy:
    """A vectorized host objective that keeps what it sees."""

    def __init__(self, rows_to_values):
        self.rows_to_values, self.batches = rows_to_values, []

    def __call__(self, points):
        self.batches.append(points.copy())
        return self.rows_to_values(points)

    @property
    def points(self):
        return np.concatenate(self.batches)


def watch(rows_to_values, bounds, algorithm="jso", **options):
    spy = Spy(rows_to_values)
    result = js.minimize(js.host(spy, vectorized=True), bounds, algorithm, **options)
    lower, upper = np.transpose(bounds)
    assert ((spy.points >= lower) & (spy.points <= upper)).all()
    # Where float32 could not resolve the box, one more call for each run shows that the objective does.
    is_coarse = np.any((np.abs(lower) > 5e3 * (upper - lower)) & (upper > lower))
    if is_coarse and len(spy.points) > np.sum(result.nfev):
        assert len(spy.batches.pop()) <= result.nfev.size
    # A box that is a single point is paid for once.
    assert len(spy.points) == (np.sum(result.nfev) if np.any(lower < upper) else 1)
    return result, spy


def test_nan_ranks_last_and_a_nan_parent_is_replaced():
    def half_nan(x):
        return np.where(x[:, 0] < 0, np.nan, np.sum((x - 1) ** 2, axis=1))

    start = np.random.default_rng(0).uniform(-5, [-0.1, 5, 5], (48, 3))
    result, _ = watch(half_nan, [(-5, 5)] * 3, x0=start, max_evals=5000, return_population=True)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert np.isfinite(result.population_fun).all()


def test_when_nothing_is_finite_the_status_says_so():
    result, _ = watch(lambda x: np.full(len(x), np.nan), [(0, 1)] * 2, max_evals=200)
    assert (result.status, result.success, result.nfev) == (js.Status.NO_FINITE_VALUE, False, 200)
    assert "no finite value" in str(result)


def test_an_optimum_on_the_boundary():
    result, _ = watch(lambda x: x.sum(axis=1), [(2, 3), (-7, -6)], max_evals=4000)
    np.testing.assert_allclose(result.x, [2, -7], atol=1e-9)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_no_step_is_absolute(scale):
    result, _ = watch(lambda x: np.sum((x - 0.3 * scale) ** 2, axis=1), [(-scale, scale)] * 2, max_evals=3000)
    np.testing.assert_allclose(result.x / scale, 0.3, atol=1e-3)


def test_a_small_population_does_not_collapse_on_a_bound():
    result, spy = watch(
        lambda x: np.sum((x - 0.98) ** 2, axis=1),
        [(0, 1)] * 2,
        "shade:population_size=6",
        runs=9,
        max_evals=1500,
    )
    assert (spy.points < 1).all()
    assert np.median(result.fun) < 1e-12


@pytest.mark.parametrize("max_evals", [1, 3, 10, 101])
@pytest.mark.slow
def test_small_budgets_are_exact_and_history_is_too(max_evals):
    result, spy = watch(lambda x: x.sum(axis=1), [(0, 1)] * 2, max_evals=max_evals, history=max_evals)
    assert result.nfev == max_evals
    np.testing.assert_array_equal(result.history.fun, np.minimum.accumulate(spy.points.sum(axis=1)))
    assert result.fun == spy.points.sum(axis=1).min()


@pytest.mark.parametrize(("algorithm", "dim"), [("jso", 1), ("jade:population_size=4", 2), ("lshade", 100)])
@pytest.mark.slow
def test_extreme_sizes(algorithm, dim):
    result = js.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * dim, algorithm, max_evals=40_000, history=[4])
    assert result.nfev == 40_000
    assert result.fun < 0.1 * result.history.fun[0]


@pytest.mark.parametrize("name", ["lshade-cnepsin", "lshade-spacma"])
def test_covariances_of_fewer_members_than_dimensions_on_one_line(name):
    line = np.linspace(1000, 1001, 6)[:, None] * np.ones(12)
    result, _ = watch(
        lambda x: np.sum((x - 1000.33) ** 2, axis=1), [(1000, 1001)] * 12, name, x0=line, max_evals=1500
    )
    assert result.fun < 12 * 0.07**2


def test_a_starting_population_that_is_flat_in_a_coordinate_is_named():
    start = np.random.default_rng(0).uniform(size=(20, 3))
    start[:, 1] = 0.5
    with pytest.raises(ValueError, match="equal in coordinate 1\\."):
        watch(lambda x: x.sum(axis=1), [(0, 1)] * 3, x0=start, max_evals=40)
    with pytest.raises(ValueError, match=r"equal in coordinate \['b'\]"):
        js.solver("jso", js.Bounds({"a": 0, "b": 0}, 1), x0={"a": start[:, 0], "b": start[:, 1]})
    watch(lambda x: x.sum(axis=1), [(0, 1), (0.5, 0.5), (0, 1)], x0=start, max_evals=40)


@pytest.mark.parametrize("slope", [0, 1])
def test_a_penalty_over_most_of_the_box_is_no_convergence(slope):
    def penalized(x):
        distance = np.sum((x - 1) ** 2, axis=1)
        return np.where(np.all(np.abs(x - 1) < 0.5, axis=1), 1 + distance, 1e6 + slope * distance)

    result, _ = watch(penalized, [(-5, 5)] * 2, tol=0.01, runs=10, max_evals=4000)
    converged = result.status == js.Status.CONVERGED
    assert converged.sum() >= 5
    assert (result.fun[converged] < 1.1).all()


def test_coordinates_that_do_not_matter_need_not_converge():
    result, _ = watch(lambda x: 1 + x[:, 0] ** 2, [(-5, 5)] * 6, tol=1e-6, return_population=True)
    assert result.status == js.Status.CONVERGED
    assert np.ptp(np.asarray(result.population)[:, 1:], axis=0).min() > 2.5


def test_the_archive_matters():
    on, off = (
        watch(lambda x: np.sum(x**2, axis=1), [(0, 1)] * 2, name, max_evals=200)[1]
        for name in ("jso", "jso:archive_rate=0")
    )
    np.testing.assert_array_equal(on.batches[0], off.batches[0])
    assert not np.allclose(on.batches[2], off.batches[2])


def test_whole_numbers_start_equally_likely():
    result, spy = watch(
        lambda x: np.sum((x - 1.3) ** 2, axis=1),
        [(-1.5, 2), (0, 2)],
        "jso:population_size=2000",
        integrality=[1, 0],
        max_evals=6000,
    )
    values, counts = np.unique(spy.batches[0][:, 0], return_counts=True)
    assert list(values) == list(np.unique(spy.points[:, 0])) == [-1, 0, 1, 2]
    np.testing.assert_allclose(counts, 500, atol=70)
    assert result.x[0] == 1


@pytest.mark.parametrize("name", every_algorithm(quick=("lshade-cnepsin",)))
def test_random_boxes_dimensions_and_budgets(name):
    rng = np.random.default_rng(NAMES.index(name))
    dim = rng.integers(1, 8)
    for _ in range(6):
        lower = rng.normal(size=dim) * 10.0 ** rng.integers(-8, 9, dim)
        width = np.abs(lower) * 10.0 ** rng.integers(-6, 3, dim) * (rng.random(dim) > 0.15)
        centre, unit = lower + width * rng.uniform(-0.3, 1.3, dim), np.where(width > 0, width, 1)
        max_evals = int(rng.integers(400, 900))

        def bowl(x, centre=centre, unit=unit):
            return np.sum(((x - centre) / unit) ** 2, axis=-1)

        bounds = np.stack([lower, lower + width], axis=1)
        result, spy = watch(bowl, bounds, name, max_evals=max_evals, runs=2, seed=int(rng.integers(1000)))
        assert list(result.nfev) == [max_evals] * 2
        np.testing.assert_allclose(result.fun, bowl(np.asarray(result.x)), rtol=1e-12)
        assert result.fun.min() == bowl(spy.points).min()
