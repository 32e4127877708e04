"""The NumPy arrays behind the 32-bit copies in a trace.

With float64 off, JAX narrows the arrays that a function reads. Newer versions reuse such a copy for as long as
any trace holds it, even after the array has been written to.
"""

import gc
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxshade.pytree import is_float64_on

_known: "weakref.WeakValueDictionary[int, np.ndarray]" = weakref.WeakValueDictionary()


def original_of(constant: Any) -> np.ndarray | None:
    """The 64-bit array of which JAX remembers that this is the copy, if there is one."""
    if not isinstance(constant, np.ndarray) or not weakref.getweakrefcount(constant):
        return None
    is_view = constant.base is not None and weakref.getweakrefcount(constant.base)
    if is_view or is_float64_on():
        return None
    original = _among(list(_known.values()), constant)
    if original is None:
        # JAX's table has a weak reference to each such array. Going through all objects takes some 30 ms.
        original = _among([each() for each in gc.get_objects() if type(each) is weakref.ref], constant)
    if original is not None:
        _known[id(original)] = original
    return original


def _among(candidates: Iterable[Any], constant: np.ndarray) -> np.ndarray | None:
    def is_copied(array: np.ndarray) -> bool:
        with np.errstate(over="ignore"):  # it may be an array that has nothing to do with this function
            jaxpr = jax.make_jaxpr(lambda: array)()
        return any(copy is constant for copy in (*jaxpr.consts, getattr(jaxpr.jaxpr.outvars[0], "val", None)))

    for array in candidates:
        if type(array) is np.ndarray and array.shape == constant.shape:
            kinds = array.dtype.kind, array.dtype.itemsize
            if kinds == (constant.dtype.kind, 2 * constant.dtype.itemsize) and is_copied(array):
                return array
    return None
