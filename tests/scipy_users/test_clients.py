"""Fits by other libraries, with our function in the place of SciPy's."""

import importlib

import numpy as np
import pytest

from jaxshade.scipy import differential_evolution

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*in place of 'immediate'")]
X = np.linspace(0, 10, 101)


@pytest.fixture
def ours_in(monkeypatch):
    calls = []

    def counted(*args, **options):
        calls.append(args)
        return differential_evolution(*args, **options)

    yield lambda module: monkeypatch.setattr(
        importlib.import_module(module), "differential_evolution", counted
    )
    assert calls


def fit_a_peak(**options):
    import lmfit

    model = lmfit.models.GaussianModel()
    truth = {"amplitude": 3, "center": 6.5, "sigma": 0.7}
    start = model.make_params(**{name: {"value": 1, "min": 0.1, "max": 10} for name in truth})
    data = model.eval(x=X, **truth) + np.random.default_rng(0).normal(0, 0.02, len(X))
    fit = model.fit(data, start, x=X, method="differential_evolution", fit_kws={"seed": 0}, **options)
    return fit, model.fit(data, x=X, **truth)


def test_lmfit_finds_what_least_squares_finds_from_the_truth(ours_in):
    ours_in("lmfit.minimizer")
    fit, from_the_truth = fit_a_peak()
    assert fit.success
    assert fit.best_values == pytest.approx(from_the_truth.best_values, rel=1e-6)


def test_lmfit_can_abort_a_fit(ours_in):
    ours_in("lmfit.minimizer")
    fit, _ = fit_a_peak(max_nfev=100)
    assert fit.aborted
    assert fit.nfev <= 101


@pytest.mark.parametrize("options", [{}, {"rng": 0}], ids=["its own settings", "our defaults"])
def test_pwlf_finds_the_breaks(ours_in, options):
    import pwlf

    ours_in("pwlf.pwlf")
    breaks = [0, 2.53, 7.14, 10]
    line = np.interp(X, breaks, [0, 4, 1, 5]) + np.random.default_rng(0).normal(0, 1e-3, len(X))
    np.testing.assert_allclose(pwlf.PiecewiseLinFit(X, line, seed=0).fit(3, **options), breaks, atol=0.01)
