"""Float64 for our own computations, whatever JAX's setting."""

from typing import Any

import jax
import jax.experimental


def float64() -> Any:
    """A context that holds for this thread alone."""
    return getattr(jax if hasattr(jax, "enable_x64") else jax.experimental, "enable_x64")(True)  # noqa: B009
