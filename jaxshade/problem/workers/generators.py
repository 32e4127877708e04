"""Separate streams for the random generators of which each worker has a copy. Workers run this without JAX."""

import gc
import random
from collections.abc import Iterable
from typing import Any

import numpy as np

#: A NumPy `Generator` keeps all its state in a `BitGenerator`.
GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random)


def reseed(generators: Iterable[Any]) -> None:
    """In place, from the system's entropy. An objective that seeds a generator itself does so afterwards."""
    for generator in generators:
        if isinstance(generator, np.random.BitGenerator):
            generator.__setstate__(type(generator)().__getstate__())  # type: ignore[attr-defined]
        elif isinstance(generator, np.random.RandomState):
            # Beside its BitGenerator, it holds the second of a pair of normal draws.
            generator.set_state(generator.get_state(legacy=False) | {"has_gauss": 0})
        else:
            generator.seed()


def reseed_process() -> None:
    """Also reaches the global generators, and those that each process made by importing a module."""
    # `isinstance` would wake lazy proxies.
    reseed([each for each in gc.get_objects() if issubclass(type(each), GENERATORS)])
