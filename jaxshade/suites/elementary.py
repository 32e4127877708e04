"""Elementary functions and sums in the form that XLA makes fast.

On a CPU, XLA calls the C library for each float64 sine, logarithm or power, at 8 to 25 ns an element, and the
call keeps the loop around it from being vectorized. These polynomials take about 1 ns and are accurate to a
few units in the last place.
"""

import functools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from jaxshade.tracing.internals import fusion_barrier

#: A problem's data are NumPy arrays until they enter a compiled program.
Data = Array | np.ndarray


def _shorten(series: Sequence[float], terms: int, low: float, high: float) -> list[float]:
    """The polynomial of so many terms that equals a Taylor series at the Chebyshev nodes of an interval."""
    nodes = Chebyshev.basis(terms, domain=[low, high]).convert(kind=Polynomial)
    return [float(coefficient) for coefficient in (Polynomial(series) % nodes).coef]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def _with_slope(slope: Callable[[Array, Array], Array]) -> Callable[[Callable[[Array], Array]], Callable]:
    """Give a function the derivative `slope(argument, value)`."""

    def decorate(function: Callable[[Array], Array]) -> Callable:
        custom = jax.custom_jvp(function)
        custom.defjvps(lambda tangent, value, x: tangent * slope(x, value))
        return jax.jit(custom)  # Traced once for each shape, not once for each use.

    return decorate


# sin(pi r) / r as a polynomial in r^2, for |r| <= 1/2.
_SINE = _shorten(
    [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(14)], 8, 0, 0.25
)


def sinpi_up_to_sign(t: Array) -> Array:
    """+sin(pi t) or -sin(pi t), which is cheaper where only the square is needed."""
    r = t - jnp.round(t)
    return r * _polynomial(_SINE, r * r)


@_with_slope(lambda t, _: math.pi * sinpi(2 * t))
def sinpi_squared(t: Array) -> Array:
    """sin(pi t)^2, which is (1 - cos(2 pi t)) / 2."""
    return sinpi_up_to_sign(t) ** 2


@_with_slope(lambda t, _: math.pi * sinpi(t + 0.5))
def sinpi(t: Array) -> Array:
    """sin(pi t)."""
    nearest = jnp.round(t)
    r = jnp.where(jnp.floor(0.5 * nearest) == 0.5 * nearest, t - nearest, nearest - t)
    return r * _polynomial(_SINE, r * r)


def sin(t: Array) -> Array:
    """The sine, to an absolute and not a relative precision, which spares the work of finding its sign."""
    return 1 - 2 * sinpi_squared(t * (0.5 / math.pi) - 0.25)


def cos(t: Array) -> Array:
    return 1 - 2 * sinpi_squared(t * (0.5 / math.pi))


@_with_slope(lambda _, root: jnp.where(root > 0, 0.5 / jnp.where(root > 0, root, 1), 0))
def sqrt(x: Array) -> Array:
    """The square root, with slope 0 at 0, so that a smooth function of it keeps a finite gradient."""
    return jnp.sqrt(x)


# log((1 + s) / (1 - s)) / s as a polynomial in s^2, for a ratio between sqrt(1/2) and sqrt(2).
_LOGARITHM = _shorten([2 / (2 * k + 1) for k in range(16)], 8, 0, (3 - 2 * math.sqrt(2)) ** 2)


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


@_with_slope(lambda x, _: jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0))
def log(x: Array) -> Array:
    """The natural logarithm of x >= 0. At 0 it is -709, whose `exp` is 0, and has slope 0."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _bits(math.sqrt(0.5))) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32) * math.log(2) + s * _polynomial(_LOGARITHM, s * s)
    return jnp.where(x < jnp.inf, value, x)


# exp(r) is P(r) / P(-r), Padé's approximant of degree 6, for |r| <= log(2) / 2.
_PADE = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
# log(2) in two parts, the first so short that its multiples are exact.
_LOG2_HIGH = float(np.float32(math.log(2)))
_LOG2_LOW = float(Decimal(2).ln() - Decimal(_LOG2_HIGH))


@_with_slope(lambda _, value: value)
def exp(x: Array) -> Array:
    """The exponential. It is 0 below -708.7 and infinite above 709.4, a little sooner than it need be."""
    x = jnp.where(x < -709, -709, jnp.where(x > 710, 710, x))
    k = jnp.round(x * (1 / math.log(2)))
    # Adding 2^52 leaves the biased exponent in the lowest bits, from where it is shifted into place.
    power = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    return times_exp(lax.bitcast_convert_type(power, jnp.float64), x - k * _LOG2_HIGH - k * _LOG2_LOW)


def times_exp(factor: Array, r: Array) -> Array:
    """factor exp(r), for |r| <= log(2) / 2."""
    even, odd = _polynomial(_PADE[::2], r * r), r * _polynomial(_PADE[1::2], r * r)
    # XLA stores the result of a division. After any cheaper last step it would redo all of this for each use.
    return factor * (even + odd) / (even - odd)


@jax.custom_jvp
def divide(a: Array, b: Array) -> Array:
    """a / b, with a derivative that does not square b, which would underflow for a tiny one."""
    return a / b


divide.defjvps(lambda da, _, a, b: da / b, lambda db, quotient, a, b: -quotient * db / b)


@jax.jit
def total(terms: Data) -> Array:
    """The sum over the first axis."""
    return lax.platform_dependent(terms, cpu=_total_on_cpu, default=lambda terms: terms.sum(0))


def _total_on_cpu(terms: Array) -> Array:
    """XLA's own reduction walks down each column, unvectorized. Adding whole rows is up to three times faster."""
    if len(terms) > 12:
        # Terms in the shape of their input would be written over it, and XLA's older emitters do not vectorize that.
        half = len(terms) // 2
        halved = fusion_barrier(terms[:half] + terms[half : 2 * half])
        return jnp.tensordot(jnp.ones(half), halved, 1) + (terms[-1] if len(terms) % 2 else 0)
    if terms.shape[-1] == 1 or not len(terms):
        # A lone point has no rows to gain from, and JAX 0.10 can miscompile the form below for it.
        return terms.sum(0)
    # Without the barrier, XLA adds the rows again in each kernel that uses the sum.
    return fusion_barrier(functools.reduce(jnp.add, jnp.unstack(terms)))


def product(factors: Array) -> Array:
    """The product over the first axis."""
    return factors.prod(0)
