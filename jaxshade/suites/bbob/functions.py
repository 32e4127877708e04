"""BBOB's 24 functions, all in one form: shift, multiply, warp, multiply again, and apply a core.

Points are columns, as in the CEC suites. A core takes z, and the `Landscape` with the point y before its warp.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.ops.devices import switch
from jaxshade.ops.linalg import matmul
from jaxshade.pytree import module, static
from jaxshade.suites import basic
from jaxshade.suites.elementary import Data, exp, log, sin, sqrt, total
from jaxshade.suites.warps import oscillated, skewed


@module
class Peaks:
    """Gallagher's Gaussian peaks, a row each."""

    log_heights: Data
    centres: Data
    steepness: Data


@module
class Landscape:
    """An instance's data. A function's minimum, `bias`, is at `optimum`."""

    optimum: Data
    before: Data
    after: Data
    peaks: Peaks | None
    penalty: Data
    bias: Data


def _ramp(z: Array) -> np.ndarray:
    return np.linspace(0, 1, len(z))[:, None]


def _unchanged(y: Array) -> Array:
    return y


def _skewed(y: Array) -> Array:
    return skewed(y, 0.5 * _ramp(y))


def _irregular(y: Array) -> Array:
    return skewed(oscillated(y), 0.2 * _ramp(y))


def _lopsided(y: Array) -> Array:
    is_odd = np.arange(len(y))[:, None] % 2 == 0
    return oscillated(y) * jnp.where((y > 0) & is_odd, 10.0, 1.0)


def _stepped(y: Array) -> Array:
    return jnp.where(jnp.abs(y) > 0.5, jnp.floor(y + 0.5), jnp.floor(10 * y + 0.5) / 10)


def _sphere(z: Array, *_: object) -> Array:
    return total(z**2)


def _rastrigin(z: Array, *_: object) -> Array:
    return basic.rastrigin(z)


def _slope(z: Array, *_: object) -> Array:
    return total(jnp.where(z < 0, 0, z))


def _sector(z: Array, *_: object) -> Array:
    return exp(0.9 * log(oscillated(total(jnp.where(z > 0, 100 * z, z) ** 2))))


def _steps(z: Array, y: Array, *_: object) -> Array:
    """The lowest step slopes in one direction, as in COCO. IOHexperimenter leaves it flat."""
    return 0.1 * jnp.maximum(1e-4 * jnp.abs(y[0]), total(z**2))


def _rosenbrock(z: Array, *_: object) -> Array:
    return basic.rosenbrock(z)


def _ridge(z: Array, *_: object) -> Array:
    """The ridge has a coordinate for each 40 dimensions."""
    along = -(-len(z) // 40)
    return total(z[:along] ** 2) / along + 100 * sqrt(total(z[along:] ** 2) / along)


def _powers(z: Array, *_: object) -> Array:
    return sqrt(total(exp((2 + 4 * _ramp(z)) * log(jnp.abs(z)))))


def _weierstrass(z: Array, *_: object) -> Array:
    return 10 * (basic.weierstrass(z, terms=12) / len(z)) ** 3


def _schaffer(z: Array, *_: object) -> Array:
    return basic.schaffer7(z)


def _griewank_rosenbrock(z: Array, *_: object) -> Array:
    t = basic.valley(z[:-1], z[1:])
    return 10 * total(t / 4000 + basic.versine(t)) / (len(z) - 1)


def _schwefel(z: Array, *_: object) -> Array:
    t = z + 420.96874637
    waves = total(418.9828872724339 - t * sin(sqrt(jnp.abs(t)))) / len(z)
    return 0.01 * (waves + _beyond(t, 500))


def _gallagher(z: Array, y: Array, landscape: Landscape) -> Array:
    peaks = landscape.peaks
    assert peaks is not None
    depths = total(peaks.steepness.T[..., None] * (z[:, None] - peaks.centres.T[..., None]) ** 2 / len(z))
    return oscillated(10 - exp(jnp.max(peaks.log_heights[:, None] - depths / 2, axis=0))) ** 2


def _katsuura(z: Array, *_: object) -> Array:
    return basic.katsuura(z)


def _lunacek(z: Array, y: Array, *_: object) -> Array:
    return basic.lunacek(y, z)


def _beyond(x: Array, limit: float) -> Array:
    return total(jnp.maximum(jnp.abs(x) - limit, 0) ** 2)


class Form(NamedTuple):
    warp: Callable[[Array], Array]
    core: Callable[[Array, Array, Landscape], Array]


FORMS = {
    1: Form(_unchanged, _sphere),
    2: Form(oscillated, _sphere),
    3: Form(_irregular, _rastrigin),
    4: Form(_lopsided, _rastrigin),
    5: Form(_unchanged, _slope),
    6: Form(_unchanged, _sector),
    7: Form(_stepped, _steps),
    8: Form(_unchanged, _rosenbrock),
    9: Form(_unchanged, _rosenbrock),
    10: Form(oscillated, _sphere),
    11: Form(oscillated, _sphere),
    12: Form(_skewed, _sphere),
    13: Form(_unchanged, _ridge),
    14: Form(_unchanged, _powers),
    15: Form(_irregular, _rastrigin),
    16: Form(oscillated, _weierstrass),
    17: Form(_skewed, _schaffer),
    18: Form(_skewed, _schaffer),
    19: Form(_unchanged, _griewank_rosenbrock),
    20: Form(_unchanged, _schwefel),
    21: Form(_unchanged, _gallagher),
    22: Form(_unchanged, _gallagher),
    23: Form(_unchanged, _katsuura),
    24: Form(_unchanged, _lunacek),
}


@module
class Function:
    """For points in rows. Its warp and core are chosen by data, so that several functions can share a program."""

    landscape: Landscape
    warp: Data
    core: Data
    warps: tuple[Callable[..., Array], ...] = static()
    cores: tuple[Callable[..., Array], ...] = static()

    def __call__(self, points: Array) -> Array:
        landscape, x = self.landscape, points.T
        y = matmul(landscape.before, x - landscape.optimum[:, None])
        z = matmul(landscape.after, switch(self.warp, self.warps, y))
        value = switch(self.core, self.cores, z, y, landscape)
        return value + landscape.penalty * _beyond(x, 5) + landscape.bias

    @property
    def form(self) -> Form:
        return Form(self.warps[int(self.warp)], self.cores[int(self.core)])

    @staticmethod
    def of(landscape: Landscape, form: Form, among: list[Form]) -> "Function":
        warps, cores = (tuple(dict.fromkeys(column)) for column in zip(*among, strict=True))
        warp, core = np.array([warps.index(form.warp), cores.index(form.core)], np.int32)
        return Function(landscape, warp, core, warps, cores)
