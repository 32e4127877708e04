"""What reaches worker processes, and what comes back from them."""

import collections
import dataclasses
import importlib
import math
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from pathlib import Path
from unittest import mock

import chex
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from scipy.optimize import NonlinearConstraint

import jaxshade as js
from jaxshade.problem.host import Evaluator
from jaxshade.problem.host_function import ObjectiveStopped
from jaxshade.problem.variables.reading import read_space
from jaxshade.problem.workers.pool import Worker

BOX = [(-5, 5)] * 3
POINTS = np.linspace(0, 1, 36).reshape(12, 3)
RARE = np.vstack([np.full(3, 4.0), POINTS[1:]])

needs_libc = pytest.mark.skipif(os.name != "posix", reason="loads the C library")


def values(fun, *args, points=POINTS):
    with js.host(fun, workers=2).batches(3, args) as evaluate:
        return evaluate(points)


def evaluator(fun, has_aux=False):
    """Unchecked, so that every call is made by a worker."""
    return Evaluator(js.host(fun, workers=2), (), read_space(BOX), None, has_aux, is_checked=False)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Imports a module of the user's, given its text."""

    def imported(text):
        (tmp_path / "users_model.py").write_text(text)
        monkeypatch.syspath_prepend(tmp_path)
        sys.modules.pop("users_model", None)
        return importlib.import_module("users_model")

    yield imported
    sys.modules.pop("users_model", None)


def run_script(text, folder, **environment):
    (script := folder / "script.py").write_text(text)
    command, environment = [sys.executable, script], os.environ | environment
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def test_workers_are_processes_which_are_kept_and_do_not_import_jaxshade(monkeypatch):
    monkeypatch.setattr("jaxshade.problem.workers.pool._idle", [])  # other tests' objectives have imported it

    def report(x):
        return 0, (os.getpid(), "jaxshade" in sys.modules, os.environ["JAX_PLATFORMS"])

    def reports():
        with evaluator(report, has_aux=True) as pool:
            return {each for _, found in pool.evaluate(POINTS) for each in found.aux}

    first = reports()
    assert len(first) == 2 and first == reports()
    assert all(pid != os.getpid() and rest == [False, "cpu"] for pid, *rest in first)


def test_a_module_is_seen_as_it_is_now(module):
    model = module("shift = 0\ndef fun(x):\n    return x[0] + shift\n")
    for fun in (model.fun, lambda x: model.fun(x)):
        model.shift += 1
        np.testing.assert_array_equal(values(fun), POINTS[:, 0] + model.shift)


def test_a_module_shares_its_globals_with_its_functions(module):
    model = module("x = None\ndef run():\n    global y\n    y = 2 * x[0]\n")

    def fun(x):
        model.x = x
        model.run()
        return model.y

    np.testing.assert_array_equal(values(fun), 2 * POINTS[:, 0])


def test_a_cached_function_sees_the_globals_of_now(module):
    model = module(
        "import functools\nbase = 0\n@functools.cache\ndef steps(n):\n    return steps(n - 1) + 1 if n else base\n"
    )
    model.base = 5
    np.testing.assert_array_equal(values(lambda x: x[0] + model.steps(2)), POINTS[:, 0] + 7)


def test_a_change_that_cannot_reach_the_workers_is_an_error(monkeypatch):
    monkeypatch.setattr(math, "tau", 7.0)
    with pytest.raises(RuntimeError, match=r"library's global.*processes=False"):
        values(lambda x: x[0] + math.tau)


WITH_A_LIBRARY = """
import ctypes, threading
libc = ctypes.CDLL(None)
libc.atof.restype = ctypes.c_double
Pointer = ctypes.POINTER(ctypes.c_double)
class Pair(ctypes.Structure):
    _fields_ = [("a", ctypes.c_double), ("b", ctypes.c_double)]
class Model:
    def __init__(self):
        self.lock, self.scale = threading.Lock(), 1
model, shift = Model(), 0
def fun(x):
    with model.lock:
        return model.scale * libc.atof(b"{number}") + Pair(x.ctypes.data_as(Pointer)[0], shift).a + shift
"""


@needs_libc
def test_a_global_that_cannot_be_pickled_is_imported_anew_for_each_search(module):
    for number in (2, 30):
        model = module(WITH_A_LIBRARY.format(number=number))
        model.shift, model.model.scale = 1, 2
        np.testing.assert_allclose(values(model.fun), POINTS[:, 0] + 2 * number + 1)


SEARCH = """
import jaxshade as js
def search():
    global shift
    shift = 1
    with js.host(fun, workers=2).batches(1) as evaluate:
        print(evaluate([[1.0], [2.0]]))
"""


@pytest.mark.slow
@needs_libc
@pytest.mark.parametrize(
    ("ending", "works"),
    [
        ("if __name__ == '__main__':\n    search()", True),
        ("search()", False),
        ("search()\nif __name__ == '__main__':\n    pass", False),
    ],
)
def test_a_script_with_such_a_global_needs_its_guard(ending, works, tmp_path):
    ended = run_script(WITH_A_LIBRARY.format(number=2) + SEARCH + ending, tmp_path)
    assert ended.stdout == "[4. 5.]\n" if works else "processes=False" in ended.stderr, ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpy", "packaging"])
def test_a_library_may_be_anywhere(library, tmp_path):
    home = Path(importlib.import_module(library).__file__).parent
    for folder in home.parent.glob(f"{library}*"):
        if folder.suffix != ".dist-info":
            shutil.copytree(folder, tmp_path / "libraries" / folder.name)
    script = f"""
import numpy as np, packaging.version, {library} as library
assert "libraries" in library.__file__
def fun(x):
    return np.linalg.norm(x) + packaging.version.parse("2.0").major + shift
{SEARCH}search()"""
    path = os.pathsep.join([str(tmp_path / "libraries"), os.environ.get("PYTHONPATH", "")])
    ended = run_script(script, tmp_path, PYTHONPATH=path)
    assert ended.stdout == "[4. 5.]\n", ended.stderr


def test_a_package_that_cannot_go_by_value_is_imported(module, tmp_path):
    (tmp_path / "users_library").mkdir()
    (tmp_path / "users_library" / "__init__.py").write_text("""
class Unit:
    def __reduce__(self):
        return look_up, ()
def look_up():
    return globals()["metre"]
metre = Unit()
""")
    model = module("from users_library import metre\nshift = 0\ndef fun(x):\n    return bool(metre) + shift")
    model.shift = 1
    assert set(values(model.fun)) == {2}
    del sys.modules["users_library"]


@pytest.mark.slow
def test_a_daemon_can_have_workers():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply(values, (np.sum,)), POINTS.sum(axis=1))


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_annotations_may_name_what_only_a_type_checker_imports(module):
    model = module("""
import contextlib, dataclasses, functools, typing
if typing.TYPE_CHECKING:
    from numpy.typing import NDArray
unit: NDArray = 1
class Point(typing.NamedTuple):
    x: NDArray
@contextlib.contextmanager
def first(x: NDArray):
    yield Point(x).x[0]
@dataclasses.dataclass
class Model:
    shift: NDArray
    def __call__(self, x: NDArray) -> float:
        with first(x) as value:
            return value + self.shift * unit
""")
    model.unit = 2
    for fun in (model.Model(1), lambda x: model.Model(1)(x)):
        np.testing.assert_array_equal(values(fun), POINTS[:, 0] + 2)


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    borrowed = []
    monkeypatch.setattr(Worker, "borrow", lambda: borrowed.append(mock.Mock()) or borrowed[-1])
    monkeypatch.setattr(sys, "platform", "win32")
    with js.host(np.sum, workers=100, processes=True).batches(3):
        assert len(borrowed) == 61


def test_all_cores_are_those_that_loky_allows(monkeypatch):
    """It takes the least of this variable and a container's quota, which a test cannot set."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    callers = []
    with js.host(lambda x: callers.append(threading.get_ident()) or 0, workers=-1).batches(3) as evaluate:
        evaluate(POINTS)
    assert callers == [threading.get_ident()] * len(POINTS)


def test_a_view_keeps_its_strides():
    column = np.arange(12.0).reshape(4, 3)[::-1, 1]
    assert set(values(lambda x, y: y.strides[0] + y[0], column)) == {-24 + 10}


class Diverged(Exception):
    def __init__(self, where, why):
        super().__init__(f"{why} at {where}")
        self.where = where


@dataclasses.dataclass
class Fails:
    stops: bool

    def __call__(self, x):
        if x[0] == 4:
            raise StopIteration if self.stops else Diverged(x[0], "overflow")
        return x[0]


@pytest.mark.parametrize("stops", [False, True])
def test_an_exception_comes_as_itself_after_the_values_before_it(stops):
    known = np.full(len(RARE), np.nan)
    with evaluator(Fails(stops)) as pool, pytest.raises(ObjectiveStopped if stops else Diverged) as caught:
        for rows, found in pool.evaluate(RARE[::-1]):
            known[rows] = found.values
    np.testing.assert_array_equal(known, [*RARE[:0:-1, 0], np.nan])
    if not stops:
        assert (str(caught.value), caught.value.where) == ("overflow at 4.0", 4)
        assert "raise StopIteration if" in "".join(traceback.format_exception(caught.value))


def test_output_warnings_and_the_users_classes_come_back(capsys):
    def fun(x):
        print("called")
        warnings.warn("stiff", RuntimeWarning, stacklevel=1)
        return 0, Fails(True)

    method = Fails.__call__
    with evaluator(fun, has_aux=True) as pool, pytest.warns(RuntimeWarning, match="stiff"):
        auxes = [aux for _, found in pool.evaluate(POINTS) for aux in found.aux]
    assert auxes == [Fails(True)] * len(POINTS) and Fails.__call__ is method
    assert capsys.readouterr().out == "called\n" * len(POINTS)


def test_an_answer_that_was_not_waited_for_is_not_taken_for_the_next():
    with evaluator(lambda x: x[0]) as pool:
        next(pool.evaluate(POINTS))
        for rows, found in pool.evaluate(POINTS + 2):
            np.testing.assert_array_equal(found.values, POINTS[rows, 0] + 2)


class CannotBeLoaded:
    def __reduce__(self):
        return int, ("a licence",)


@pytest.mark.parametrize(("make", "cause"), [(threading.Lock, "_thread.lock"), (CannotBeLoaded, "a licence")])
def test_what_cannot_be_sent_is_an_error_that_names_threads(make, cause):
    with pytest.raises(TypeError, match=f"(?s)processes=False.*{cause}"):
        values(lambda x, _: 0, make())


def test_bad_processes():
    with pytest.raises(TypeError, match="A count goes in workers"):
        js.host(np.sum, processes=4)
    with pytest.raises(ValueError, match="only to a count"):
        js.host(np.sum, workers=map, processes=True)


@pytest.mark.slow
def test_a_dead_worker_is_an_error_where_no_result_counts_failures():
    with pytest.raises(RuntimeError, match="exit code 7"):
        values(lambda x, parent: os.getpid() == parent or os._exit(7), os.getpid())


@pytest.mark.slow
def test_jax_in_a_worker_has_the_parents_precision():
    np.testing.assert_allclose(values(lambda x: jnp.asarray(x)[0] / 3), POINTS[:, 0] / 3, rtol=1e-14)


Point = collections.namedtuple("Point", "a b")


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_search_has_the_same_bits_whatever_its_workers(vectorized):
    def fun(p):
        if type(p) is not Point or np.any(p.b < -1):
            raise ValueError(p)
        value = np.sum(p.a**2, axis=-1) + p.b**2
        return value, {"twice": 2 * value}

    def solve(**options):
        return js.minimize(
            js.host(fun, vectorized, **options),
            js.Bounds(Point(np.full(2, -5.0), -5), 5),
            "jso",
            constraints=NonlinearConstraint(lambda p: p.b, -1, np.inf, keep_feasible=True),
            has_aux=True,
            max_evals=1500,
        )

    expected = solve()
    for processes in (None, False):
        found = solve(workers=2, processes=processes)
        chex.assert_trees_all_equal((found.x, found.fun, found.aux), (expected.x, expected.fun, expected.aux))


SCRIPT = """
import os, pathlib, sys, time, jaxshade as js
parent = os.getpid()
def fun(x):
    if os.getpid() != parent:
        pathlib.Path(sys.argv[1], str(os.getpid())).touch()
    time.sleep(float(sys.argv[2]))
    return x[0]
js.minimize(js.host(fun, workers=2), [(0, 1)], "jso", max_evals=20)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_script_needs_no_guard_and_leaves_no_process(is_interrupted, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    (folder := tmp_path / "pids").mkdir()
    command = [sys.executable, script, folder, "600" if is_interrupted else "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            while len(os.listdir(folder)) < 2 and process.poll() is None:
                time.sleep(0.05)
            if is_interrupted:
                os.killpg(process.pid, signal.SIGINT)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert errors.count("KeyboardInterrupt") == 1 if is_interrupted else process.returncode == 0
    assert [psutil.pid_exists(int(name)) for name in os.listdir(folder)] == [False, False]
