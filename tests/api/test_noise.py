"""`noisy=True`: an honest value, and an answer that goes on improving."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COVERING, slowly
from scipy.optimize import LinearConstraint

import jaxshade as js
from jaxshade import study
from jaxshade.core.fitness import Fitness
from jaxshade.hybrids.noise.tally import Tally

BOUNDS, CENTRE = [(-5, 5)] * 4, np.array([1.0, -2, 3, 0.5])
slow = pytest.mark.slow


def sphere(x):
    return np.sum((np.asarray(x) - CENTRE) ** 2, axis=-1)


def noisy_sphere(x, key, added=1.0, relative=0.0):
    value = jnp.sum((x - CENTRE.astype(x.dtype)) ** 2)
    return value + (added + relative * value) * jax.random.normal(key, dtype=x.dtype)


def test_a_tally_has_the_mean_and_deviation_of_each_point_whatever_the_offset():
    rng, seen = np.random.default_rng(0), [[], [], []]
    tally = Tally.of(jnp.arange(3.0)[:, None], 7, jnp.int32(3), jnp.int32(5))
    while not tally.is_complete:
        points, count = tally.next_points()
        values = 1e200 * (1e6 + np.asarray(points[:, 0]) + rng.normal(size=7))
        for point, value in zip(points[:count, 0], values, strict=False):
            seen[int(point)].append(value / 1e200)
        tally = tally.with_next(Fitness(value=jnp.asarray(values)))
    np.testing.assert_allclose(tally.means(False).value[:3] / 1e200, np.mean(seen, axis=1), rtol=1e-13)
    np.testing.assert_allclose(tally.deviations()[:3] / 1e200, np.std(seen, axis=1, ddof=1), rtol=1e-6)
    assert np.shape(seen) == (3, 5) and np.isnan(tally.means(False).value[3:]).all()


@pytest.mark.parametrize(
    "algorithm",
    [
        "jso",
        *slowly(*COVERING, "de", "auto", "arrde"),
        *slowly(js.restart("lshade"), js.chain("jso", "mts-ls1")),
    ],
    ids=lambda algorithm: getattr(algorithm, "name", algorithm),
)
@pytest.mark.slow
def test_the_value_is_honest_and_the_answer_improves_with_the_budget(algorithm):
    medians, plan = [], js.Plan("cpu", chunk_size=1)
    for budget in (2000, 60_000):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            result = js.minimize(
                noisy_sphere, BOUNDS, algorithm, noisy=True, max_evals=budget, runs=12, plan=plan
            )
        assert (result.nfev == budget).all() and (result.status == js.Status.BUDGET_SPENT).all()
        # In standard errors of a mean over 3% of the budget. The luckiest value would be off by dozens.
        errors = (result.fun - sphere(result.x)) * np.sqrt(0.03 * budget)
        assert abs(errors.mean()) < 1.2 and 0.3 < errors.std() < 2
        medians.append(np.median(sphere(result.x)))
    assert medians[1] < min(medians[0] / 2, 0.05)


@slow
@pytest.mark.parametrize(
    ("added", "relative", "most"), [(0.0, 0.0, 1e-12), (1e-6, 0.0, 1e-6), (0.0, 0.5, 1e-6)]
)
def test_little_noise_costs_little_and_luck_far_away_is_forgotten(added, relative, most):
    result = js.minimize(noisy_sphere, BOUNDS, "jso", args=(added, relative), noisy=True, runs=5)
    assert np.median(sphere(result.x)) < most


@slow
@pytest.mark.parametrize("max_evals", [1, 2, 3, 9, 45, 3001])
@pytest.mark.parametrize("algorithm", ["jso", "auto"])
def test_a_host_objective_is_called_exactly_and_its_last_calls_make_the_value(algorithm, max_evals):
    rng, calls = np.random.default_rng(0), []

    def measure(x):
        calls.append((x, sphere(x) + rng.normal()))
        return calls[-1][1], {"at": x}

    result = js.minimize(js.host(measure), BOUNDS, algorithm, noisy=True, has_aux=True, max_evals=max_evals)
    assert len(calls) == result.nfev == max_evals
    np.testing.assert_array_equal(result.aux["at"], result.x)
    there = np.cumprod([np.array_equal(x, result.x) for x, _ in reversed(calls)]).sum()
    means = np.cumsum([value for _, value in reversed(calls)])[:there] / np.arange(1, there + 1)
    assert np.isclose(means[max(int(0.03 * max_evals) - 1, 0) :], result.fun).any()


@slow
def test_every_evaluation_of_every_run_has_its_own_key():
    keys = []

    def logged(x, key):
        jax.debug.callback(lambda words: keys.append(tuple(words.tolist())), jax.random.key_data(key))
        return noisy_sphere(x, key)

    result = js.minimize(logged, BOUNDS, "jso", noisy=True, max_evals=300, runs=2)
    assert len(set(keys)) >= result.nfev.sum()


@slow
def test_constraints_whole_numbers_history_and_the_population():
    options = {
        "constraints": LinearConstraint([[1, 0, 0, 0]], 2, np.inf),
        "integrality": [False, True, True, False],
    }
    result = js.minimize(noisy_sphere, BOUNDS, noisy=True, history=10, return_population=True, **options)
    assert result.x[0] >= 2 and result.x[1:3].tolist() == [-2, 3]
    assert sphere(result.x) < 1.2 and result.fun == result.history.fun[-1] == pytest.approx(1, abs=0.3)
    np.testing.assert_allclose(result.history.fun[3:], 1, atol=1)
    np.testing.assert_allclose(result.population_fun, sphere(result.population), atol=1)


@slow
def test_a_target_is_not_reached_by_luck():
    def reach(target):
        return js.minimize(noisy_sphere, BOUNDS, "jso", noisy=True, target=target, runs=20, max_evals=20_000)

    reached = reach(1.0)
    assert (reached.status == js.Status.TARGET_REACHED).all() and (sphere(reached.x) < 1).all()
    assert (reach(-0.1).status == js.Status.BUDGET_SPENT).all()


@slow
def test_a_checkpoint_resumes_to_the_same_end_and_knows_of_the_noise(tmp_path):
    options = {"algorithm": "jso", "noisy": True, "runs": 2, "max_evals": 3000}
    whole = js.minimize(noisy_sphere, BOUNDS, **options)
    options["checkpoint"] = tmp_path / "saved.npz"
    cut = js.minimize(noisy_sphere, BOUNDS, callback=lambda so_far: so_far.nfev.min() > 1000, **options)
    assert cut.nfev.max() < 3000
    with pytest.raises(ValueError, match="another noisy"):
        js.minimize(jnp.sum, BOUNDS, **options | {"noisy": False})
    np.testing.assert_array_equal(js.minimize(noisy_sphere, BOUNDS, **options).x, whole.x)


@slow
def test_a_solver_and_a_traced_call_in_float32(float32_only):
    solver = js.solver("jso", BOUNDS, noisy=True, max_evals=3000)
    stepped = jax.lax.while_loop(
        lambda s: ~solver.done(s), lambda s: solver.step(s, noisy_sphere), solver.init(0)
    )

    def solve(added):
        return js.minimize(noisy_sphere, BOUNDS, "auto", args=(added,), noisy=True, max_evals=3000).x

    assert sphere(solver.result(stepped).x) < 0.5
    assert (sphere(jax.jit(jax.vmap(solve))(jnp.array([1e-3, 1]))) < [1e-3, 0.5]).all()
    with pytest.raises(TypeError, match="noisy=True cannot be differentiated"):
        jax.grad(lambda added: solve(added)[0])(1.0)


@slow
def test_a_study_takes_it_as_an_option_and_resumes(tmp_path):
    problem = study.Problem("sphere", noisy_sphere, BOUNDS, options={"noisy": True})
    first, again = (
        next(iter(study.run("jso", problem, runs=2, max_evals=3000, out=tmp_path))) for _ in range(2)
    )
    assert np.abs(first.final.errors).max() < 1
    np.testing.assert_array_equal(first.final.errors, again.final.errors)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda x: x[0]}, r"fun\(x, key, \*args\)"),
        ({"polish": True}, "slopes of the noise"),
        ({"algorithm": "shade-ils:gradient=autodiff"}, "does not work with noisy"),
        ({"algorithm": "auto:gradient=autodiff"}, "does not work with noisy"),
        ({"algorithm": js.local_search("mts-ls1")}, "Let a population lead"),
        ({"tol": 0.01}, "atol"),
        ({"noisy": "yes"}, "noisy must be"),
    ],
)
def test_what_cannot_work_with_noise_is_an_error(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.minimize(**{"algorithm": "jso", "fun": noisy_sphere, "bounds": BOUNDS, "noisy": True} | options)


@pytest.mark.slow
def test_a_few_failures_leave_the_mean_of_the_finite_values():
    def failing(x, key):
        noise, luck = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
        return jnp.where(luck < 0.02, jnp.nan, jnp.sum((x - 1) ** 2) + noise)

    result = js.minimize(failing, [(-5, 5)] * 2, "jso", noisy=True, max_evals=10_000, runs=4)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, jnp.sum((result.x - 1) ** 2, axis=1), atol=0.25)
