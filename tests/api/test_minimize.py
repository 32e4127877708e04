import dataclasses
import json
import os
import signal
import subprocess
import sys
import textwrap

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxshade as js

BOX = [(-5, 5)] * 3


def sphere(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def solve(**options):
    """Calls that differ only in numbers share one program."""
    return js.minimize(
        sphere, BOX, **{"algorithm": "jso", "args": (1.0,), "max_evals": 3000, "runs": 4} | options
    )


def test_one_run_has_no_runs_axis_and_prints_briefly():
    result = js.minimize(sphere, scipy.optimize.Bounds([-5] * 3, [5] * 3), "jso", args=(1.0,))
    np.testing.assert_allclose(result.x, [1, 1, 1], atol=1e-8)
    assert (result.fun.shape, result.nfev, result.status) == ((), 30_000, js.Status.BUDGET_SPENT)
    assert result.success
    assert result.best() is result
    assert "budget spent" in str(result)
    assert len(str(result).splitlines()) < 8


def test_many_runs_differ_and_best_picks_one():
    result = solve(runs=51, max_evals=500, history=[100, 500])
    assert len(set(np.asarray(result.fun))) == 51
    best, row = result.best(), np.argmin(result.fun)
    chex.assert_trees_all_equal((best.x, best.history.fun), (result.x[row], result.history.fun[row]))
    assert list(best.history.evals) == [100, 500]
    assert "51 runs" in str(result)


@pytest.mark.slow
def test_a_run_is_the_same_under_every_plan_and_count_of_runs():
    options = {"algorithm": "lshade", "max_evals": 1500}
    whole = solve(plan="gpu", **options)
    staged = solve(plan=js.Plan("cpu", chunk_size=3, block_size=7, stages=3), **options)
    assert (whole.plan.chunk_size, whole.plan.stages, staged.plan.stages) == (4, 1, 3)
    np.testing.assert_allclose(staged.x, whole.x, rtol=1e-9)
    alone = solve(runs=None, seed=jax.random.key(0), **options)
    np.testing.assert_allclose(alone.x, whole.x[0], rtol=1e-9)

    solver = js.solver("lshade", BOX, max_evals=1500)
    state = solver.init(jax.random.key(0))
    while not solver.done(state):
        state = solver.step(state, sphere)
    np.testing.assert_allclose(solver.result(state).x, whole.x[0], rtol=1e-9)
    assert solver.result(state).nit == whole.nit[0]
    chex.assert_trees_all_equal(solver.step(state, sphere).run, state.run)


@pytest.mark.slow
def test_other_processes_and_several_devices_repeat_the_runs():
    program = """
        import jax, jax.numpy as jnp, jaxshade as js
        jax.config.update("jax_enable_x64", True)
        plan = js.Plan("cpu", chunk_size=2)
        sphere = lambda x, centre: jnp.sum((x - centre) ** 2)
        result = js.minimize(sphere, [(-5, 5)] * 3, "jso", args=(1.0,), max_evals=3000, runs=7, plan=plan)
        print([result.plan.devices, result.x.tolist()])
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    printed = subprocess.check_output(
        [sys.executable, "-c", textwrap.dedent(program)], env=environment, text=True
    )
    devices, x = json.loads(printed)
    # Another plan rounds differently. Other draws would leave errors that differ by their whole size.
    here = solve(runs=7, plan=js.Plan("cpu", chunk_size=2)).x
    assert devices == 3 and np.median(np.abs(np.subtract(x, here)) / np.abs(here - 1)) < 0.1


def test_changing_numbers_compiles_nothing(compilations):
    def call(n):
        bounds = [(-5 - n, 5)] * 3
        options = {"seed": n, "x0": np.full(3, 0.1 * n), "target": 10.0**-n, "max_evals": 1000 + n}
        return js.minimize(sphere, bounds, js.jso(memory_size=8), args=(np.full(3, 1.0 * n),), **options)

    with compilations() as first:
        call(0)
    arrays = len(jax.live_arrays())
    with compilations() as later:
        for n in range(1, 20):
            call(n)
    assert first
    assert not later
    assert len(jax.live_arrays()) <= arrays + 20


@pytest.mark.slow
def test_large_data_is_an_input_and_a_hungry_objective_goes_in_blocks():
    def least_squares(x, matrix, observed):
        return jnp.sum((matrix @ x - observed) ** 2)

    def program(rows):
        shapes = jax.ShapeDtypeStruct((rows, 100), float), jax.ShapeDtypeStruct((rows,), float)
        return jax.jit(
            lambda *args: js.minimize(least_squares, [(-1, 1)] * 100, "jso", args=args, runs=1000)
        ).lower(*shapes)

    small, large = program(1000), program(125_000)
    assert len(large.as_text()) < 1.1 * len(small.as_text())
    # All points at once would take 1000 runs x 1151 rows x 125,000 residuals x 8 bytes = 1.15 TB.
    assert large.compile().memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget():
    def temporary_bytes(max_evals):
        compiled = jax.jit(lambda seed: solve(seed=seed, max_evals=max_evals, plan="gpu")).lower(0).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**9) <= 1.01 * temporary_bytes(10**7)


def test_a_target_stops_each_run_by_itself():
    plain, watched = solve(target=1e-8), solve(target=1e-8, history=3000)
    assert list(watched.status) == [js.Status.TARGET_REACHED] * 4
    np.testing.assert_array_equal(watched.nfev, plain.nfev)
    assert len(set(np.asarray(watched.nfev))) > 1
    arrival = np.asarray(watched.history.evals)[np.argmax(watched.history.fun <= 1e-8, axis=1)]
    assert ((arrival <= watched.nfev) & (arrival > watched.nfev - 48)).all()
    np.testing.assert_array_equal(watched.history.fun[:, -1], watched.fun)


def test_tol_stops_a_converged_run_and_keeps_its_population():
    result = js.minimize(lambda x: 1 + sphere(x), BOX, runs=3, tol=1e-6, return_population=True)
    assert list(result.status) == [js.Status.CONVERGED] * 3
    assert (result.nfev < 15_000).all()
    assert (
        np.nanstd(result.population_fun, axis=1) <= 1e-6 * np.nanmean(result.population_fun, axis=1)
    ).all()
    np.testing.assert_array_equal(result.population[:, 0], result.x)
    assert not np.isnan(result.population_fun[:, -1]).all()


@pytest.mark.slow
def test_a_starting_point_is_never_lost():
    assert (solve(x0=[1, 1, 1], max_evals=100).fun == 0).all()
    assert (solve(x0=[5, 5, -5], args=(np.array([6.0, 6, -6]),), max_evals=100).fun == 3).all()


def test_one_bar_and_the_same_results(capsys):
    watched = solve(progress=True)
    bar = capsys.readouterr().err
    assert bar.count("\n") == 1
    assert "100%" in bar
    np.testing.assert_array_equal(watched.x, solve().x)
    fractions = []
    solve(progress=fractions.append)
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)


def test_a_callback_sees_the_best_so_far_and_can_stop():
    seen = []
    np.testing.assert_array_equal(solve(callback=seen.append, callback_every=500).x, solve().x)
    assert [int(result.nfev[0]) // 500 for result in seen] == [1, 2, 3, 4, 5, 6]
    assert (np.diff([result.fun for result in seen], axis=0) <= 0).all()

    def raises(result):
        if result.nfev[0] >= 1000:
            raise StopIteration

    for callback in (raises, lambda result: result.nfev[0] >= 1000):
        stopped = solve(callback=callback, callback_every=500)
        np.testing.assert_array_equal(stopped.x, seen[1].x)
        assert list(stopped.status) == [js.Status.STOPPED_BY_CALLBACK] * 4


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_run_that_would_take_hours(tmp_path):
    def interrupt(fraction):
        if fraction > 0:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(max_evals=2 * 10**9, progress=interrupt, checkpoint=tmp_path / "run.npz", plan=solve().plan)
    finally:
        signal.signal(signal.SIGINT, before)
    assert any(name.endswith("population/points") for name in np.load(tmp_path / "run.npz"))


def test_under_a_trace_bad_bounds_are_a_status():
    result = jax.vmap(
        lambda upper: js.minimize(sphere, js.Bounds(jnp.zeros(2), upper), "jso", max_evals=300)
    )(jnp.array([[2.0, 2], [2, -1], [jnp.inf, 2], [jnp.nan, 2]]))
    assert list(result.status) == [js.Status.BUDGET_SPENT] + [js.Status.INVALID_INPUT] * 3
    assert list(result.success) == [True, False, False, False]


def test_an_objective_may_close_over_a_traced_value():
    found = jax.vmap(lambda centre: js.minimize(lambda x: sphere(x, centre), BOX, "jso", max_evals=3000).x)(
        jnp.arange(2.0)
    )
    np.testing.assert_allclose(found, [[0] * 3, [1] * 3], atol=1e-4)


def test_small_coordinates_are_printed_with_their_digits():
    result = dataclasses.replace(solve(runs=None), x=np.array([4.7e-9, 22000.0, 0.0]))
    assert "[4.7e-09 22000 0]" in str(result)


def test_args_that_are_not_arrays_are_static():
    def objective(x, options, count):
        return jnp.sum(getattr(jnp, options["kind"])(x[:count] - options["centre"])) + len(options["tags"])

    result = js.minimize(
        objective, BOX, "jso", args=({"kind": "square", "centre": 2.0, "tags": {"a"}}, 2), max_evals=3000
    )
    np.testing.assert_allclose(result.x[:2], 2, atol=1e-4)


def test_pytree_parameters_with_integers():
    def objective(p):
        return jnp.sum((p["weights"] - 0.5) ** 2) + (p["layers"] - 2.4) ** 2

    bounds = js.Bounds({"layers": 1, "weights": np.zeros((2, 2))}, {"layers": 8, "weights": 1.0})
    start = {"layers": 8, "weights": np.ones((2, 2))}
    result = js.minimize(
        objective,
        bounds,
        "jso",
        x0=start,
        integrality={"layers": True, "weights": False},
        runs=2,
        max_evals=8000,
    )
    assert list(result.x["layers"]) == [2, 2]
    np.testing.assert_allclose(result.best().x["weights"], np.full((2, 2), 0.5), atol=1e-4)
    assert "layers" in str(result)


def test_a_replaced_schedule_makes_a_new_variant():
    def halved_midway(t, initial):
        return jnp.where(t < 0.5, initial, initial / 2)

    recipe = js.lshade(
        population_size=20, population_schedule=halved_midway, pbest_share=lambda t: 0.5 * (1 - t)
    )
    assert list(solve(algorithm=recipe, max_evals=2000).nit) == [49 + 100] * 4


def test_importing_is_light_and_changes_no_setting():
    program = """
        import sys, jax
        before = dict(jax.config.values)
        import jaxshade
        assert before.items() <= jax.config.values.items()
        heavy = {"matplotlib", "pandas", "dask", "distributed", "scipy.stats", "scipy.optimize", "optax"}
        assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(program)], check=True)


@pytest.mark.slow
def test_linear_algebra_in_the_objective_or_the_algorithm_does_not_deadlock_the_threads():
    program = """
        import jax.numpy as jnp, jaxshade as js
        lowest = lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.diag(x))[0]
        for fun, algorithm in ((lowest, "jso"), (jnp.sum, "lshade-cnepsin")):
            assert js.minimize(fun, [(0, 1)] * 30, algorithm, runs=10, max_evals=1500).success.all()
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(program)], check=True, timeout=300)
