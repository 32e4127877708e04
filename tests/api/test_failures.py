"""A simulator that raises, crashes, hangs or is killed, with real processes."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import jaxshade as js

pytestmark = pytest.mark.skipif(os.name != "posix", reason="starts sleep, and sends signals")

BOX = [(-5, 5)] * 3
START = np.full(3, 4.0)


def solve(objective, **options):
    return js.minimize(objective, BOX, **{"algorithm": "jso", "max_evals": 400} | options)


def troubled(trouble, folder=None):
    """A bowl that has this trouble at `START`. A closure, so that a worker need not import this module."""

    def simulate(x):
        if trouble == "raises" and x[0] > 2:
            raise OverflowError("the solver has diverged")
        if np.array_equal(x, START):
            # The second leaves the worker's group.
            programs = [
                subprocess.Popen(["sleep", "600"], start_new_session=new)
                for new in (False, trouble != "dies")
            ]
            for pid in (os.getpid(), *(program.pid for program in programs)):
                (folder / str(pid)).touch()
            if trouble == "dies":
                os.kill(os.getpid(), signal.SIGKILL)
            ctypes.PyDLL(None).sleep(600)  # which holds the GIL
        return np.sum((x - 1) ** 2)

    return simulate


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def have_ended(folder):
    def is_running(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE

    pids = [int(file.name) for file in folder.iterdir()]
    assert len(pids) >= 3
    eventually(lambda: not any(map(is_running, pids)))
    return True


@pytest.mark.parametrize(
    "workers", [{}, {"workers": 2}, {"workers": 2, "processes": False}, {"workers": map}]
)
def test_a_caught_exception_is_a_point_without_a_value(workers):
    result = solve(js.host(troubled("raises"), catch=ArithmeticError, **workers), keep_evaluations=True)
    expected = solve(js.host(lambda x: np.nan if x[0] > 2 else np.sum((x - 1) ** 2)))
    assert (
        result.success
        and result.fun == expected.fun
        and (expected.nfailed, expected.first_failure) == (0, None)
    )
    kept = result.evaluations
    assert result.nfailed == np.sum(kept.x[:, 0] > 2) > 0
    assert list(kept.failed) == list(np.isnan(kept.fun)) == list(kept.x[:, 0] > 2)
    assert "in simulate" in result.first_failure and result.first_failure in result.message
    assert f"{result.nfailed}; the first: OverflowError: the solver has diverged" in str(result)


def test_a_vectorized_call_fails_for_all_of_its_points():
    with js.host(lambda x: 1 // len(x[1:]) + x[:, 0], vectorized=True, catch=ZeroDivisionError).batches(
        1
    ) as evaluate:
        np.testing.assert_array_equal([*evaluate([[1.0]]), *evaluate([[1.0], [2.0]])], [np.nan, 2, 3])


def test_catch_hides_neither_a_wrong_return_nor_a_wish_to_stop():
    with pytest.raises(ValueError, match="must return one number"):
        solve(js.host(lambda x: x, catch=Exception))
    values = iter(range(5))
    result = solve(js.host(lambda x: next(values), catch=Exception))
    assert (result.status, result.nfev, result.nfailed) == (js.Status.STOPPED_BY_CALLBACK, 5, 0)


def test_another_exception_propagates_with_the_best_so_far():
    values = []

    def simulate(x):
        values.append([x @ x][len(values) == 100])
        return values[-1]

    with pytest.raises(IndexError) as caught:
        solve(js.host(simulate, catch=ArithmeticError), keep_evaluations=True)
    result = caught.value.result
    assert (result.nfev, result.fun, list(result.evaluations.fun)) == (100, min(values), values)


def test_a_search_whose_calls_all_fail_stops_early_and_goes_on_once_they_work(tmp_path):
    licence = {}
    objective = js.host(lambda x: licence["key"] * x @ x, catch=KeyError)
    result = solve(objective, checkpoint=tmp_path / "run")
    assert (result.status, result.success) == (js.Status.TOO_MANY_FAILURES, False)
    assert 40 <= result.nfailed == result.nfev <= 48
    assert "Nearly all calls" in result.message and "KeyError: 'key'" in result.message
    licence["key"] = 1
    resumed = solve(objective, checkpoint=tmp_path / "run")
    assert resumed.success and (resumed.nfev, resumed.nfailed) == (400, result.nfailed)
    assert resumed.first_failure == result.first_failure


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 0}, "timeout must be a number"),
        ({"timeout": 5, "workers": 2, "processes": False}, "thread cannot be ended"),
        ({"catch": KeyboardInterrupt}, "catch must be classes"),
        ({"catch": (ValueError(),)}, "catch must be classes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.host(np.sum, **options)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_timeout_ends_a_call_with_its_programs(workers, tmp_path):
    result = solve(js.host(troubled("hangs", tmp_path), workers=workers, timeout=2), x0=START)
    assert result.success and (result.nfev, result.nfailed) == (400, 1)
    assert "timeout of 2 s" in result.first_failure and have_ended(tmp_path)


@pytest.mark.slow
def test_a_dead_worker_is_replaced_and_its_programs_are_ended(tmp_path):
    with pytest.warns(UserWarning, match="died with exit code -9"):
        result = solve(js.host(troubled("dies", tmp_path), workers=2), x0=START)
    assert result.success and (result.nfev, result.nfailed) == (400, 1) and have_ended(tmp_path)


@pytest.mark.slow
def test_a_crash_among_quick_calls_costs_only_its_own_point():
    points = np.arange(600.0)[:, None]
    with js.host(lambda x: os._exit(1) if x[0] == 301 else x[0], workers=2, catch=KeyError).batches(
        1
    ) as evaluate:
        np.testing.assert_array_equal(evaluate(points), np.where(points == 301, np.nan, points)[:, 0])


@pytest.mark.slow
def test_max_seconds_ends_a_worker_that_hangs(tmp_path):
    objective = js.host(troubled("hangs", tmp_path), workers=2)
    solve(objective, x0=-START)  # so that the time does not go to compiling and starting
    result = solve(objective, x0=START, max_seconds=3)
    assert (result.status, result.nfailed) == (js.Status.TIME_SPENT, 0) and have_ended(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [{}, {"workers": 2, "processes": False}, {"workers": map}])
def test_max_seconds_holds_while_a_call_hangs_in_this_process(workers):
    """Even the calls that check the answer hang."""
    calls, release = [], threading.Event()

    def simulate(x):
        calls.append(x)
        with contextlib.suppress(Exception):
            release.wait(100 * (len(calls) > 20))
        return x @ x

    solve(js.host(np.sum))  # so that the time does not go to compiling
    result = solve(js.host(simulate, **workers), max_seconds=2)
    release.set()
    assert (result.status, result.nfev, result.success) == (js.Status.TIME_SPENT, 20, True)
    assert signal.getsignal(signal.SIGALRM) == signal.SIG_DFL


@pytest.mark.parametrize("how", [{"processes": False}, pytest.param({"timeout": 60}, marks=pytest.mark.slow)])
def test_max_seconds_keeps_the_calls_in_flight_and_begins_no_more(how, tmp_path):
    def simulate(x):
        (tmp_path / str(x[0])).touch()
        time.sleep(0.2)
        return x @ x

    objective, limit = js.host(simulate, workers=3, **how), js.Constraint(lambda x: x[0], high=9)
    result = solve(objective, max_seconds=1e-3, keep_evaluations=True, constraints=limit)
    assert result.constraints, "the last checks are still made"
    assert result.status == js.Status.TIME_SPENT and result.nfev <= 6
    assert set(map(str, result.evaluations.x[:, 0])) == set(os.listdir(tmp_path))


@pytest.mark.slow
def test_ctrl_c_ends_a_worker_that_hangs(tmp_path):
    def press():
        eventually(lambda: len(os.listdir(tmp_path)) == 3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(js.host(troubled("hangs", tmp_path), workers=2), x0=START)
    signal.signal(signal.SIGINT, handler)
    assert caught.value.result.nfailed == 0 and have_ended(tmp_path)


def logged(folder, hangs):
    """With `hangs`, every call but the first 100 does."""
    bowl = troubled("hangs", folder / "pids")

    def simulate(x):
        with open(folder / "calls", "ab") as file:
            file.write(x.tobytes())
            count = file.tell() // x.nbytes
        time.sleep(0.003)
        return bowl(START if hangs and count > 100 else x)

    options = {"checkpoint": folder / "run", "checkpoint_seconds": 600}
    return solve(js.host(simulate, workers=2, timeout=600), **options)


@pytest.mark.slow
def test_a_kill_leaves_no_process_and_repeats_only_the_calls_in_flight(tmp_path):
    (pids := tmp_path / "pids").mkdir()
    program = "import pathlib, sys, test_failures; test_failures.logged(pathlib.Path(sys.argv[1]), True)"
    with subprocess.Popen(
        [sys.executable, "-c", program, tmp_path], cwd=os.path.dirname(__file__)
    ) as process:
        try:
            eventually(lambda: len(os.listdir(pids)) == 6 or process.poll())
        finally:
            process.kill()
    assert have_ended(pids)
    with open(tmp_path / "run.evaluations", "ab") as file:
        file.write(b"a torn record")
    assert logged(tmp_path, False).fun == solve(js.host(troubled(None))).fun
    calls = [point.tobytes() for point in np.fromfile(tmp_path / "calls").reshape(-1, 3)]
    # Beside the two in flight, up to four calls tell whether it is the same objective.
    assert 2 <= sum(point in calls[:102] for point in calls[102:]) <= 2 + 4
    assert not (tmp_path / "run.evaluations").exists()


@pytest.mark.slow
def test_it_is_the_same_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):

        def both(trouble, **options):
            (folder := tmp_path / trouble).mkdir(exist_ok=True)
            there, here = (
                solve(js.host(troubled(trouble, folder), workers=workers, **options), x0=START, max_evals=60)
                for workers in (client.get_executor(), 2)
            )
            assert (there.fun, there.nfailed, there.nfev) == (here.fun, here.nfailed, 60) and there.nfailed
            assert there.first_failure.splitlines()[-1] == here.first_failure.splitlines()[-1]
            return folder

        both("raises", catch=ArithmeticError)
        assert have_ended(both("hangs", timeout=2)) and have_ended(both("dies", timeout=60))

        (folder := tmp_path / "late").mkdir()
        objective = js.host(troubled("hangs", folder), workers=client.get_executor(), timeout=600)
        assert solve(objective, x0=START, max_seconds=2).status == js.Status.TIME_SPENT and have_ended(folder)

        # Without a timeout the call takes Dask's own worker with it.
        cluster.scheduler.allowed_failures = 0
        fatal = js.host(lambda x: os._exit(1) if x[0] == 4 else x @ x, workers=client.get_executor())
        with pytest.warns(UserWarning, match="have died"):
            result = solve(fatal, x0=START, max_evals=60)
        assert result.success and result.nfev == 60 and result.nfailed >= 1
