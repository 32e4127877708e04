"""Objectives that JAX cannot trace, evaluated in Python."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """An objective that `minimize` drives from Python by ask and tell. Made by `host`."""

    fn: Callable[..., Any]
    vectorized: bool = False
    workers: int | Executor = 1

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fn(x, *args)


def host(fn: Callable[..., Any], *, vectorized: bool = False, workers: int | Executor = 1) -> Host:
    """Wrap an objective that JAX cannot trace."""
    return Host(fn, vectorized, workers)
