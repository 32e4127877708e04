"""What stands around a user's model. It is sent by value, so that a worker starts without importing JAX."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

cloudpickle.register_pickle_by_value(sys.modules[__name__])


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A model with its x, as a function of the parameters."""

    model: Callable[..., Any]
    x: Any
    #: The data's shape, for a model that returns one number for all points.
    shape: tuple[int, ...] = ()

    def __call__(self, params: Any) -> Any:
        if isinstance(params, dict):
            returned = self.model(self.x, **params)
        elif type(params) in (list, tuple) or getattr(params, "ndim", 0) == 1:
            returned = self.model(self.x, *params)
        else:
            returned = self.model(self.x, params)
        is_one_number = np.isscalar(returned) or getattr(returned, "shape", None) == ()
        return returned + np.zeros(self.shape) if is_one_number else returned


@dataclasses.dataclass(frozen=True, eq=False)
class AsObjective:
    """With the model's output as its aux, and with a value by which calls that disturb each other are noticed."""

    fun: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> tuple[float, Any]:
        with np.errstate(all="ignore"):
            returned = self.fun(x, *args)
            return _checksum(returned), returned


def _checksum(returned: Any) -> float:
    if isinstance(returned, dict | tuple | list):
        return sum(map(_checksum, returned.values() if isinstance(returned, dict) else returned))
    array = np.asarray(returned)
    return float(np.nansum(array.real)) if array.dtype.kind in "biufc" else 0.0
