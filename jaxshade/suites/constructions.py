"""The three ways in which the CEC suites build on a basic function: simple, hybrid and composition.

All take points as the columns of `x`, so that the long axis is the one that a CPU vectorizes.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.ops.devices import by_device, materialize
from jaxshade.ops.linalg import matmul
from jaxshade.ops.rows import in_row_order
from jaxshade.pytree import module, static
from jaxshade.suites import basic
from jaxshade.suites.blocks import Blocks, as_blocks
from jaxshade.suites.elementary import Data, divide, exp, total


@dataclasses.dataclass(frozen=True)
class Makeup:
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
        """Only CEC2020 has lengths that are not whole. It rounds them up, and the first part takes what is left."""
        others = [-(-tenths * dim // 10) for _, tenths in self.parts[1:]]
        edges = np.cumsum([0, dim - sum(others), *others]).tolist()
        return [(function, slice(*edges[i : i + 2])) for i, (function, _) in enumerate(self.parts)]

    def evaluate(self, z: Array, offset: Array, scale: Data) -> Array:
        """The value at `z`, the image of `offset` under the function's `Transform`."""
        if self.rotates_ripples_only:
            return basic.lunacek(offset * scale, z)
        first, *others = (function(z[segment]) for function, segment in self.segments(len(z)))
        return sum(others, first)


@module
class Transform:
    """The data of a simple or hybrid function.

    The basic functions see `matrix @ (x - shift)`, with the scales and the permutation folded into the matrix.
    Without a rotation that equals `scale * (x - shift)`. The shift is not folded in: HappyCat and HGBat would
    magnify the rounding of `matrix @ x - matrix @ shift` to 1e-4.
    """

    shift: Data
    scale: Data
    matrix: Data
    blocks: Blocks | None

    def rotate(self, offset: Array) -> Array:
        """A GPU and a lone point gain less from the blocks than their kernels cost."""
        if self.blocks is None or offset.shape[1] == 1:
            return matmul(self.matrix, offset)
        return by_device(offset, cpu=self.blocks.times, default=lambda offset: matmul(self.matrix, offset))


def fold(makeup: Makeup, shift: np.ndarray, matrix: np.ndarray, order: np.ndarray) -> Transform:
    """Fold all that is linear into one map, including two quirks of the programs' hybrids."""
    rows, scale = matrix[order] if makeup.rotated else np.eye(len(shift)), np.empty_like(shift)
    for function, segment in makeup.segments(len(shift)):
        length = segment.stop - segment.start
        scale[segment] = basic.SCALES.get(function, 1)
        if function is basic.schaffer7:  # Reads the head of the permuted vector, not its own segment.
            rows[segment] = rows[:length]
        if function is basic.lunacek:  # Takes its signs from the head of the shift, wherever its segment is.
            scale[segment] *= np.where(shift[:length] < 0, -1, 1)
    folded = rows * (scale if makeup.rotates_ripples_only else scale[:, None])
    return Transform(shift, scale, folded, as_blocks(folded))


@module
class Component:
    """A simple or hybrid function, without its bias."""

    transform: Transform
    makeup: Makeup = static()

    def __call__(self, x: Array) -> Array:
        offset, scale = x - self.transform.shift[:, None], self.transform.scale[:, None]
        z = self.transform.rotate(offset) if self.makeup.rotated else offset * scale
        return self.makeup.evaluate(z, offset, scale)


@module
class Role:
    """A component's sigma, lambda and bias in a composition."""

    sigma: Data
    height: Data
    bias: Data

    def add(self, sums: tuple[Array, ...], value: Array, x: Array, centre: Data) -> tuple[Array, ...]:
        """Add a component to the running sums of weight times value, of weight, and of value."""
        distance = total((x - centre[:, None]) ** 2)
        safe = jnp.where(distance == 0, 1, distance)
        weight = exp(safe * (-0.5 / (len(x) * self.sigma**2))) / jnp.sqrt(safe)
        weight, value = materialize((jnp.where(distance == 0, 1e99, weight), value))
        value = self.height * value + self.bias
        return sums[0] + weight * value, sums[1] + weight, sums[2] + value


def no_sums(x: Array) -> tuple[Array, ...]:
    return (jnp.zeros_like(x[0]),) * 3


def blend(sums: tuple[Array, ...], count: Data | int) -> Array:
    """The weighted mean of the components, or their plain mean where every weight has underflowed."""
    weighted, weight, plain = sums
    return divide(jnp.where(weight == 0, plain, weighted), jnp.where(weight == 0, count, weight))


@module
class Composition:
    """Components blended so that each rules near its own shift vector."""

    components: tuple[Component, ...]
    roles: tuple[Role, ...]

    def __call__(self, x: Array) -> Array:
        x, sums = in_row_order(x), no_sums(x)
        for component, role in zip(self.components, self.roles, strict=True):
            sums = role.add(sums, component(x), x, component.transform.shift)
        return blend(sums, len(self.components))


@module
class Biased:
    """A construction plus its bias, for points in rows.

    The programs optimize this sum and not the error, so its rounding decides ties here too.
    """

    construction: Callable[[Array], Array]
    bias: float

    def __call__(self, points: Array) -> Array:
        return self.construction(points.T) + self.bias
