"""The three ways in which the CEC suites build on a basic function: simple, hybrid and composition.

All take points as the columns of `x`, so that the long axis is the one that a CPU vectorizes.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.pytree import module, static
from jaxshade.suites import basic
from jaxshade.suites.elementary import exp, matmul, total


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Basic functions, each with the tenths of the coordinates that it takes. A hybrid has several."""

    parts: tuple[tuple[basic.Basic, int], ...]
    rotated: bool = True

    @property
    def is_hybrid(self) -> bool:
        return len(self.parts) > 1

    @property
    def rotates_ripples_only(self) -> bool:
        return self.parts == ((basic.lunacek, 10),)

    def segments(self, dim: int) -> list[tuple[basic.Basic, slice]]:
        edges = np.cumsum([0] + [tenths * dim // 10 for _, tenths in self.parts]).tolist()
        return [(function, slice(*edges[i : i + 2])) for i, (function, _) in enumerate(self.parts)]


@module
class Transform:
    """The data of a simple or hybrid function.

    A rotated function sees `matrix @ (x - shift)`, with the scales and the permutation folded into the
    matrix. An unrotated one sees `scale * (x - shift)`. The shift stays apart: HappyCat and HGBat would magnify
    the rounding of `matrix @ x - matrix @ shift` to 1e-4.
    """

    shift: Array
    scale: Array
    matrix: Array


def fold(recipe: Recipe, shift: np.ndarray, matrix: np.ndarray, order: np.ndarray) -> Transform:
    """Fold all that is linear into one map, with the two places where the programs depart from their reports."""
    rows, scale = matrix[order], np.empty_like(shift)
    for function, segment in recipe.segments(len(shift)):
        length = segment.stop - segment.start
        scale[segment] = basic.SCALES.get(function, 1)
        if function is basic.schaffer7:  # Reads the head of the permuted vector, not its own segment.
            rows[segment] = rows[:length]
        if function is basic.lunacek:  # Takes its signs from the head of the shift, wherever its segment is.
            scale[segment] *= np.where(shift[:length] < 0, -1, 1)
    folded = rows * (scale if recipe.rotates_ripples_only else scale[:, None])
    return Transform(shift, scale, folded)  # type: ignore[arg-type]


def evaluate(recipe: Recipe, transform: Transform, offset: Array) -> Array:
    """A simple or hybrid function at `offset`, which is x - shift."""
    scaled = transform.scale[:, None] * offset
    z = matmul(transform.matrix, offset) if recipe.rotated else scaled
    if recipe.rotates_ripples_only:
        return basic.lunacek(scaled, z)
    first, *others = (function(z[segment]) for function, segment in recipe.segments(len(z)))
    return sum(others, first)


@module
class Component:
    """A simple or hybrid function, without its bias."""

    transform: Transform
    recipe: Recipe = static()

    def __call__(self, x: Array) -> Array:
        return evaluate(self.recipe, self.transform, x - self.transform.shift[:, None])


@module
class Mixture:
    """The sigma, lambda and bias of each component of a composition."""

    sigma: Array
    height: Array
    bias: Array

    def __call__(self, values: Array, distances: Array, dim: int) -> Array:
        """Blend the components' values by the squared distances to their centres, both (components, points)."""
        at_centre = distances == 0
        safe = jnp.where(at_centre, 1, distances)
        weights = exp(safe * (-0.5 / (dim * self.sigma[:, None] ** 2))) / jnp.sqrt(safe)
        weights = jnp.where(at_centre, 1e99, weights)
        weights = jnp.where(total(weights) == 0, 1, weights)  # All underflow far outside the box.
        return total(weights * (self.height[:, None] * values + self.bias[:, None])) / total(weights)


@module
class Composition:
    """Components blended so that each rules near its own shift vector."""

    components: tuple[Component, ...]
    mixture: Mixture

    def __call__(self, x: Array) -> Array:
        values = [component(x) for component in self.components]
        distances = [total((x - part.transform.shift[:, None]) ** 2) for part in self.components]
        return self.mixture(jnp.stack(values), jnp.stack(distances), len(x))
