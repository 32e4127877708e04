import itertools
import multiprocessing
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.problem import host_function
from jaxshade.problem.host import Evaluator
from jaxshade.problem.variables.reading import read_space

BOX = [(-5, 5)] * 3


def sphere(x):
    return np.sum(x**2, axis=-1)


def solve(objective, **options):
    return js.minimize(objective, BOX, **{"algorithm": "jso", "max_evals": 400, "runs": 3} | options)


def test_every_way_to_evaluate_gives_the_compiled_result():
    expected = solve(lambda x: jnp.sum(x**2)).x
    with ThreadPoolExecutor(2) as threads:
        for options in ({}, {"workers": 3, "processes": False}, {"workers": -1}, {"workers": threads}):
            for vectorized in (False, True):
                np.testing.assert_allclose(
                    solve(js.host(sphere, vectorized=vectorized, **options)).x, expected, rtol=1e-9
                )
        assert threads.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_worker_processes_need_not_pickle_the_constraints():
    limit = NonlinearConstraint(lambda x: x[0], 1, np.inf)
    expected = solve(js.host(np.linalg.norm), constraints=limit).x
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as executor, context.Pool(1) as pool:
        for workers in (executor, pool.map):
            found = solve(js.host(np.linalg.norm, workers=workers), constraints=limit).x
            np.testing.assert_array_equal(found, expected)


def stopping_at(call, error, seen, power=1):
    def objective(x):
        if len(seen) >= call - 1:
            raise error
        seen.append(sphere(x) ** power)
        return sphere(x) ** power

    return objective


@pytest.mark.parametrize("options", [{}, {"workers": 2, "processes": False}, {"workers": map}])
@pytest.mark.parametrize("call", [1, 30, 700])
def test_stop_iteration_ends_the_search_with_all_that_was_evaluated(call, options):
    seen = []
    result = solve(js.host(stopping_at(call, StopIteration, seen), **options))
    checks = 3 if options and call == 700 else 0
    assert len(seen) - checks <= result.nfev.sum() <= len(seen) >= call - 1
    if seen:
        assert (result.best().fun, result.best().status) == (min(seen), js.Status.STOPPED_BY_CALLBACK)
        assert sphere(np.asarray(result.best().x)) == min(seen)
    else:
        assert not result.success.any()


def test_ctrl_c_carries_the_best_so_far():
    seen = []
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(js.host(stopping_at(700, KeyboardInterrupt, seen)), plan=js.Plan(chunk_size=1))
    result = caught.value.result
    assert (list(result.nfev), result.best().fun) == ([400, 299, 0], min(seen))


@pytest.mark.parametrize("search", [js.lbfgsb, js.mts_ls1])
@pytest.mark.slow
def test_a_local_search_can_be_stopped_from_inside(search):
    seen = []
    result = search(js.host(stopping_at(19, StopIteration, seen, 2)), np.array([1.0, 2, 3]), BOX)
    assert (result.status, result.success, result.nfev) == (js.LocalStatus.STOPPED, False, 18)
    assert sphere(np.asarray(result.x)) ** 2 == result.fun < seen[0]
    with pytest.raises(KeyboardInterrupt) as caught:
        search(js.host(stopping_at(19, KeyboardInterrupt, [], 2)), np.array([1.0, 2, 3]), BOX)
    assert caught.value.result.fun == result.fun


def test_threads_run_at_the_same_time():
    meeting, calls = threading.Barrier(4, timeout=60), itertools.count()

    def objective(x):
        if next(calls) < 4:
            meeting.wait()
        return sphere(x)

    assert solve(js.host(objective, workers=4, processes=False), max_evals=48).success.all()


def test_stopped_runs_and_the_padding_of_a_chunk_cost_no_evaluation():
    calls = []
    objective = js.host(lambda x, tag: calls.append(tag) or sphere(x))
    result = solve(objective, args=("text",), target=1e-3, max_evals=2000, plan=js.Plan(chunk_size=2))
    assert list(result.status) == [js.Status.TARGET_REACHED] * 3
    assert calls == ["text"] * int(result.nfev.sum())


def test_a_function_may_write_to_its_argument():
    def vandal(x):
        value = sphere(x)
        x[:] = 99
        return value

    np.testing.assert_array_equal(solve(js.host(vandal)).x, solve(js.host(sphere)).x)


def test_pytrees_reach_the_host_as_numpy_arrays():
    def objective(p):
        assert isinstance(p["a"], np.ndarray)
        return sphere(p["a"]) + p["b"] ** 2

    bounds = js.Bounds({"a": [-5, -5], "b": -5}, 5)
    for vectorized in (False, True):
        result = js.minimize(js.host(objective, vectorized=vectorized), bounds, "jso", max_evals=400, runs=3)
        np.testing.assert_allclose(result.x["b"], solve(js.host(sphere)).x[:, 2], rtol=1e-9)


class SimulatorCrash(Exception):
    pass


@pytest.mark.parametrize("workers", [1, 2])
def test_an_exception_arrives_as_itself_and_a_checkpoint_keeps_the_work(workers, tmp_path):
    calls, crash = [], SimulatorCrash()

    def simulator(x):
        calls.append(x)
        if len(calls) == 500:
            raise crash
        return sphere(x)

    with pytest.raises(SimulatorCrash) as caught:
        solve(js.host(simulator, workers=workers, processes=False), checkpoint=tmp_path / "run.npz")
    assert caught.value is crash
    assert traceback.extract_tb(crash.__traceback__)[-1].name == "simulator"
    resumed = solve(js.host(simulator, workers=workers, processes=False), checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.x, solve(js.host(sphere)).x)
    # The failed call, and on resuming three first points and each run's best.
    assert len(calls) == 1200 + 1 + 6 if workers == 1 else 1200 < len(calls) < 1240


def test_a_vectorized_objective_must_return_a_value_for_each_row():
    with pytest.raises(ValueError, match=r"shape \(144,\), but returned shape \(3,\)"):
        solve(js.host(lambda x: x.sum(axis=0), vectorized=True))


def test_bad_workers():
    with pytest.raises(ValueError, match="workers must be"):
        js.host(sphere, workers=0)
    with pytest.raises(TypeError, match="workers must be"):
        js.host(sphere, workers="all")


def evaluator(fun, bounds=BOX, **options):
    return Evaluator(js.host(fun), (), read_space(bounds), **options)


@pytest.mark.parametrize("has_aux", [False, True])
@pytest.mark.parametrize(("seconds", "sizes"), [(0, [7]), (0.01, [3, 3, 1]), (60, [1] * 7)])
def test_cheap_points_are_handed_in_together_and_costly_ones_singly(seconds, sizes, has_aux, monkeypatch):
    calls = []

    def objective(x):
        calls.append(x)
        return (x[0], "aux") if has_aux else x[0]

    monkeypatch.setattr(host_function, "time", SimpleNamespace(perf_counter=lambda: seconds * len(calls)))
    points = np.arange(21.0).reshape(7, 3)
    pieces = list(evaluator(objective, has_aux=has_aux).evaluate(points))
    assert [len(found.values) for _, found in pieces] == sizes
    for rows, found in pieces:
        np.testing.assert_array_equal(found.values, points[rows, 0])


def test_each_kind_of_number_is_taken_as_it_was_when_returned():
    reused = np.zeros(())

    def in_one_array(value):
        reused[()] = value
        return reused

    kinds = [float, int, np.float32, np.int8, in_one_array, in_one_array, jnp.asarray, lambda value: [value]]
    points = np.arange(len(kinds), dtype=float)[:, None].repeat(3, axis=1)
    pieces = evaluator(lambda x: kinds[int(x[0])](x[0])).evaluate(points)
    assert [value for _, found in pieces for value in found.values] == list(range(len(kinds)))


def masked_log(x):
    return np.ma.sum(np.ma.log(x) ** 2, axis=-1) + 1


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("fun", "vectorized"),
    [
        (masked_log, False),
        (lambda x: masked_log(x[None]), False),
        (masked_log, True),
        (lambda rows: [masked_log(x) for x in rows], True),
        (lambda rows: masked_log(rows).astype(object), True),
    ],
)
def test_a_masked_value_is_nan(fun, vectorized, workers):
    with js.host(fun, vectorized, workers).batches(1) as evaluate:
        np.testing.assert_array_equal(evaluate([[1.0], [-1], [1], [-2]]), [1, np.nan, 1, np.nan])


@pytest.mark.parametrize("kind", [Decimal, Fraction, np.dtype(jnp.bfloat16).type, np.longdouble])
def test_other_kinds_of_number_are_values_too(kind):
    for fun, vectorized in [
        (lambda x: kind(x[0]), False),
        (lambda x: np.array([kind(x[0])], object), False),
        (lambda rows: np.array([kind(x[0]) for x in rows]), True),
    ]:
        with js.host(fun, vectorized).batches(1) as evaluate:
            assert list(evaluate([[0.5], [2]])) == [0.5, 2]


@pytest.mark.parametrize("bad", [None, "1", np.array(1j), np.complex128(1), np.ones(2)], ids=repr)
def test_values_before_a_bad_one_are_handed_in(bad):
    values = []
    with pytest.raises((TypeError, ValueError), match="The objective must return"):
        for _, found in evaluator(lambda x: bad if x[2] else 5.0).evaluate(np.eye(3)):
            values.extend(found.values)
    assert values == [5, 5]


def test_each_leaf_of_a_point_is_an_array_of_its_own():
    kept = []
    bounds = js.Bounds({"a": np.zeros((1, 2)), "b": 0}, 9)
    points = np.arange(6.0).reshape(2, 3)
    list(evaluator(lambda p: kept.append(p) or 0, bounds).evaluate(points))
    kept[0]["a"][...] = kept[0]["b"][...] = -1
    assert (kept[1]["a"].tolist(), kept[1]["b"].tolist(), points.min()) == ([[3, 4]], 5, 0)


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"vectorized": True}])
def test_batches_evaluate_points_for_a_loop_of_ones_own(options):
    points = np.arange(12.0).reshape(4, 3) / 7
    with js.host(lambda x, power: np.sum(x**power, axis=-1), **options).batches(3, (2,)) as evaluate:
        np.testing.assert_array_equal(evaluate(points), np.sum(points**2, axis=1))
        with pytest.raises(ValueError, match=r"\(n, 3\)"):
            evaluate(points.T)
