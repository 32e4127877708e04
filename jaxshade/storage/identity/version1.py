"""How files of format version 1 knew a problem: by bytecode, `repr` and some of its data.

That missed changes, and differs between Pythons. It is kept as it was, only to read those files. The values at the
stored points decide what it cannot vouch for.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import numbers
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.fingerprint import digest
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.host import Host

_PLAIN = np.ndarray | np.generic | jax.Array | int | float | str
# By class, the fields that version 1 did not have.
_LATER_FIELDS = {"Host": ("processes", "timeout", "catch"), "Transform": ("blocks",)}


def arguments(problem: CheckedProblem, polish: Any) -> dict[str, Any]:
    """The entries of a checkpoint's call that later versions write otherwise."""
    constraints = [(c.fun, c.lower, c.upper) for c in problem.constraints.each] if problem.constraints else []
    leaves = jax.tree.leaves((problem.fun, problem.args, constraints))
    arrays = [leaf for leaf in leaves if isinstance(leaf, _PLAIN)]
    data = (
        digest(*(array for array in arrays if getattr(array, "dtype", None) != np.object_))
        if arrays
        else None
    )
    return {"polish": polish and describe(polish), "set of data in args and constraints": data}


def code_differs(stored: Mapping[str, Any], problem: CheckedProblem) -> bool:
    """Whether a checkpoint's objective has been edited, or else compiled by another Python."""
    fun: Any = problem.fun
    if isinstance(fun, Host) and not hasattr(fun, "name"):
        fun = fun.fn
    name = getattr(fun, "name", None) or getattr(fun, "__name__", type(fun).__name__)
    code = f" (code {digest(describe(fun.__code__))})" if hasattr(fun, "__code__") else ""
    return stored["objective"] != f"{name}{code}"


def definition(fun: Any, box: Box, optimum: float | None, options: Mapping[str, Any]) -> str:
    """What a study stored for a problem of the user's."""
    text = describe((fun, np.asarray(box.lower), np.asarray(box.upper), optimum, options))
    return f"the digest {hashlib.sha256(text.encode()).hexdigest()[:16]}"


def may_be(stored: str, function: Any) -> bool:
    """Whether the text is that of a function of this name, whatever its bytecode."""
    return "#" in stored and stored.partition("#")[0] == describe(function).partition("#")[0]


def describe(value: Any, _within: tuple[int, ...] = ()) -> str:
    """Text that changes when `value` would behave differently.

    A user's function is described by its code, and by the values that it closes over or reads from its module.
    """
    if id(value) in _within:
        return "..."

    def inner(item: Any) -> str:
        return describe(item, (*_within, id(value)))

    def listed(items: Mapping[Any, Any]) -> str:
        return ", ".join(sorted(f"{key}={inner(item)}" for key, item in items.items()))

    if value is None or isinstance(value, bool | str | bytes):
        return repr(value)
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        return f"array({digest(value)})"
    if isinstance(value, Mapping):
        return f"{{{listed(value)}}}"
    if isinstance(value, list | tuple | set | frozenset):
        items = [inner(item) for item in value]
        return f"({', '.join(items if isinstance(value, list | tuple) else sorted(items))})"
    if isinstance(value, types.ModuleType | type):
        return value.__name__
    if isinstance(value, functools.partial):
        return f"partial{inner((value.func, value.args, value.keywords))}"
    if isinstance(value, types.MethodType):
        return f"method{inner((value.__self__, value.__func__))}"
    if isinstance(value, types.CodeType):
        return inner((value.co_code, value.co_consts, value.co_names))
    if isinstance(value, types.FunctionType) and not _is_from_library(value):
        text = inner((value.__code__, value.__defaults__, value.__kwdefaults__, surroundings(value)))
        return f"{value.__name__}#{digest(text)}"
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if hasattr(value, "__name__"):
        return value.__name__
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        for kind in filter(_is_from_library, type(value).__mro__):
            for name in _LATER_FIELDS.get(kind.__name__, ()):
                fields.pop(name, None)
    else:
        fields = {
            key: item for key, item in getattr(value, "__dict__", {}).items() if not key.startswith("_")
        }
    if callable(value) and not _is_from_library(type(value)):
        fields["__call__"] = type(value).__call__
    is_opaque = not fields and type(value).__repr__ is not object.__repr__ and "0x" not in repr(value)
    return repr(value) if is_opaque else f"{type(value).__name__}({listed(fields)})"


def _is_from_library(value: Any) -> bool:
    return (value.__module__ or "").partition(".")[0] in (
        "jaxshade",
        "jax",
        "jaxlib",
        "numpy",
        "scipy",
        "optax",
    )


def surroundings(function: types.FunctionType) -> dict[str, Any]:
    """What a function reads from its module or closes over. What it assigns to, such as a counter, is left out."""
    read, assigned = _outer_names(function.__code__)
    found = {name: function.__globals__[name] for name in read if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell that has no value yet
            found[name] = cell.cell_contents
    return {name: found[name] for name in sorted(found.keys() - assigned)}


@functools.lru_cache(maxsize=1024)
def _outer_names(code: types.CodeType) -> tuple[set[str], set[str]]:
    instructions = list(dis.get_instructions(code))
    read = {step.argval for step in instructions if step.opname == "LOAD_GLOBAL"}
    assigned = {step.argval for step in instructions if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    inner = [_outer_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return read.union(*(names for names, _ in inner)), assigned.union(*(names for _, names in inner))
