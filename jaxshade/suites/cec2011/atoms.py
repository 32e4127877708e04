"""F2, F5 and F6 of CEC2011: the energy of ten atoms, from their Cartesian coordinates."""

import math
import sys

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.pytree import module
from jaxshade.suites.elementary import exp, log, sinpi_squared, total

_ATOMS = 10
_OVERFLOW = math.log(sys.float_info.max)

#: From the report, as the programs hold no bounds.
BOX = [(0.0, 4.0), (0.0, 4.0), (0.0, math.pi)] + [(-4 - n // 3 / 4, 4 + n // 3 / 4) for n in range(27)]


def _coordinates(points: Array) -> Array:
    """The points with shape (3, atoms, points)."""
    return points.reshape(-1, _ATOMS, 3).T


def lennard_jones(points: Array) -> Array:
    xyz, (i, j) = _coordinates(points), np.triu_indices(_ATOMS, 1)
    attraction = 1 / total((xyz[:, i] - xyz[:, j]) ** 2) ** 3
    return total(attraction * (attraction - 2))


@module
class Tersoff:
    """Tersoff's potential, with three quirks of the program.

    - The "cosine" of a bond angle has the cube of the opposite side where the square belongs.
    - The value is NaN where an atom beyond the cut-off makes an exponential overflow, as it does in most of the box.
    - A bond order is 0 where its power overflows.
    """

    cutoff: float
    taper: float
    repulsion: float
    attraction: float
    repulsion_decay: float
    attraction_decay: float
    c: float
    d: float
    n: float
    gamma: float
    h: float

    def __call__(self, points: Array) -> Array:
        xyz, apart = _coordinates(points), ~np.eye(_ATOMS, dtype=bool)[..., None]
        r = jnp.sqrt(jnp.where(apart, total((xyz[:, :, None] - xyz[:, None]) ** 2), 1))
        weight = sinpi_squared(0.25 - 0.25 * jnp.clip((r - self.cutoff) / self.taper, -1, 1))
        attraction = self._bond_order(r, weight, apart) * self.attraction * exp(-self.attraction_decay * r)
        energy = weight * (self.repulsion * exp(-self.repulsion_decay * r) - attraction)
        return 0.5 * total(total(jnp.where(apart, energy, 0)))

    def _bond_order(self, r: Array, weight: Array, apart: np.ndarray) -> Array:
        # The axes are the third atom k, the bond's atoms i and j, and the points.
        r_ij, r_ik, r_jk, weight_ik = r[None], r[:, :, None], r[:, None], weight[:, :, None]
        cosine = (r_ij**2 + r_ik**2 - r_jk**3) / (2 * r_ij * r_ik)
        angular = 1 + self.c**2 / self.d**2 - self.c**2 / (self.d**2 + (self.h - cosine) ** 2)
        exponent = (self.attraction_decay * (r_ij - r_ik)) ** 3
        # The cap keeps gradients finite. It acts only on bonds that are beyond the cut-off.
        terms = weight_ik * angular * exp(jnp.minimum(exponent, 500))
        terms = jnp.where((exponent > _OVERFLOW) & (weight_ik == 0), jnp.nan, terms)
        zeta = total(jnp.where(apart[:, :, None] & apart[:, None], terms, 0))
        log_power = self.n * log(self.gamma * zeta)
        return jnp.where(log_power > _OVERFLOW, 0, exp(jnp.logaddexp(0, log_power) / (-2 * self.n)))


SILICON_B = Tersoff(3.0, 0.2, 3264.7, 95.373, 3.2394, 1.3258, 4.8381, 2.0417, 22.956, 0.33675, 0.0)
SILICON_C = Tersoff(
    2.85, 0.15, 1830.8, 471.18, 2.4799, 1.7322, 100390.0, 16.218, 0.78734, 1.0999e-6, -0.59826
)
