"""Checks of single arguments. Each error says what was expected and what came."""

import math
import numbers
from typing import Any


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, whole: bool = False) -> None:
    kind = numbers.Integral if whole else numbers.Real
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    expected = f"{name} must be a {'whole ' if whole else ''}number {span}, but is {value!r}."
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(expected)
    if not (low <= value <= high and math.isfinite(value)):  # type: ignore[operator]
        raise ValueError(expected)


def check_choice(name: str, value: Any, *choices: Any) -> None:
    if not any(value == choice and type(value) is type(choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
