"""What a result says besides its point: the objective's other output there, and the status in words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxshade as js

BOX = [(-5, 7)] * 2
DATA = np.array([1.2, -2.0])
SMALL = {"algorithm": js.jso(population_size=8), "max_evals": 400, "has_aux": True}


def fit(x, data=DATA):
    residuals = x - data
    return (residuals**2).sum(), {"residuals": residuals, "above": (residuals > 0).sum()}


def test_aux_is_that_of_each_runs_rounded_best_point():
    seen = []
    result = js.minimize(
        fit, BOX, runs=3, integrality=[True, False], callback=seen.append, callback_every=200, **SMALL
    )
    for each in (seen[0], result, result.best()):
        np.testing.assert_array_equal(each.aux["residuals"], each.x - DATA)
    assert result.aux["above"].shape == (3,) and result.best().aux["above"].shape == ()
    assert (result.x[:, 0] == 1).all()


@pytest.mark.slow
def test_aux_follows_the_minimum_under_grad_and_vmap():
    def doubled_minimizer(centre):
        def fun(x):
            return jnp.sum((x - centre) ** 2), 2 * x[0] + centre

        return js.minimize(fun, BOX, **SMALL).aux

    values, slopes = jax.vmap(jax.value_and_grad(doubled_minimizer))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [3, 6], atol=0.05)
    np.testing.assert_allclose(slopes, 3)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_host_objective_is_not_called_again_and_may_reuse_its_buffer(vectorized):
    buffer, calls = np.zeros((24, 2)), []

    def simulate(x):
        rows = buffer[: len(x)] if vectorized else buffer[0]
        rows[...] = x - DATA
        calls.extend(np.atleast_2d(x))
        labels = [f"{point[0]:.17g}" for point in np.atleast_2d(x)]
        return (rows**2).sum(axis=-1), (rows, np.array(labels) if vectorized else labels[0])

    result = js.minimize(js.host(simulate, vectorized), BOX, runs=3, **SMALL)
    assert len(calls) == 1200
    np.testing.assert_array_equal(result.aux[0], result.x - DATA)
    assert list(map(float, result.aux[1])) == result.x[:, 0].tolist()
    assert float(result.best().aux[1]) == result.best().x[0]


def test_a_host_aux_may_be_anything_and_survives_a_checkpoint(tmp_path):
    def simulate(x):
        assert x.sum() <= 0
        return fit(x)[0], {tuple(x)}

    limit = LinearConstraint([[1, 1]], -np.inf, 0, keep_feasible=True)
    options = SMALL | {"checkpoint": tmp_path / "run.npz", "constraints": limit}
    for callback in (lambda result: result.nfev > 200, None, None):
        result = js.minimize(js.host(simulate), BOX, callback=callback, **options)
        assert result.aux == {tuple(np.asarray(result.x))}


@pytest.mark.parametrize(
    ("fun", "has_aux", "message"),
    [
        (fit, False, "pass has_aux=True"),
        (js.host(fit), False, "pass has_aux=True"),
        (jnp.sum, True, r"must return \(value, aux\)"),
        (js.host(np.sum), True, r"must return \(value, aux\)"),
        (js.host(lambda x: (x[:, 0], 1.0), vectorized=True), True, "a row for each"),
    ],
)
def test_a_missing_or_unexpected_aux_is_named(fun, has_aux, message):
    with pytest.raises(ValueError, match=message):
        js.minimize(fun, BOX, **SMALL | {"has_aux": has_aux})


def test_text_in_a_jax_objectives_aux_is_refused_before_the_search():
    with pytest.raises(TypeError, match="aux must hold only numbers"):
        js.minimize(lambda x: (x[0], "label"), BOX, callback=pytest.fail, **SMALL)


@pytest.mark.slow
def test_the_message_says_each_status_with_advice():
    def solve(offset):
        return js.minimize(lambda x: fit(x)[0] + offset, BOX, SMALL["algorithm"], max_evals=400, target=1.0)

    assert solve(np.nan).message.startswith("No point has had a finite") and solve(0.0).aux is None
    lines = jax.vmap(solve)(np.array([0.0, 5, 5])).message.splitlines()
    assert lines[0].startswith("2 of 3 runs: The search used") and "raise max_evals" in lines[0]
    assert lines[1] == "1 of 3 runs: The value reached the target."
    assert "gtol" in js.lbfgsb(lambda x: fit(x)[0], np.zeros(2)).message


@pytest.mark.parametrize(("result", "statuses"), [(js.Result, js.Status), (js.LocalResult, js.LocalStatus)])
def test_every_status_has_words_of_its_own(result, statuses):
    class Holder:
        def __init__(self, status):
            self.status, self.first_failure = np.int32(status), None

    assert len({result.message.fget(Holder(status)) for status in statuses}) == len(statuses)
