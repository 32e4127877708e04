"""Pickling an objective for worker processes as it is now, and not as importing its module would make it.

The user's own code goes by value, with the globals that it names. Libraries go by name.
"""

import contextlib
import functools
import io
import marshal
import operator
import os
import pickle
import re
import site
import sys
import sysconfig
import threading
import types
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxshade.problem.host_function import HostFunction
from jaxshade.problem.workers import child, generators

#: A worker must not take a GPU's memory from its parent.
NO_GPU = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_MAIN = ("__main__", "__mp_main__")
_MAIN_GUARD = re.compile(rb"^if\b.*__name__ *== *['\"]__main__['\"]", re.MULTILINE)
# What Python keeps in a module for itself.
_BOOKKEEPING = {
    "__builtins__",
    "__loader__",
    "__spec__",
    "__warningregistry__",
    "__annotate__",
    "__annotations__",
}
_CACHED_FUNCTION = type(functools.cache(abs))

# cloudpickle has one list for the whole process of the modules that go by value.
_registry_lock = threading.RLock()


class Job(NamedTuple):
    """What a worker loads, and the user's classes within it."""

    message: dict[str, Any]
    classes: list[type]


def pack(call: HostFunction, example: Any, packages_by_name: bool) -> Job:
    """`example` is an x, which may be made of classes of its own."""
    # Other filters only decide what is shown, and the parent applies those.
    filters = warnings.filters if any(action == "error" for action, *_ in warnings.filters) else []
    contents = call.fn, call.args, call.catch, example, filters, np.geterr()
    own = _own_modules(packages_by_name)
    # The list of classes comes last, when it is complete.
    try:
        pickled = (pickler := _ByValue(own)).dumps((*contents, pickler.classes))
    except Exception:
        pickled = (pickler := _ByValueOrPlace(own, _places(own))).dumps((*contents, pickler.classes))
    environment = (
        os.environ | NO_GPU | {"JAX_ENABLE_X64": str(jax.dtypes.canonicalize_dtype(float) == np.float64)}
    )
    surroundings = {"environment": environment, "folder": os.getcwd(), "path": list(sys.path)}
    return Job({"pickled": pickled, "own": list(own.difference(_MAIN)), **surroundings}, pickler.classes)


def generators_in(value: Any) -> list[Any]:
    """The random generators that pickling `value` copies."""
    pickler = _ByValue(())
    with contextlib.suppress(Exception):  # it is for the user's pool to say whether that matters
        pickler.dumps(value)
    return pickler.generators


class Program:
    """Becomes `child.serve` when it is unpickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_ByValue({child.__name__, generators.__name__}).dumps(child.serve),)


def _own_modules(packages_by_name: bool) -> set[str]:
    """All but those of libraries, which were installed, wherever that is, or have compiled parts."""
    own, libraries = set(_MAIN), {"jaxshade", "jax", "cloudpickle", *sys.stdlib_module_names}
    for name, members in _namespaces():
        package, file = name.partition(".")[0], members.get("__file__")
        if packages_by_name and "__path__" in members:
            libraries.add(package)
        elif not isinstance(file, str):
            # A namespace package has no file, and nor has a module that was made at run time.
            if name == package and (members.get("__spec__") is None or "__path__" in members):
                own.add(name)
        elif name not in _MAIN and (_is_installed(file, name) or not file.endswith(".py")):
            libraries.add(package)
        else:
            own.add(name)
    return {name for name in own if name.partition(".")[0] not in libraries}


@functools.cache
def _is_installed(file: str, module: str) -> bool:
    """An installer leaves its records in the folder that the module's package is in."""
    if file.startswith(_INSTALLED):
        return True
    folders = Path(file).resolve().parents
    depth = module.count(".") + file.endswith("__init__.py")
    return depth < len(folders) and any(folders[depth].glob("*.dist-info"))


def _namespaces() -> Iterator[tuple[str, dict[str, Any]]]:
    for name, module in sys.modules.copy().items():
        if issubclass(type(module), types.ModuleType):
            yield name, object.__getattribute__(module, "__dict__")  # `vars` would load a lazy module


def _places(own: Collection[str]) -> dict[int, tuple[str, str]]:
    """By their ids, where a worker can import the modules' globals, and the attributes of the user's objects."""
    sources = [
        (name, members) for name, members in _namespaces() if name not in _MAIN and members.get("__spec__")
    ]
    # Importing a script without a guard would repeat all that it does.
    main = vars(sys.modules["__main__"])
    with contextlib.suppress(KeyError, OSError):
        if _MAIN_GUARD.search(Path(main["__file__"]).read_bytes()):
            sources.append((main["__spec__"].name if main.get("__spec__") else main["__file__"], main))
    places: dict[int, tuple[str, str]] = {}
    for source, members in sources:
        for name, value in list(members.items()):
            places.setdefault(id(value), (source, name))
            if type(value).__module__ in own and not isinstance(value, type):
                for attribute, item in getattr(value, "__dict__", {}).items():
                    places.setdefault(id(item), (source, f"{name}.{attribute}"))
    return places


class _Reduced:
    """Is unpickled as the result of a call."""

    def __init__(self, *reduction: Any) -> None:
        self._reduction = reduction

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduction


class _ByValue(cloudpickle.Pickler):
    """Pickles the functions, classes and modules of the modules `own` by value."""

    def __init__(self, own: Collection[str]) -> None:
        self._file, self._own = io.BytesIO(), own
        super().__init__(self._file, protocol=5)
        self._registered: list[types.ModuleType] = []
        self._modules: dict[int, _Reduced] = {}
        self.classes: list[type] = []
        self.generators: list[Any] = []

    def dumps(self, value: Any) -> bytes:
        with _registry_lock:
            try:
                self.dump(value)
            finally:
                for module in self._registered:
                    cloudpickle.unregister_pickle_by_value(module)
        return self._file.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, generators.GENERATORS):
            self.generators.append(value)
        elif isinstance(value, types.CodeType):
            # cloudpickle drops the name of the file, which tracebacks and warnings need.
            return marshal.loads, (marshal.dumps(value),)
        elif isinstance(value, types.ModuleType) and value.__name__ in self._own:
            members = {name: item for name, item in vars(value).items() if name not in _BOOKKEEPING}
            return operator.getitem, ([self._module_of(vars(value))], 0), members
        elif isinstance(value, types.FunctionType) and self._is_own(value):
            self._module_of(value.__globals__)
            return super().reducer_override(_detached(value))
        elif isinstance(value, _CACHED_FUNCTION) and self._is_own(value):
            return operator.call, (
                _Reduced(functools.lru_cache, (*value.cache_parameters().values(),)),
                value.__wrapped__,
            )
        elif isinstance(value, type) and type(value).__module__ == "_ctypes":
            # cloudpickle would take such a class by value, and only a worker would find that it cannot be rebuilt.
            if getattr(sys.modules["ctypes"], value.__name__, None) is not value:
                raise TypeError(f"cannot pickle {value}")
        elif isinstance(value, type) and self._is_own(value):
            self.classes.append(value)
            module = sys.modules.get(value.__module__)
            if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                self._registered.append(module)
        elif type(value) is np.ndarray and not (value.flags.forc or value.dtype.hasobject):
            # Pickle would close the gaps in a view, and NumPy then sums it in another order.
            base = value.base
            if type(base) is np.ndarray and base.flags.forc:
                offset = value.ctypes.data - base.ctypes.data
                return np.ndarray, (value.shape, value.dtype, base, offset, value.strides)
        return super().reducer_override(value)

    def _is_own(self, value: Any) -> bool:
        return value.__module__ in self._own or value.__module__ not in sys.modules

    def _module_of(self, members: dict[str, Any]) -> _Reduced:
        """An empty copy. cloudpickle would give its functions other globals, where `model.x = 1` is not seen."""
        if id(members) not in self._modules:
            known = {name: members[name] for name in ("__package__", "__file__") if name in members}
            self._modules[id(members)] = _Reduced(types.ModuleType, (members.get("__name__", ""),), known)
            self.globals_ref.setdefault(id(members), _Reduced(vars, (self._modules[id(members)],)))
        return self._modules[id(members)]


class _ByValueOrPlace(_ByValue):
    """Names a global that cannot be pickled, such as a `ctypes` library, by its place."""

    def __init__(self, own: Collection[str], places: dict[int, tuple[str, str]]) -> None:
        super().__init__(own)
        self._places, self._can_pickle = places, dict[int, bool]()

    def persistent_id(self, value: Any) -> tuple[str, str] | None:
        if (key := id(value)) not in self._places:
            return None
        if key not in self._can_pickle:
            self._can_pickle[key] = False
            with contextlib.suppress(Exception):
                self._can_pickle[key] = bool(_Trial(self._own, self._places, value).dumps(value))
        return None if self._can_pickle[key] else self._places[key]


class _Trial(_ByValue):
    """Pickles one global without the others, so that a function is not blamed for the library that it reads."""

    def __init__(self, own: Collection[str], places: Collection[int], value: Any) -> None:
        super().__init__(own)
        self._places, self._value = places, value

    def persistent_id(self, value: Any) -> int | None:
        return 0 if id(value) in self._places and value is not self._value else None


def _detached(function: types.FunctionType) -> types.FunctionType:
    """A copy that no module has, so that cloudpickle takes it by value."""
    copy = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    for name in (
        "__name__",
        "__qualname__",
        "__module__",
        "__doc__",
        "__kwdefaults__",
        "__dict__",
        "__annotations__",
    ):
        # From Python 3.14 on, reading annotations evaluates them, and they may name what only type checkers import.
        with contextlib.suppress(NameError, AttributeError):
            setattr(copy, name, getattr(function, name))
    return copy
