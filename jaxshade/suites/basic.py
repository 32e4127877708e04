"""The basic functions of the CEC suites from 2014 on, as the organizers' programs compute them.

Each takes `z` of shape (coordinates, points), already shifted, scaled and rotated, and returns a value for each
point. Throughout, 1 - cos(2 pi t) is written as 2 sin(pi t)^2.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.suites.elementary import (
    cos,
    exp,
    log,
    product,
    sin,
    sinpi_squared,
    sinpi_up_to_sign,
    sqrt,
    total,
)


def _position(z: Array) -> np.ndarray:
    """The column 1, 2, ..., n."""
    return np.arange(1.0, len(z) + 1)[:, None]


def _next(z: Array) -> Array:
    """Each coordinate's successor, the first following the last."""
    return jnp.roll(z, -1, axis=0)


def elliptic(z: Array) -> Array:
    return total(np.logspace(0, 6, len(z))[:, None] * z**2)


def cigar(z: Array) -> Array:
    return total(np.where(_position(z) == 1, 1, 1e6) * z**2)


def discus(z: Array) -> Array:
    return total(np.where(_position(z) == 1, 1e6, 1) * z**2)


def powers(z: Array) -> Array:
    """The sum of |z_i|^i. Some compilers made the program truncate |z_i| to an integer; this does not."""
    exponent = _position(z).astype(int)
    term, square = jnp.ones_like(z), jnp.abs(z)
    for bit in range(len(z).bit_length()):
        term = jnp.where(exponent >> bit & 1, term * square, term)
        square = square * square
    return total(term)


def zakharov(z: Array) -> Array:
    q = total(0.5 * _position(z) * z)
    return total(z**2) + q**2 + q**4


def valley(a: Array, b: Array) -> Array:
    """Rosenbrock's term at (a + 1, b + 1)."""
    return 100 * (a * (a + 2) - b) ** 2 + a**2


def rosenbrock(z: Array) -> Array:
    return total(valley(z[:-1], z[1:]))


def ackley_of_means(squares: Array, ripples: Array) -> Array:
    """Ackley's function, from the means of z^2 and of sin(pi z)^2."""
    return 20 * (1 - exp(-0.2 * sqrt(squares))) + math.e * (1 - exp(-2 * ripples))


def ackley(z: Array) -> Array:
    return ackley_of_means(total(z**2) / len(z), total(sinpi_squared(z)) / len(z))


def weierstrass(z: Array, terms: int = 21) -> Array:
    """The sum over so many k from 0 of 2 sin(pi 3^k z)^2 / 2^k.

    The triple-angle formula gives each sine from the one before. It can multiply rounding errors by nine a
    step, so every seventh sine is computed afresh.
    """
    waves = jnp.zeros_like(z)
    for first in range(0, terms, 7):
        sine = sinpi_up_to_sign(3.0**first * z)
        for k in range(first, min(first + 7, terms)):
            square = sine * sine
            waves += 2 * 0.5**k * square
            sine *= 3 - 4 * square
    return total(waves)


def griewank(z: Array) -> Array:
    return 1 + total(z**2) / 4000 - product(cos(z * _position(z) ** -0.5))


def rastrigin(z: Array) -> Array:
    return total(z**2 + 20 * sinpi_squared(z))


def schwefel(z: Array) -> Array:
    """Schwefel's function, which beyond +-500 is folded back and given a quadratic penalty."""
    t = z + 420.9687462275036
    size = jnp.abs(t)
    folded = jnp.where(size > 500, 500 * (jnp.floor(size / 500) + 1) - size, size)
    wave = folded * sin(sqrt(jnp.abs(folded)))
    penalty = jnp.where(size > 500, size - 500, 0) ** 2 / (10000 * len(z))
    return total(418.9828872724338 - jnp.where(t < 0, -wave, wave) + penalty)


def katsuura(z: Array) -> Array:
    """Katsuura's product over sums of d(2^j z) / 2^j, j = 1..32, with d the distance to the nearest integer.

    The terms are taken in pairs, since d(t) + d(2 t) / 2 = min(2 d(t), 1/2).
    """
    n = len(z)
    roughness = jnp.zeros_like(z)
    for j in range(1, 33, 2):
        t = 2.0**j * z
        distance = jnp.abs(t - jnp.round(t))
        roughness += 2 * 0.5**j * jnp.where(distance > 0.25, 0.25, distance)
    return 10 / n**2 * (exp(10 / n**1.2 * log(product(1 + _position(z) * roughness))) - 1)


def happycat(z: Array) -> Array:
    n, squares, plain = len(z), total((z - 1) ** 2), total(z - 1)
    return sqrt(sqrt(jnp.abs(squares - n))) + (squares / 2 + plain) / n + 0.5


def hgbat(z: Array) -> Array:
    n, squares, plain = len(z), total((z - 1) ** 2), total(z - 1)
    return sqrt(jnp.abs((squares - plain) * (squares + plain))) + (squares / 2 + plain) / n + 0.5


def versine(t: Array) -> Array:
    """1 - cos t."""
    return 2 * sinpi_squared(t * (0.5 / math.pi))


def grierosen(z: Array) -> Array:
    """The expanded Griewank of Rosenbrock."""
    t = valley(z, _next(z))
    return total(t**2 / 4000 + versine(t))


def schaffer6(z: Array) -> Array:
    q = z**2 + _next(z) ** 2
    return total(0.5 + (sinpi_squared(sqrt(q) / math.pi) - 0.5) / (1 + 0.001 * q) ** 2)


def schaffer7(z: Array) -> Array:
    q = z[:-1] ** 2 + z[1:] ** 2
    terms = sqrt(sqrt(q)) * (1 + sinpi_squared(50 / math.pi * exp(0.1 * log(q))))
    return (total(terms) / (len(z) - 1)) ** 2


def levy2022(z: Array) -> Array:
    """Levy's function of w = 1 + z / 4."""
    u = z / 4
    inner = total(u[:-1] ** 2 * (1 + 10 * sinpi_squared(u[:-1] + 1 / math.pi)))
    return sinpi_squared(u[0]) + inner + u[-1] ** 2 * (1 + sinpi_squared(2 * u[-1]))


def levy2017(z: Array) -> Array:
    """Levy's function of w = 1 + (z - 1) / 4, whose minimum is therefore not at the shift vector."""
    return levy2022(z - 1)


def lunacek(t: Array, rotated: Array | None = None) -> Array:
    """Lunacek's bi-Rastrigin. Only its ripples see the rotation."""
    n = len(t)
    s = 1 - 1 / (2 * math.sqrt(n + 20) - 8.2)
    second_centre = -2.5 - math.sqrt((2.5**2 - 1) / s)
    funnels = jnp.minimum(total(t**2), n + s * total((t - second_centre) ** 2))
    return funnels + 20 * total(sinpi_squared(t if rotated is None else rotated))


Basic = Callable[[Array], Array]

#: The factor by which a function's argument is scaled first, where it is not 1.
SCALES: dict[Basic, float] = {
    rosenbrock: 2.048 / 100,
    weierstrass: 0.5 / 100,
    griewank: 600 / 100,
    rastrigin: 5.12 / 100,
    schwefel: 1000 / 100,
    katsuura: 5 / 100,
    happycat: 5 / 100,
    hgbat: 5 / 100,
    grierosen: 5 / 100,
    lunacek: 0.2,
}
