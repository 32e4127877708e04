"""Checks of single arguments. Each error says what was expected and what came."""

import math
import numbers
import os
import sys
import warnings
from typing import Any

import jax

LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (__file__, jax.__file__))


def range_in_words(low: float, high: float) -> str:
    return f"of at least {low}" if high == math.inf else f"from {low} to {high}"


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    expected = (
        f"{name} must be a {'whole ' if whole else ''}number {range_in_words(low, high)}, but is {value!r}."
    )
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(expected)
    if not (low <= value <= high and math.isfinite(value)):  # type: ignore[operator]
        raise ValueError(expected)


def check_count(name: str, value: Any, low: int = 1) -> None:
    """A whole number that compiled code counts in int32."""
    check_number(name, value, low, whole=True)
    check_number(name, value, low, 2**31 - 1, whole=True)


def check_choice(name: str, value: Any, *choices: Any) -> None:
    if not any(value == choice and type(value) is type(choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
