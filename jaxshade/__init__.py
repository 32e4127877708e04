"""The SHADE family of differential evolution in JAX, batched over seeds."""

from jaxshade.bounds import Bounds
from jaxshade.host import host

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "host",
]
