"""F3 and F4 of CEC2011: chemical reactors under a constant control, which is the only variable."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.pytree import select, state
from jaxshade.suites.elementary import total

_DURATION = 0.78

# For each reaction: the species it takes from and gives to, and its rate as a cubic in the control.
_REACTIONS = [
    (1, 2, (0.002918487, -0.008045787, 0.006749947, -0.001416647)),
    (2, 3, (9.509977, -35.00994, 42.83329, -17.33333)),
    (2, 5, (26.82093, -95.56079, 113.0398, -44.29997)),
    (5, 2, (208.7241, -719.8052, 827.7466, -316.6655)),
    (5, 4, (1.350005, -6.850027, 12.16671, -6.666689)),
    (4, 5, (0.01921995, -0.0794532, 0.110566, -0.05033333)),
    (6, 5, (0.1323596, -0.469255, 0.5539323, -0.2166664)),
    (5, 6, (7.339981, -25.27328, 29.93329, -11.99999)),
    (5, 7, (-0.3950534, 1.679353, -1.777829, 0.4974987)),
    (7, 5, (-2.504665e-5, 0.01005854, -0.01986696, 0.00983347)),
]


def catalyst_blend(points: Array) -> Array:
    """The yield of the seventh species, which the program minimizes.

    The equations are linear, so this is one entry of a matrix exponential, within 1e-7 of the program's solver.
    It is found by eight Taylor terms and eight squarings, for all points at once.
    """
    cubics = np.zeros((4, 7, 7))
    for source, product, cubic in _REACTIONS:
        cubics[:, source - 1, source - 1] -= cubic
        cubics[:, product - 1, source - 1] += cubic
    step = total(jnp.vander(points[:, 0], 4, increasing=True).T[:, None, None] * cubics[..., None])
    step *= _DURATION / 2**8
    identity = jnp.broadcast_to(np.eye(7)[..., None], step.shape)

    def times(a: Array, b: Array) -> Array:
        return total(a.swapaxes(0, 1)[:, :, None] * b[:, None])

    flow = lax.fori_loop(0, 8, lambda k, series: identity + times(step, series) / (8 - k), identity)
    return 1000 * lax.fori_loop(0, 8, lambda _, flow: times(flow, flow), flow)[6, 0]


# The pair of Dormand and Prince: its stages, its error estimate, and the interpolant of Matlab's ode45.
_STAGES = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
_INTERPOLANT = np.array(
    [
        [1, -183 / 64, 37 / 12, -145 / 128],
        [0, 0, 0, 0],
        [0, 1500 / 371, -1000 / 159, 1000 / 371],
        [0, -125 / 32, 125 / 12, -375 / 64],
        [0, 9477 / 3392, -729 / 106, 25515 / 6784],
        [0, -11 / 7, 11 / 3, -55 / 28],
        [0, 3 / 2, -4, 5 / 2],
    ]
)
_QUARTERS = [(_INTERPOLANT @ share ** np.arange(1, 5)).tolist() for share in (0.25, 0.5, 0.75)]
_TOLERANCE = 0.1
_SMALLEST_SCALE = 1e-5
_MOST_ATTEMPTS = 1000  # No control in the box is known to need more than 72.


@state
class _Tank:
    """The solver's state, with the points along the last axis."""

    time: Array
    step: Array
    y: Array
    cost: Array
    rejected: Array
    done: Array


def _slope(y: Array, u: Array) -> Array:
    reaction = (y[1] + 0.5) * jnp.exp(25 * y[0] / (y[0] + 2))
    return jnp.stack([reaction - (2 + u) * (y[0] + 0.25), 0.5 - y[1] - reaction])


def _cost(y: Array, u: Array) -> Array:
    return y[0] ** 2 + y[1] ** 2 + 0.1 * u**2


def _attempt(tank: _Tank, u: Array) -> _Tank:
    """One accepted or rejected step, under the control of Shampine and Reichelt (1997)."""
    step = jnp.where(tank.rejected, tank.step, jnp.minimum(tank.step, _DURATION / 10))
    last = ~tank.rejected & (1.1 * step >= _DURATION - tank.time)
    step = jnp.where(last, _DURATION - tank.time, step)
    slopes = [_slope(tank.y, u)]

    def change(weights: Sequence[float]) -> Array:
        return step * sum(weight * slope for weight, slope in zip(weights, slopes, strict=True))

    for weights in _STAGES:
        y = tank.y + change(weights)
        slopes.append(_slope(y, u))
    scale = jnp.maximum(jnp.maximum(jnp.abs(tank.y), jnp.abs(y)), _SMALLEST_SCALE)
    error = jnp.maximum(*(jnp.abs(change(_ERROR)) / scale))
    excess, failed = (error / _TOLERANCE) ** 0.2, ~jnp.isfinite(error)

    accepted = _Tank(
        time=tank.time + step,
        step=jnp.where(tank.rejected, step, step / jnp.maximum(0.2, 1.25 * excess)),
        y=y,
        cost=tank.cost + sum(_cost(tank.y + change(weights), u) for weights in _QUARTERS) + _cost(y, u),
        rejected=jnp.zeros_like(last),
        done=last,
    )
    rejected = _Tank(
        time=tank.time,
        step=step * jnp.where(tank.rejected, 0.5, jnp.maximum(0.1, 0.8 / excess)),
        y=tank.y,
        cost=jnp.where(failed, jnp.nan, tank.cost),
        rejected=jnp.ones_like(last),
        done=failed,
    )
    return select(tank.done, tank, select(error <= _TOLERANCE, accepted, rejected))


@jax.custom_jvp
def _solve(u: Array) -> Array:
    y, no = jnp.full((2, len(u)), 0.09), jnp.zeros(len(u), bool)
    step = 0.8 * _TOLERANCE**0.2 / jnp.maximum(*jnp.abs(_slope(y, u) / y))
    _, tank = lax.while_loop(
        lambda loop: (loop[0] < _MOST_ATTEMPTS) & ~loop[1].done.all(),
        lambda loop: (loop[0] + 1, _attempt(loop[1], u)),
        (0, _Tank(time=jnp.zeros_like(u), step=step, y=y, cost=_cost(y, u), rejected=no, done=no)),
    )
    return jnp.where(tank.done, tank.cost, jnp.nan)


@_solve.defjvp
def _differentiate(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Reverse mode cannot pass through a while loop, but with one variable forward mode does as well."""
    value, slope = jax.jvp(_solve.fun, primals, (jnp.ones_like(primals[0]),))
    return value, slope * tangents[0]


def stirred_tank(points: Array) -> Array:
    """The cost summed, not integrated, over the output points of Matlab's ode45 at a tolerance of 0.1.

    The solver's step control is thus part of the problem, and makes it very jagged.
    """
    return _solve(points[:, 0])
