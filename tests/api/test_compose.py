"""Chains and restarts: what each algorithm in them is given, and that they work with everything else."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import slowly
from scipy.optimize import LinearConstraint

import jaxshade as js
from jaxshade import study
from jaxshade.core.bounds import as_box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.hybrids.restart import Collapse

BOX = [(-5, 7)] * 2
SMALL = js.lshade(population_size=10)
FIXED = js.shade(population_size=6)
COMBINATIONS = {
    "restart": js.restart(FIXED, xtol=0.02),
    "chain": js.chain(SMALL, FIXED),
    "nested": js.chain(js.restart(js.chain(FIXED, "mts-ls1", shares=(0.9, 0.1)), xtol=0.05), SMALL),
}
combinations = pytest.mark.parametrize("name", ["restart", *slowly("chain", "nested")])


def steps(x, centre=1.0):
    """Many basins, and whole numbers, so that rounding cannot change a comparison."""
    z = (x - centre) * 1024 // 1
    return (z * z + 4e6 * (abs(z) // 512 % 2)).sum()


def bowl(x):
    return ((x - 1) ** 2 + (x - 1) ** 4).sum()


def asked(algorithm, fun, max_evals, watch=lambda search: None, **options):
    """The live points of each step of one run, and its result."""
    solver = js.solver(algorithm, BOX, max_evals=max_evals, **options)
    state, batches = solver.init(0), []
    while not solver.done(state):
        points, live, state = solver.ask(state)
        points = np.asarray(points)
        watch(state.run.state)
        batches.append(points[np.asarray(live)])
        state = solver.tell(state, np.array([fun(x) for x in points]))
    return batches, solver.result(state)


def sizes_of_lshade(budget):
    sizes = []
    while sum(sizes) < budget:
        sizes.append(min(int(10 - 6 * sum(sizes) / budget + 0.5), budget - sum(sizes)))
    return sizes


def test_a_chain_hands_on_the_best_point_and_all_that_is_left():
    batches, result = asked(js.chain(SMALL, SMALL, shares=(0.9, 0.1)), bowl, 1001, atol=0.05)
    sizes = [len(batch) for batch in batches]
    second = next(i for i in range(1, len(sizes)) if np.ptp(batches[i]) > 4 > np.ptp(batches[i - 1]) * 2)
    first = np.concatenate(batches[:second])
    assert len(first) < 500 and sizes[:second] == sizes_of_lshade(901)[:second]
    assert sizes[second:] == sizes_of_lshade(1001 - len(first))[: len(sizes) - second]
    np.testing.assert_array_equal(batches[second][0], min(first, key=bowl))
    assert not np.isin(batches[second][1:], batches[0]).any()
    assert result.status == js.Status.CONVERGED and result.nit == len(sizes) - 2


def test_a_restart_draws_anew_with_a_clock_of_its_own_and_keeps_the_best():
    began = []
    algorithm = js.restart(SMALL, xtol=0.01)
    batches, result = asked(
        algorithm, steps, 1500, lambda search: began.append(search.began_at), history=1500
    )
    values, starts = [steps(x) for x in np.concatenate(batches)], np.flatnonzero(np.diff(began)) + 1
    assert len(starts) >= 3 and all(np.ptp(batches[start]) > 4 for start in starts)
    for start, end in zip([0, *starts], [*starts, len(batches)], strict=True):
        left = 1500 - sum(map(len, batches[:start]))
        assert list(map(len, batches[start:end])) == sizes_of_lshade(left)[: end - start]
    assert len({batches[start].tobytes() for start in starts}) == len(starts)
    assert (
        min(map(steps, np.concatenate(batches[starts[-1] :]))) > result.fun == min(values) == steps(result.x)
    )
    np.testing.assert_array_equal(result.history.fun, np.minimum.accumulate(values))
    assert (result.nfev, result.status) == (1500, js.Status.BUDGET_SPENT)


@pytest.mark.slow
def test_a_chain_within_a_restart_hands_on_the_best_of_its_own_try():
    calls = []

    def ever_worse(x):
        calls.append(x)
        return len(calls)

    batches, result = asked(js.restart(js.chain(FIXED, "lbfgsb"), patience=2), ever_worse, 2000)
    handovers = [i for i in range(1, len(batches)) if (len(batches[i - 1]), len(batches[i])) == (6, 3)]
    assert len(handovers) >= 3 and result.fun == 1
    for i in handovers:  # two generations in vain, so the best is the first point of that try
        np.testing.assert_array_equal(batches[i][0], batches[i - 2][0])


@pytest.mark.parametrize(
    ("points", "values", "violations", "idle", "ends"),
    [
        ([0, 1, 2, 9], [1, 2, 3, 3], None, 3, False),
        ([0, 1, 2, 9], [1, 2, 3, 3], None, 4, True),
        ([1, 1.05, 1.09, 9], [1, 2, 3, 4], None, 0, True),
        ([1, 1.05, 1.11, 1], [1, 2, 3, 4], None, 0, False),
        ([0, 1, 2, 3], [1e9, 1e9 + 2e-7, 1e9, 5], None, 0, True),
        ([0, 1, 2, 3], [1e9, 1e9 + 1e-4, 1e9, 5], None, 0, False),
        ([0, 1, 2, 3], [0, 1e-300, 0, 0], None, 0, False),
        ([0, 1, 2, 3], [1, 1, np.nan, 1], None, 0, False),
        ([0, 1, 2, 3], [1, 1, 1, 1], [1, 2, 3, 4], 0, False),
    ],
)
def test_when_a_population_has_collapsed(points, values, violations, idle, ends):
    """Three of four rows are live, in a box of width 10."""
    fitness = Fitness.of(np.array(values, float), violations and np.array(violations, float))
    population = Members(points=np.array(points, float)[:, None], fitness=fitness)
    update = jax.jit(lambda rule, *inputs: rule.update(*inputs))
    found = update(Collapse(0.01, 5), idle, as_box([(0, 10)]), population, np.arange(4) < 3, False)
    assert found == (idle + 1, ends)


@combinations
@pytest.mark.slow
def test_runs_on_their_own_clocks_are_those_of_ask_and_tell_in_a_batch_and_on_the_host(name):
    options = {"max_evals": 900, "history": 900, "atol": 1e3}
    batch = js.minimize(steps, BOX, COMBINATIONS[name], runs=4, plan=js.Plan("gpu", stages=2), **options)
    alone = asked(COMBINATIONS[name], steps, **options)[1]
    np.testing.assert_array_equal(batch.history.fun[0], alone.history.fun)
    assert (batch.nfev[0], batch.nit[0]) == (alone.nfev, alone.nit) and len(np.unique(batch.nit)) > 1

    seen = []
    on_host = js.host(lambda x: seen.append(x) or steps(x))
    result = js.minimize(on_host, BOX, COMBINATIONS[name], runs=4, **options)
    chex.assert_trees_all_equal((result.history.fun, result.nit), (batch.history.fun, batch.nit))
    assert len(seen) == result.nfev.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", COMBINATIONS)
def test_under_jit_and_vmap_with_constraints_each_data_set_is_its_plain_call(name):
    def solve(centre):
        options = {"constraints": LinearConstraint([[1, 1]], -np.inf, 1), "max_evals": 2000, "runs": 2}
        return js.minimize(steps, BOX, COMBINATIONS[name], args=(centre,), **options)

    centres = np.array([-2.0, 3.0])
    together = jax.jit(jax.vmap(solve))(centres)
    assert together.success.all() and (together.x.sum(axis=-1) <= 1).all() and (together.nfev == 2000).all()
    np.testing.assert_allclose(together.best().x[0], -2, atol=0.2)
    np.testing.assert_array_equal(together.fun, [solve(centre).fun for centre in centres])


@combinations
def test_a_checkpoint_resumes_in_any_phase_and_knows_the_algorithms_within(name, tmp_path):
    def solve(algorithm=COMBINATIONS[name], **options):
        options |= {
            "max_evals": 900,
            "history": 900,
            "atol": 1e3,
            "runs": 4,
            "plan": js.Plan("gpu", stages=2),
        }
        return js.minimize(steps, BOX, algorithm, **options)

    path, stops = tmp_path / "run.npz", 0
    while (result := solve(checkpoint=path, callback=lambda _: True, callback_every=70)).status.max() == 3:
        stops += 1
    assert stops >= 3
    chex.assert_trees_all_equal(result, solve())
    other = FIXED.replace(pbest_share=lambda t: 0.3 - 0.1 * t)
    with pytest.raises(ValueError, match=r"another setting: \{'algorithms?\[\d\]\."):
        if name == "restart":
            solve(COMBINATIONS[name].replace(algorithm=other), checkpoint=path)
        else:
            solve(
                COMBINATIONS[name].replace(algorithms=(COMBINATIONS[name].algorithms[0], other)),
                checkpoint=path,
            )


@pytest.mark.slow
def test_among_equal_points_the_best_does_not_depend_on_where_segments_end():
    def solve(every):
        options = {"max_evals": 1500, "runs": 4, "callback": lambda _: False, "callback_every": every}
        return js.minimize(lambda x: jnp.sum(jnp.abs(4 * x) // 1), BOX, js.restart(SMALL), **options).x

    chex.assert_trees_all_equal(solve(1), solve(130), solve(1500))


@pytest.mark.slow
def test_a_checkpoint_knows_a_polish_that_has_only_what_is_left(tmp_path):
    options = {"max_evals": 900, "atol": 0.1, "polish_share": 0, "checkpoint": tmp_path / "run.npz"}
    assert js.minimize(bowl, BOX, FIXED, polish=True, **options).njev > 0
    with pytest.raises(ValueError, match="another polish"):
        js.minimize(bowl, BOX, FIXED, **options)


def test_polish_is_a_chain_and_gets_what_evolution_left():
    optimizer, options = optax.sgd(0.1), {"max_evals": 2000, "atol": 0.1, "runs": 2}
    polished = js.minimize(bowl, BOX, FIXED, polish=optimizer, **options)
    assert (polished.nfev > 1997).all() and (polished.njev > 500).all() and (polished.fun < 1e-20).all()
    chained = js.minimize(bowl, BOX, js.chain(FIXED, js.local_search(optimizer)), **options)
    chex.assert_trees_all_equal(jax.tree.leaves(polished), jax.tree.leaves(chained))
    assert (polished.algorithm, chained.algorithm) == ("shade", "shade+optax")


@pytest.mark.slow
def test_restarts_find_what_one_try_misses():
    def rugged(x):
        return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    for algorithm in (js.jso(population_size=6), js.local_search()):
        once, again = (js.minimize(rugged, BOX, each, runs=20) for each in (algorithm, js.restart(algorithm)))
        assert (once.fun < 1e-8).sum() <= 14 and (again.fun < 1e-8).sum() >= 19
        assert (again.nfev > 19_997).all() and (again.status == js.Status.BUDGET_SPENT).all()
    assert (once.status == js.Status.CONVERGED).all()
    # Gradient descent never ends by itself, and is too slow to try most basins.
    descent = js.local_search(optax.sgd(2e-3))
    once, again = (js.minimize(rugged, BOX, each, runs=20).fun for each in (descent, js.restart(descent)))
    assert again.max() < np.median(once) / 3


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [1, 2, 7])
def test_budgets_too_small_for_some_algorithm_end_all_the_same(max_evals):
    for algorithm in (js.chain("lbfgsb", "jso", "mts-ls1"), js.restart(js.chain("lbfgsb", "jso"))):
        for fun in (bowl, js.host(bowl)):
            result = js.minimize(fun, BOX, algorithm, max_evals=max_evals, x0=[1, 1])
            assert result.nfev == max_evals and result.fun == 0 == bowl(result.x)
    result = js.minimize(bowl, BOX, js.restart("lbfgsb"), max_evals=max_evals + 2)
    assert (result.nfev, result.status) == ((max_evals + 2) // 3 * 3, js.Status.BUDGET_SPENT)


@pytest.mark.slow
def test_settings_within_are_traced_and_checked():
    def solve(share, xtol):
        algorithm = js.restart(FIXED.replace(pbest_share=share), xtol=xtol)
        return js.minimize(steps, BOX, algorithm, max_evals=600)

    swept = jax.vmap(solve)(jnp.array([0.9, 0.2, 1.5, 0.2]), jnp.array([0.01, 0.1, 0.1, -1]))
    assert swept.status.tolist() == [js.Status.BUDGET_SPENT] * 2 + [js.Status.INVALID_INPUT] * 2
    assert swept.nfev.tolist() == [600, 600, 0, 0]
    np.testing.assert_array_equal(swept.fun[:2], [solve(0.9, 0.01).fun, solve(0.2, 0.1).fun])


@pytest.mark.slow
def test_a_study_stores_a_combination_and_tells_optimizers_apart(tmp_path):
    def run(rate):
        algorithm = js.chain(js.restart(FIXED), js.local_search(optax.adam(rate)))
        return study.run(
            algorithm,
            [study.Problem("bowl", lambda x: (bowl(x), x), BOX, options={"has_aux": True})],
            runs=2,
            max_evals=300,
            out=tmp_path,
        )

    assert run(1e-3).algorithms == run(1e-3).algorithms == study.load(tmp_path).algorithms
    with pytest.raises(ValueError, match="method"):
        run(1e-2)


@pytest.mark.slow
def test_mts_restarts_once_its_patience_has_run_out():
    batches, _ = asked(js.restart("mts-ls1", patience=5), lambda x: 1.0, 40)
    starts = np.concatenate(batches[::11])
    assert len(np.unique(starts)) == starts.size
    for i in range(40):  # a probe moves one coordinate of its start
        assert (batches[i][0] != starts[i // 11]).sum() <= 1


def test_default_shares_and_names():
    assert js.chain("jso", js.lbfgsb).shares == (0.95, 0.05)
    assert js.chain(js.mts_ls1, "jso", "lshade", "lbfgsb").shares == (0.05, 0.45, 0.45, 0.05)
    assert js.chain("lbfgsb", "mts-ls1").shares == (0.5, 0.5)
    assert js.restart(js.chain("jso", "L-BFGS-B")).name == "restart-jso+lbfgsb"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (js.chain, ValueError, "at least one"),
        (lambda: js.chain("jso", "jade", shares=(1,)), ValueError, "each of 2"),
        (lambda: js.chain("jso", "jade", shares=(9, 1)), ValueError, "from 0 to 1"),
        (lambda: js.chain("jso", "jade", shares=(0.5, 0.1)), ValueError, "add up to 0.6"),
        (lambda: js.chain("jso", "jade", shares=0.5), TypeError, "for each algorithm"),
        (lambda: js.chain(js.jso, "jade"), TypeError, "Call it"),
        (lambda: js.chain("jso", optax.adam(0.1)), TypeError, "local_search"),
        (lambda: js.chain(["jso", "jade"]), TypeError, "one by one"),
        (lambda: js.restart("jso", patience=0), ValueError, "patience"),
        (lambda: js.restart("jso").replace(memory_size=8), ValueError, "no setting 'memory_size'"),
        (lambda: js.restart("jso").replace(algorithm="jade"), TypeError, "needs algorithms"),
        (lambda: js.local_search("newton"), ValueError, "mts-ls1"),
        (lambda: js.minimize(bowl, BOX, "lbfgsb:gradient=autodiff", max_evals=2), ValueError, "costs 3"),
        (
            lambda: js.minimize(bowl, BOX, js.restart("lbfgsb"), integrality=True),
            ValueError,
            "population lead",
        ),
        (lambda: js.minimize(bowl, BOX, "lbfgsb", tol=0.1), ValueError, "has none"),
        (lambda: js.minimize(bowl, BOX, "lbfgsb", x0=np.eye(5, 2)), ValueError, "one point"),
        (
            lambda: js.minimize(js.host(bowl), BOX, "lbfgsb:gradient=autodiff"),
            ValueError,
            "finite-differences",
        ),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
