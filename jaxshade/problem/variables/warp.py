"""The smooth, rising map from a finite search interval to a variable on a log scale, or without a bound.

A coordinate u gives an offset y, and that gives the variable:

    y = scale sinh(c u / √(1 − u²))   if it is stretched, and otherwise u;
    x = anchor exp(±y)                if it is on a log scale, and otherwise anchor + y.

With c = 3, half of the interval lies within 2.7 scales of the anchor, nine tenths within 250, and 99% within 10⁹. At a
thousand scales, a rounding of u changes x by some 60 of its own roundings. A bound cuts the interval short, so a search
meets it as it meets any other.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxshade.core.bounds import Box
from jaxshade.pytree import array_module, held_constant, module, promoting_as_numpy

_C = 3.0
# Without a bound, the interval ends at this power of the largest number, in scales, so that squares are still finite.
_REACH = 0.4


@module
class Warp:
    """Its arrays have an entry for each coordinate.

    Attributes:
        limits: The bounds of x. Where it has none, the furthest that the search can go.
        ends: The same in u.
        is_open: For the lower and the upper side, whether it has no bound.
        sign: That of x on a log scale, and otherwise 0. None if all are 0.
        scale: 0 where a coordinate is not stretched. None if none is.
    """

    limits: Box
    ends: Box
    is_open: Any
    anchor: Any
    sign: Any
    scale: Any

    @staticmethod
    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def of(limits: Box, is_open: Any, is_log: Any, is_stretched: Any, start: Any, scale: Any) -> "Warp":
        """`start` and `scale` are NaN where they are left to their defaults. The three masks are never traced."""
        xp, info = array_module(limits, start, scale), np.finfo(limits.dtype)
        # The minimum does not depend on where the search looks, so its derivatives must not.
        low, high, start, scale = held_constant((limits.lower, limits.upper, start, scale))
        has_bound, has_both = ~is_open.all(axis=0), ~is_open.any(axis=0)
        bound, inwards = xp.where(is_open[0], high, low), np.where(is_open[0], -1, 1).astype(limits.dtype)
        sign = xp.sign(xp.where(has_bound, bound, xp.where(xp.isnan(start), 1, start))) * is_log

        inside = bound + inwards * _first_positive(xp, scale, xp.abs(bound))
        middle = xp.where(is_log, sign * xp.sqrt(xp.abs(low)) * xp.sqrt(xp.abs(high)), low / 2 + high / 2)
        guess = xp.where(has_both, middle, xp.where(has_bound, xp.where(is_log, bound, inside), sign))
        anchor = xp.clip(xp.where(xp.isnan(start) | ~is_stretched, guess, start), low, high)
        anchor = xp.where(is_log | is_stretched, anchor, 0)
        usual = _first_positive(xp, xp.where(has_bound, xp.abs(anchor - bound), 0), xp.abs(anchor))
        scale = xp.where(
            is_log, float(np.log(10)) * _first_positive(xp, scale), _first_positive(xp, scale, usual)
        )

        reach, most = float(info.max) ** _REACH, float(info.max) / 4
        sides = np.array([[-1], [1]], limits.dtype)
        decades = sign * xp.clip(xp.abs(anchor) * reach ** (sides * sign), float(info.tiny), most)
        furthest = xp.where(is_log, decades, xp.clip(anchor + sides * scale * reach, -most, most))
        lower, upper = xp.where(is_open & is_stretched, furthest, xp.stack([limits.lower, limits.upper]))
        limits = replace(limits, lower=lower, upper=upper)
        scale = xp.where(is_stretched, scale, 0) if is_stretched.any() else None
        warp = Warp(limits, limits, is_open & is_stretched, anchor, sign if is_log.any() else None, scale)
        return replace(warp, ends=replace(limits, lower=warp.inverse(lower), upper=warp.inverse(upper)))

    @property
    def is_linear(self) -> Any:
        """Which coordinates it leaves as they are."""
        return (self.sign is None or self.sign == 0) & (self.scale is None or self.scale == 0)

    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def __call__(self, u: Any) -> Any:
        xp, limits = array_module(self, u), self.limits
        y = u
        if self.scale is not None:
            w = self.depth(u)
            y = xp.where(self.scale > 0, self.scale * (xp.expm1(w) - xp.expm1(-w)) / 2, u)
        x = self.anchor + y
        if self.sign is not None:
            x = xp.where(self.sign == 0, x, self.anchor * xp.exp(self.sign * xp.where(self.sign == 0, 0, y)))
        # Rounding must neither cross a bound nor miss it.
        exact = xp.where(u <= self.ends.lower, limits.lower, xp.clip(x, limits.lower, limits.upper))
        exact = xp.where(u >= self.ends.upper, limits.upper, exact)
        return exact if xp is np else _with_slope_of(x, lax.stop_gradient(exact))

    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def inverse(self, x: Any) -> Any:
        xp, y = array_module(self, x), x - self.anchor
        if self.sign is not None:
            is_log = self.sign != 0
            y = xp.where(
                is_log, self.sign * xp.log(xp.where(is_log, x, 1) / xp.where(is_log, self.anchor, 1)), y
            )
        if self.scale is None:
            return y
        w = xp.arcsinh(xp.where(self.scale > 0, y, 0) / xp.where(self.scale > 0, self.scale, 1))
        return xp.where(self.scale > 0, w / xp.sqrt(_C**2 + w * w), y)

    @promoting_as_numpy()
    def depth(self, u: Any) -> Any:
        """The argument of the sinh, which far from the anchor is the logarithm of the distance. 0 if not stretched."""
        xp = array_module(self, u)
        u = xp.where(self.scale > 0, u, 0)
        return _C * u / xp.sqrt((1 - u) * (1 + u))

    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def slope(self, u: Any) -> Any:
        """dx/du."""
        xp = array_module(self, u)
        slope = xp.ones_like(u)
        if self.scale is not None:
            w = self.depth(u)
            slope = xp.where(self.scale > 0, self.scale * xp.cosh(w) * _C * (1 + (w / _C) ** 2) ** 1.5, 1)
        return slope if self.sign is None else slope * xp.where(self.sign == 0, 1, xp.abs(self(u)))


def sizes_at(box: Box, warp: Warp | None, u: Any) -> Any:
    """Each variable's magnitude, or the width of its bounds if that is less, as a length in the search's box."""
    xp = array_module(box, warp, u)
    return xp.minimum(xp.abs(u) if warp is None else xp.abs(warp(u)) / warp.slope(u), box.width)


def _first_positive(xp: Any, *candidates: Any) -> Any:
    found = xp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        found = xp.where(candidate > 0, candidate, found)
    return found


@jax.custom_jvp
def _with_slope_of(smooth: Any, exact: Any) -> Any:
    """On a bound, the slope of a clip would be lost or halved."""
    return exact


@_with_slope_of.defjvp
def _slope_of_smooth(primals: Any, tangents: Any) -> Any:
    return _with_slope_of(*primals), tangents[0]
