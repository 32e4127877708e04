"""The SHADE family of differential evolution in JAX, batched over seeds."""

from jaxshade import suites
from jaxshade.bounds import Bounds
from jaxshade.host import host

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "host",
    "suites",
]
