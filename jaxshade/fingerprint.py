"""A short hash of arrays."""

import hashlib
from typing import Any

import jax
import numpy as np


def digest(*arrays: Any) -> str:
    """A hash of some arrays' shapes, dtypes and contents. Stored files hold these, so it must never change."""
    hashed = hashlib.sha256()
    for array in map(as_numpy, arrays):
        hashed.update(f"{array.dtype}{array.shape}".encode())
        hashed.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()[:16]


def as_numpy(array: Any) -> np.ndarray:
    """A JAX key becomes its words."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return np.asarray(array)
