"""`fit_many`."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxshade as js

pytestmark = pytest.mark.slow
T = np.sort(np.random.default_rng(0).uniform(0, 5, 20))
SPACE = {"frequency": (0.5, 20), "amplitude": (0.1, 10)}


def wave(t, frequency, amplitude):
    return amplitude * jnp.sin(frequency * t)


@pytest.fixture(scope="module")
def image():
    random = np.random.default_rng(1)
    frequencies = random.uniform(1, 19, (40, 50))
    return frequencies, 2 * np.sin(frequencies[..., None] * T) + 0.2 * random.standard_normal((40, 50, 20))


def test_each_pixel_gets_what_a_single_fit_gives(image):
    (frequencies, ys), seen = image, []
    fits = js.fit_many(wave, T, ys, SPACE, progress=seen.append)
    assert fits.success.all() and np.abs(fits.params["frequency"] - frequencies).max() < 0.1
    assert fits.covariance.shape == (40, 50, 2, 2) and fits.predict([0, 1.0]).shape == (40, 50, 2)
    assert seen == sorted(seen) and seen[-1] == 1 and len(seen) > 3
    assert "converged (2,000)" in str(fits) and len(fits.plot().axes) == 4
    one, alone = fits[7, 9], js.fit(wave, T, ys[7, 9], SPACE)
    for field in ("params", "stderr", "chi2", "covariance"):
        assert getattr(one, field) == pytest.approx(getattr(alone, field), rel=1e-6)
    assert one.minima()[0].chi2 == pytest.approx(alone.chi2)


@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_intervals_hold_the_truth_as_often_as_they_say(image, method):
    frequencies, ys = image
    low, high = js.fit_many(wave, T, ys, SPACE).interval(0.9, method, samples=400)["frequency"]
    assert np.mean((low < frequencies) & (frequencies < high)) == pytest.approx(0.9, abs=0.02)


def test_a_bad_data_set_gets_a_status_and_harms_no_other(image):
    ys, sigma = image[1].reshape(-1, 20).copy(), np.full((2000, 20), 0.2)
    clean = js.fit_many(wave, T, ys, SPACE, sigma)
    ys[0], ys[1, 1:], ys[2, 3], sigma[3, 5], ys[4] = np.nan, np.nan, np.inf, 0, 1e200
    fits, status = js.fit_many(wave, T, ys, SPACE, sigma), js.FitStatus
    expected = [status.TOO_FEW_POINTS] * 2 + [status.INFINITE_DATA, status.BAD_SIGMA, status.NO_FINITE_VALUE]
    assert fits.status[:5].tolist() == expected and fits.success[5:].all()
    assert np.isnan(
        [fits.params["amplitude"][:5], fits.stderr["amplitude"][:5], fits.interval()["amplitude"][0][:5]]
    ).all()
    np.testing.assert_allclose(fits.params["frequency"][5:], clean.params["frequency"][5:], rtol=1e-7)
    assert "2 of 2,000 data sets: There are fewer points" in fits.message


def test_easy_data_get_little_effort(image):
    ys = 2 * np.sin(T) + np.random.default_rng(2).normal(0, 0.2, (2000, 20))
    easy = js.fit_many(wave, T, ys, SPACE | {"frequency": (0.8, 1.2)})
    assert np.median(easy.descents) == 2 < np.median(js.fit_many(wave, T, image[1], SPACE).descents)


def test_the_data_must_end_in_the_models_shape(image):
    with pytest.raises(ValueError, match=r"must end in that shape, but has \(20, 50, 40\)"):
        js.fit_many(wave, T, image[1].T, SPACE)
    with pytest.raises(ValueError, match="sigma must be positive"):
        js.fit_many(wave, T, image[1], SPACE, sigma=0)
    assert js.fit_many(wave, T, np.zeros((0, 20)), SPACE).params["frequency"].shape == (0,)


def test_an_empty_background_does_not_decide_the_effort(image):
    ys = np.zeros((20_000, 20))
    ys[::500] = image[1][:, 0]
    fits = js.fit_many(wave, T, ys, SPACE | {"amplitude": (0, 10)})
    np.testing.assert_allclose(fits.params["frequency"][::500], image[0][:, 0], atol=0.1)
    assert fits.descents[::500].min() >= 12 and not fits.identifiable["frequency"][1]
