"""`fit` and `least_squares`. Most tests share one model on one grid, and so one compiled program."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxshade as js

T = np.linspace(0, 5, 30)
NOISE = np.random.default_rng(0).standard_normal(30)
Y = 3 * np.exp(-1.2 * T) + 0.5 + 0.05 * NOISE
SPACE = {"rate": (0, 50), "amplitude": (0, 100), "offset": (-10, 10)}
slow = pytest.mark.slow


def decay(t, rate, amplitude, offset):
    return amplitude * jnp.exp(-rate * t) + offset


def in_numpy(t, rate, amplitude, offset):
    return amplitude * np.exp(-rate * t) + offset


def numbers(tree):
    return np.array(list(tree.values()))


def assert_like_curve_fit(fit, t=T, y=Y, **options):
    params, covariance = optimize.curve_fit(in_numpy, t, y, [1, 3, 0], xtol=1e-14, ftol=1e-14, **options)
    assert fit.success and fit.names == list(SPACE) == list(fit.params)
    np.testing.assert_allclose(numbers(fit.params), params, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(numbers(fit.stderr), np.diag(covariance) ** 0.5, rtol=1e-4)
    np.testing.assert_allclose(
        fit.correlation, covariance / np.outer(*[np.diag(covariance) ** 0.5] * 2), rtol=1e-4
    )


def test_errors_are_scaled_by_the_residuals_unless_sigma_is_absolute(float32_only):
    sigma = np.linspace(0.1, 0.5, 30)
    assert_like_curve_fit(js.fit(decay, T, Y, SPACE))
    assert_like_curve_fit(js.fit(decay, T, Y, SPACE, sigma), sigma=sigma, absolute_sigma=True)
    assert_like_curve_fit(js.fit(decay, T, Y, SPACE, sigma, absolute_sigma=False), sigma=sigma)
    assert not jax.config.jax_enable_x64


def test_gaps_and_pandas_columns():
    table = pd.DataFrame({"t": T, "y": pd.array(Y, "Float64")}, index=range(100, 70, -1))
    table.loc[[97, 90], "y"] = pd.NA
    fit, is_seen = js.fit(decay, table["t"], table["y"], SPACE), table["y"].notna().to_numpy()
    assert_like_curve_fit(fit, T[is_seen], Y[is_seen])
    assert fit.dof == 25 and np.array_equal(np.isnan(fit.residuals), ~is_seen)
    assert_like_curve_fit(js.fit(decay, np.where(is_seen, T, np.nan), Y, SPACE), T[is_seen], Y[is_seen])


@pytest.mark.parametrize("unit", [1e-19, 1e12])
def test_units_do_not_matter(unit):
    space = SPACE | {"amplitude": (0, 100 * unit), "offset": (-10 * unit, 10 * unit)}
    scaled, plain = js.fit(decay, T, Y * unit, space), js.fit(decay, T, Y, SPACE)
    for field in ("params", "stderr"):
        np.testing.assert_allclose(
            numbers(getattr(scaled, field)) / [1, unit, unit], numbers(getattr(plain, field)), 1e-6
        )


def test_a_parameter_on_a_bound_has_no_error_and_its_interval_ends_there():
    fit = js.fit(decay, T, Y, SPACE | {"offset": (0.55, 10)}, sigma=0.05)
    assert fit.on_bound == {"rate": False, "amplitude": False, "offset": True}
    assert fit.params["offset"] == 0.55 and np.isnan(fit.stderr["offset"]) and "on a bound" in str(fit)
    _, covariance = optimize.curve_fit(lambda t, *p: in_numpy(t, *p, 0.55), T, Y, [1, 3], 0.05 + 0 * T, True)
    np.testing.assert_allclose(fit.covariance[:2, :2], covariance, rtol=1e-4)
    low, high = fit.interval()["offset"]
    assert low == 0.55 < high < 0.6


def test_a_profile_ends_where_the_sum_of_squares_has_risen_by_the_f_quantile():
    y = in_numpy(T, 1.2, 3, 0.5) + 0.5 * NOISE
    fit = js.fit(decay, T, y, SPACE)
    for rate in fit.interval(0.9)["rate"]:
        least = np.linalg.lstsq(np.stack([np.exp(-rate * T), 1 + 0 * T], axis=1), y)[1][0]
        assert 27 * (least / fit.chi2 - 1) == pytest.approx(stats.f.ppf(0.9, 1, 27), rel=5e-3)


def test_a_bootstrap_and_a_band_agree_with_the_covariance_where_the_model_is_nearly_linear():
    fit, student = js.fit(decay, T, Y, SPACE), stats.t.ppf(0.975, 27)
    widths = np.ptp(numbers(fit.interval(method="bootstrap", samples=4000)), axis=1)
    np.testing.assert_allclose(widths, 2 * student * numbers(fit.stderr), rtol=0.06)
    low, high = fit.band()
    at_zero = student * np.sqrt(fit.covariance[1:, 1:].sum())
    assert (high[0] - fit.predict()[0], fit.predict()[0] - low[0]) == pytest.approx((at_zero, at_zero))
    np.testing.assert_allclose(fit.predict([0.5, 9]), in_numpy(np.array([0.5, 9]), **fit.params))


def test_a_fit_prints_plots_and_pickles():
    fit = js.fit(decay, T, Y, SPACE)
    assert f"{fit.params['rate']:.7g}" in str(fit) and f"{fit.stderr['rate']:.4g}" in str(fit)
    assert fit.aic == pytest.approx(30 * np.log(fit.chi2 / 30) + 6)
    upper, lower = fit.plot().axes
    np.testing.assert_allclose(lower.lines[0].get_xydata().T, [T, Y - fit.predict()])
    np.testing.assert_allclose(upper.lines[-1].get_ydata(), fit.predict())
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit)
    with pytest.raises(ValueError, match="not its model"):
        copy.interval()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": Y[:-1]}, r"shape \(30,\).*has \(29,\)"),
        ({"y": Y[:, None]}, r"has \(30, 1\)"),
        ({"y": np.stack([Y, Y])}, "use fit_many"),
        ({"y": np.where(T[4] == T, np.inf, Y)}, r"infinite.*\[4\]"),
        ({"y": np.where(T[2] > T, Y, np.nan)}, "2 points that are not NaN for 3"),
        ({"y": Y + 0j}, "y is complex"),
        ({"y": ["a"] * 30}, "array of numbers"),
        ({"sigma": np.where(T[7] == T, 0, 1)}, r"sigma must be positive.*\[7\]"),
        ({"sigma": np.ones(29)}, "sigma must broadcast"),
        ({"loss": "square"}, "loss must be one of"),
        ({"loss": "poisson", "sigma": 1}, "leave sigma out"),
        ({"loss": "poisson", "y": Y - 1}, "not negative"),
        ({"space": ([0, 1], [100, 1000])}, "all lows and all highs"),
        ({"space": {"rate": 1, "amplitude": 3, "offset": 0}}, "a range for each parameter"),
        ({"model": in_numpy}, "jaxshade.host"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        js.fit(**{"model": decay, "x": T, "y": Y, "space": SPACE} | change)


@slow
def test_a_host_model_a_log_scale_and_no_bounds_give_the_same_answer():
    calls = []

    def model(t, **params):
        calls.append(params["rate"])
        return in_numpy(t, **params)

    space = {"rate": js.Real(1e-4, 1e4, log=True), "amplitude": js.Real(low=0), "offset": js.Real()}
    assert_like_curve_fit(js.fit(js.host(model), T, Y, space))
    assert min(calls) >= 1e-4 and max(calls) <= 1e4
    assert_like_curve_fit(js.fit(js.host(in_numpy, workers=2), T, Y, SPACE, max_descents=4))
    assert_like_curve_fit(js.fit(decay, T, Y, space))


@slow
def test_it_is_the_same_in_a_gpus_form(branch):
    assert_like_curve_fit(js.fit(decay, T, Y, SPACE))


@slow
def test_parameters_that_only_matter_together_are_flagged_and_spoil_no_others():
    def redundant(t, rate, a, b, offset):
        return decay(t, rate, a * b, offset)

    fit = js.fit(redundant, T, Y, {"rate": (0, 50), "a": (0.1, 10), "b": (0.1, 10), "offset": (-10, 10)})
    plain = js.fit(decay, T, Y, SPACE)
    assert list(fit.identifiable.values()) == [True, False, False, True] and np.isnan(fit.stderr["a"])
    assert (fit.stderr["rate"], fit.dof) == (pytest.approx(plain.stderr["rate"]), 27)
    np.testing.assert_allclose(fit.band(), plain.band(), rtol=1e-6)
    assert len(fit.minima()) == 1
    assert fit.interval()["a"] == pytest.approx((plain.interval()["amplitude"][0] / 10, 10), rel=0.02)
    assert fit.interval(method="bootstrap")["a"] == (0.1, 10)


@slow
def test_components_that_can_change_places_are_two_minima_and_intervals_stay_in_one():
    def model(t, a, k, b, m):
        return a * jnp.exp(-k * t) + b * jnp.exp(-m * t)

    fit = js.fit(model, T, model(T, 2, 0.4, 3, 4) + 0.02 * NOISE, [(0, 10)] * 4)
    first, second, *_ = fit.minima()
    assert first.chi2 == pytest.approx(second.chi2) and "2 are equally good" in str(fit)
    np.testing.assert_allclose([first.params, np.roll(second.params, 2)], [fit.params] * 2, rtol=1e-5)
    for method in ("profile", "bootstrap"):
        np.testing.assert_allclose(np.ptp(fit.interval(0.95, method), axis=1), 4.1 * fit.stderr, rtol=0.15)


@slow
def test_a_frequency_is_found_where_one_start_is_not_enough():
    def wave(t, frequency, phase):
        return jnp.sin(frequency * t + phase)

    t = np.sort(np.random.default_rng(1).uniform(0, 20, 30))
    y, space = wave(t, 23.4, 1) + 0.1 * NOISE, {"frequency": js.Real(0.1, 40, start=5), "phase": (-4, 4)}
    local = js.fit(wave, t, y, space, max_descents=1)
    assert local.descents == 1 and local.params["frequency"] == pytest.approx(5, abs=0.5)
    assert js.fit(wave, t, y, space).params["frequency"] == pytest.approx(23.4, abs=0.02)


@slow
def test_shade_takes_over_where_descents_have_no_slope():
    goal = np.array([3, 41, 77, 18, 60])
    fit = js.least_squares(lambda n: jnp.tile(n - goal, 2), js.Integer(0, 999, shape=5))
    assert fit.params.tolist() == goal.tolist() and np.isnan(fit.stderr).all()


@slow
def test_discrete_and_fixed_parameters():
    def model(t, amplitude, power, offset):
        return amplitude * t**power + offset

    space = {"amplitude": (0, 10), "power": js.Choice([0.5, 1.0, 2.0, 3.0]), "offset": 1.0}
    fit = js.fit(model, T, 2 * T**2 + 1 + NOISE, space, sigma=1)
    assert (fit.params["power"], fit.params["offset"], fit.names) == (2, 1, ["amplitude", "power"])
    assert fit.stderr["amplitude"] == pytest.approx(np.sum(T**4) ** -0.5)
    assert np.isnan([fit.stderr["power"], fit.stderr["offset"]]).all() and "fixed" in str(fit)


@slow
def test_a_derivative_that_is_nan_at_zero_does_no_harm():
    def stretched(xp):
        return lambda t, a, tau, beta: a * xp.exp(-((t / tau) ** beta))

    y = stretched(np)(T, 3, 1.5, 0.6) + 0.05 * NOISE
    fit = js.fit(stretched(jnp), T, y, [(0, 10), (0.1, 10), (0.1, 2)])
    params, covariance = optimize.curve_fit(stretched(np), T, y, [3, 1.5, 0.6])
    np.testing.assert_allclose([fit.params, fit.stderr], [params, np.diag(covariance) ** 0.5], rtol=1e-4)


@slow
def test_several_outputs_and_complex_data_are_their_real_numbers():
    def model(t, a, b):
        return {"z": a * t + 1j * b, "sum": jnp.stack([a + b, a - b])}

    y = {"z": 2 * T + NOISE + 1j * (1 + NOISE[::-1]), "sum": np.array([3.1, np.nan])}
    fit = js.fit(model, T, y, [(-9, 9)] * 2, sigma={"z": 2.0, "sum": 0.5})
    design = np.vstack([np.outer(T, [0.5, 0]), np.tile([0, 0.5], (30, 1)), [2, 2]])
    params, chi2, *_ = np.linalg.lstsq(design, np.hstack([y["z"].real / 2, y["z"].imag / 2, 6.2]))
    np.testing.assert_allclose([*fit.params, fit.chi2, fit.dof], [*params, *chi2, 59])
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(design.T @ design))
    np.testing.assert_allclose(fit.predict()["z"], params[0] * T + 1j * params[1])
    assert len(fit.plot().axes[1].lines) == 4


@slow
def test_the_mean_of_counts_is_their_average_with_poissons_error():
    counts = np.array([0, 3, 1, 0, 2, 5, 0, 1])
    fit = js.fit(lambda x, mean: mean, None, counts, {"mean": (0, 100)}, loss="poisson")
    assert (fit.params["mean"], fit.stderr["mean"]) == pytest.approx((1.5, (1.5 / 8) ** 0.5))
    assert fit.chi2 == pytest.approx(
        2 * np.sum(stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, 1.5))
    )


@slow
@pytest.mark.parametrize(("loss", "bend"), [("huber", 1.345), ("soft_l1", 1.287), ("cauchy", 2.385)])
def test_a_robust_loss_is_scipys_and_finds_its_own_scale(loss, bend):
    y = np.where(np.arange(30) % 10 == 4, 1000, Y)
    theirs = optimize.least_squares(
        lambda p: (in_numpy(T, *p) - y) / 0.05, [1.2, 3, 0.5], loss=loss, f_scale=bend, ftol=1e-15, xtol=1e-15
    )
    known = js.fit(decay, T, y, SPACE, 0.05, loss)
    np.testing.assert_allclose([*numbers(known.params), known.chi2], [*theirs.x, 2 * theirs.cost], rtol=1e-3)
    estimated, clean = js.fit(decay, T, y, SPACE, loss=loss), js.fit(decay, T, Y, SPACE)
    assert np.all(np.abs(numbers(estimated.params) - numbers(clean.params)) < 2 * numbers(clean.stderr))
    np.testing.assert_allclose(numbers(estimated.stderr), 1.3 * numbers(clean.stderr), rtol=0.4)


@slow
def test_a_model_that_is_never_finite_is_no_success():
    fit = js.fit(lambda t, a: a * jnp.log(t - 1), T, Y, {"a": (0, 1)}, max_descents=30)
    assert fit.status == js.FitStatus.NO_FINITE_VALUE and not fit.success and np.isnan(fit.params["a"])
    assert "NaN or infinite" in str(fit) and fit.minima() == []


@slow
@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "MGH17"])
def test_nists_certified_errors(name, shared, monkeypatch):
    monkeypatch.setenv("JAXSHADE_CACHE", "0")
    monkeypatch.syspath_prepend(js.__path__[0] + "/../benchmarks")
    problem = __import__("nist").load(shared / "data" / "nist", name)
    fit = js.least_squares(problem.residuals(jnp), js.Bounds(problem.lower, problem.upper))
    assert fit.chi2 == pytest.approx(problem.certified, rel=1e-8)
    np.testing.assert_allclose(np.sort(fit.stderr), np.sort(problem.stderr), rtol=1e-4)


@slow
def test_a_stray_count_far_out_in_a_tail_gets_its_full_weight():
    x = np.arange(100.0)
    y = np.random.default_rng(0).poisson(200 * np.exp(-0.5 * ((x - 30) / 3) ** 2)) + (x == 70)
    space = [(0, 1e4), (0, 100), (0.1, 50)]
    fit = js.fit(lambda x, a, c, s: a * jnp.exp(-0.5 * ((x - c) / s) ** 2), x, y, space, loss="poisson")
    mean = np.average(x, weights=y)
    np.testing.assert_allclose(
        fit.params[1:], [mean, np.average((x - mean) ** 2, weights=y) ** 0.5], rtol=1e-6
    )


@slow
def test_outliers_cannot_confirm_the_generous_scale_at_which_they_capture_a_fit():
    random, t = np.random.default_rng(0), np.linspace(0, 10, 40)
    ys = in_numpy(t, 0.5, 10, 1) + random.normal(0, 0.1, (100, 40))
    ys += (random.random(ys.shape) < 0.2) * random.choice([-1, 1], ys.shape) * random.uniform(3, 30, ys.shape)
    assert np.abs(js.fit_many(decay, t, ys, SPACE, loss="cauchy").params["rate"] - 0.5).max() < 0.1


@slow
@pytest.mark.parametrize("wrap", [lambda model: model(jnp), lambda model: js.host(model(np))])
def test_a_parameter_that_is_tiny_beside_its_range(wrap):
    years = np.arange(1900, 2050, 5)
    y = 5 * np.exp(0.01 * (years - 1900)) * (1 + 0.02 * NOISE)
    fit = js.fit(wrap(lambda xp: lambda t, a, r: a * xp.exp(r * t)), years, y, [(0, 1000), (0, 0.1)])
    params, covariance = optimize.curve_fit(lambda t, a, r: a * np.exp(r * t), years - 1900, y, [5, 0.01])
    np.testing.assert_allclose(
        [fit.params[1], fit.stderr[1]], [params[1], covariance[1, 1] ** 0.5], rtol=1e-4
    )


@slow
def test_a_solvers_noise_does_not_hide_that_parameters_are_collinear():
    def solved(t, start, clearance, volume):
        return integrate.odeint(lambda c, _: -clearance / volume * c, start, t)[:, 0]

    y = in_numpy(T, 0.7, 10, 0) + 0.1 * NOISE
    fit = js.fit(js.host(solved), T, y, [(0, 100), (0.1, 20), (1, 100)])
    _, covariance = optimize.curve_fit(lambda t, a, k: in_numpy(t, k, a, 0), T, y, [10, 0.7])
    assert (fit.stderr[0], fit.dof) == (pytest.approx(covariance[0, 0] ** 0.5, rel=0.01), 28)
    assert np.isnan(fit.stderr[1:]).all()
