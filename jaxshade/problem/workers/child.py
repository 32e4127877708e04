"""What a worker process runs. It is sent by value, so that a worker starts without importing jaxshade or JAX."""

import contextlib
import copyreg
import importlib
import io
import multiprocessing
import operator
import os
import pickle
import runpy
import signal
import sys
import time
import traceback
import types
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import psutil

from jaxshade.problem.workers.generators import reseed_process


def dumps(value: Any, classes: Sequence[type]) -> bytes:
    """Both sides have `classes`, so those go by number. Sent back by value, they would overwrite the originals."""
    _Pickler(file := io.BytesIO(), classes).dump(value)
    return file.getvalue()


def loads(data: bytes, classes: Sequence[type]) -> Any:
    return _Unpickler(data, classes).load()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, classes: Sequence[type]) -> None:
        super().__init__(file)
        self._numbers = {id(kind): number for number, kind in enumerate(classes)}

    def persistent_id(self, value: Any) -> int | None:
        return self._numbers.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Exception) and id(type(value)) in self._numbers:
            # Pickle would pass its `args` to an `__init__` that may expect others.
            return copyreg.__newobj__, (type(value), *value.args), vars(value)  # type: ignore[attr-defined]
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, classes: Sequence[type]) -> None:
        super().__init__(io.BytesIO(data))
        self._classes = classes

    def persistent_load(self, number: int) -> type:
        return self._classes[number]


class _JobUnpickler(pickle.Unpickler):
    """Takes each global that could not be pickled from this process's import of its module, or of the script."""

    def __init__(self, data: bytes) -> None:
        super().__init__(io.BytesIO(data))
        self._script: Any = None

    def persistent_load(self, place: tuple[str, str]) -> Any:
        source, name = place
        if not source.endswith(".py"):
            return operator.attrgetter(name)(importlib.import_module(source))
        if self._script is None:
            self._script = types.SimpleNamespace(**runpy.run_path(source, run_name="__mp_main__"))
        return operator.attrgetter(name)(self._script)


class _Server:
    """Holds one objective at a time."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._fn: Any = None
        self._args: tuple[Any, ...] = ()
        self._classes: list[type] = []
        self._catch: tuple[type[Exception], ...] = ()
        self._modules_when_reseeded = 0

    def answer(self, job: dict[str, Any] | None, points: bytes, noisy: bool) -> dict[str, Any]:
        """The fields of a `pool.Reply`."""
        self._reply: dict[str, Any] = {"returned": [], "warned": []}
        with (
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            try:
                if job:
                    self._load(**job)
                self._call(loads(points, self._classes), noisy)
            except BaseException as error:
                self._reply["trace"] = traceback.format_exc()
                with contextlib.suppress(Exception):
                    self._reply["error"] = dumps(error, self._classes)
        return self._reply | {"out": out.getvalue(), "err": err.getvalue()}

    def _load(
        self, pickled: bytes, environment: dict[str, str], folder: str, path: list[str], own: list[str]
    ) -> None:
        os.environ.clear()
        os.environ.update(environment)
        os.chdir(folder)
        sys.path[:] = path
        # An earlier search may have imported the user's modules, and changed them or read an older file.
        for name in own:
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", environment["JAX_ENABLE_X64"] == "True")
        # By multiprocessing's own flag, a module that starts workers when imported fails, and does not recurse.
        process: Any = multiprocessing.current_process()
        process._inheriting = True
        try:
            self._fn, self._args, self._catch, _, filters, errors, self._classes = _JobUnpickler(
                pickled
            ).load()
        finally:
            del process._inheriting
        np.seterr(**errors)
        warnings.resetwarnings()
        warnings.filters[:] = filters  # type: ignore[index]
        warnings.showwarning = self._note_warning

    def _call(self, points: Iterable[Any], noisy: bool) -> None:
        self._reply["seconds"] = 0.0
        for x in points:
            # A call may have imported a module that has a generator.
            if noisy and self._modules_when_reseeded != len(sys.modules):
                reseed_process()
                self._modules_when_reseeded = len(sys.modules)
            start = time.perf_counter()
            self._reply["returned"].append(self._returned(x))
            self._reply["seconds"] += time.perf_counter() - start

    def _returned(self, x: Any) -> float | bytes | str:
        try:
            value = self._fn(x, *self._args)
        except StopIteration:
            raise
        except self._catch:
            return traceback.format_exc()
        # At once, since the next call may write to the same arrays.
        return float(value) if isinstance(value, float) else dumps(value, self._classes)

    def _note_warning(
        self, message: Any, category: type, filename: str, lineno: int, file: Any = None, line: Any = None
    ) -> None:
        self._reply["warned"].append(dumps((str(message), category, filename, lineno), self._classes))


def _lead_a_group(connection: Any, lifeline: Any) -> None:
    """The programs that the objective starts join this process's group, and so can be ended even once it has died.

    If the parent is killed, a guard ends the group. That is a process, since a call that hangs may hold the GIL.
    """
    os.setsid()
    os.set_inheritable(connection.fileno(), False)  # or a program would hide this process's death
    worker = psutil.Process()
    with warnings.catch_warnings(action="ignore"):  # of threads, which the guard does not need
        if os.fork():
            lifeline.close()
            return
    try:
        os.dup2(lifeline.fileno(), 0)
        os.closerange(1, 1024)
        os.read(0, 1)
        for program in worker.children(recursive=True):  # which may have left the group
            with contextlib.suppress(psutil.Error):
                if program.pid != os.getpid():
                    program.kill()
    finally:
        os.killpg(0, signal.SIGKILL)


def serve(connection: Any, lifeline: Any) -> None:
    """Nothing is sent through `lifeline`, which closes when the parent ends."""
    if hasattr(os, "fork"):
        _lead_a_group(connection, lifeline)
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer
    multiprocessing.current_process().daemon = False  # so that the objective may start processes
    server = _Server()
    with contextlib.suppress(EOFError, OSError):  # the parent has gone
        connection.send({})
        while True:
            if (request := connection.recv()) is None:
                server.forget()
            else:
                connection.send(server.answer(*request))
