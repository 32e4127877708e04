"""SciPy's `differential_evolution`, with an adaptive search behind it. It uses only jaxshade's public names."""

from jaxshade.scipy.as_method import method
from jaxshade.scipy.evolution import differential_evolution

__all__ = ["differential_evolution", "method"]
