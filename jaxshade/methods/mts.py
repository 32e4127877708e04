"""MTS-LS1 (Tseng and Chen, 2008) as a state machine, in the form that the program of SHADE-ILS gives it.

A probe of a coordinate tries one step down and, if that is worse, half a step up. A probe that gains nothing
halves the coordinate's step. The search first probes every coordinate once, in a given order. It then walks
along the coordinates by falling gain, staying with one for as long as it gains, and ranks them anew
whenever a gain falls below that of the next in line.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.core.bounds import Box
from jaxshade.pytree import array_module, module, state, static

FIRST_STEP = 0.2  # of the box's width


@state
class MtsState:
    point: Array  # asked for: the best point but for one coordinate, so that a probe changes it in place
    coordinate: Array  # that one, and where the best point has it
    kept: Array
    value: Array  # of the best point
    steps: Array
    gains: Array  # of each coordinate's latest probe
    order: Array
    position: Array  # in the order
    failures: Array  # since the last ranking
    upward: Array  # the probe is at its second try
    probes: Array  # completed; -1 while the starting point is asked for

    @property
    def x(self) -> Array:
        return self.point.at[self.coordinate].set(self.kept)


@module
class Mts:
    """The box, each coordinate's first step, and the size below which a step returns to its first.

    SHADE-ILS calls `renewed` when a search has ended. A search that runs `alone` has nothing else to free a
    coordinate that is stuck, so it renews a step at once, and on a lower bound it tries upward in spite of the tie.
    """

    lower: Array
    upper: Array
    first_steps: Array
    smallest_steps: Array
    alone: bool = static()
    #: If given, this and not the run's key decides the order of the first sweep.
    key: Array | None = None

    @staticmethod
    def in_box(box: Box, first_step: ArrayLike, *, absolute: bool = False, alone: bool = False) -> "Mts":
        # On [-100, 100] in float64, the scaled limit is the authors' absolute one.
        xp = array_module(box, first_step)
        smallest = xp.full_like(box.width, 1e-15) if absolute else jnp.finfo(box.dtype).eps / 44 * box.width
        return Mts(box.lower, box.upper, xp.asarray(first_step, box.dtype) * box.width, smallest, alone)

    def renewed(self, steps: Array) -> Array:
        return jnp.where(steps < self.smallest_steps, self.first_steps, steps)

    def start(self, x: Array, value: Array | None, steps: Array, order: Array) -> MtsState:
        """Begin at x, asking for its value first if that is None. `order` is that of the first sweep."""
        order, zero = order.astype(jnp.int32), jnp.int32(0)
        first = order[0]
        return MtsState(
            point=x if value is None else x.at[first].set(self._clip(x[first] - steps[first], first)),
            coordinate=first,
            kept=x[first],
            value=jnp.array(jnp.inf, x.dtype) if value is None else _nan_last(value),
            steps=steps,
            gains=jnp.zeros_like(x),
            order=order,
            position=zero,
            failures=zero,
            upward=jnp.array(False),
            probes=zero - int(value is None),
        )

    def tell(self, state: MtsState, value: Array) -> MtsState:
        dim, old = len(state.point), state.coordinate
        value = _nan_last(value)
        probing = state.probes >= 0
        better = probing & (value < state.value)
        # An infinite value equals the one before it without showing that the function is flat.
        worse = (value > state.value) | jnp.isinf(value)
        if self.alone:
            worse |= (state.kept == self.lower[old]) & (state.kept < self.upper[old])
        upward = probing & ~better & ~state.upward & worse
        failed = probing & ~better & ~upward
        gain = jnp.where(better, state.value - value, 0)
        gains = state.gains.at[old].set(gain)
        step = jnp.where(failed, state.steps[old] / 2, state.steps[old])
        if self.alone:
            step = jnp.where(step < self.smallest_steps[old], self.first_steps[old], step)
        steps = state.steps.at[old].set(step)

        sweeping = state.probes < dim
        following = (state.position + 1) % dim
        ranks = better & (sweeping | (gain < gains[state.order[following]]))
        order = lax.cond(
            ranks,
            lambda: _ranked(state.order, gains, gain, state.position, state.failures),
            lambda: state.order,
        )
        position = jnp.where(failed | (better & sweeping), following, state.position)

        new = order[position]
        settled = jnp.where(better, state.point[old], state.kept)
        kept = jnp.where(new == old, settled, state.point[new])
        tried = self._clip(kept + jnp.where(upward, steps[new] / 2, -steps[new]), new)
        return replace(
            state,
            point=state.point.at[old].set(settled).at[new].set(tried),
            coordinate=new,
            kept=kept,
            value=jnp.minimum(value, state.value),
            steps=steps,
            gains=gains,
            order=order,
            position=position,
            failures=jnp.where(ranks | sweeping, 0, state.failures + failed.astype(jnp.int32)),
            upward=upward,
            probes=state.probes + (~upward).astype(jnp.int32),
        )

    def _clip(self, entry: Array, coordinate: Array) -> Array:
        return jnp.clip(entry, self.lower[coordinate], self.upper[coordinate])


def _nan_last(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def _ranked(order: Array, gains: Array, gain: Array, position: Array, failures: Array) -> Array:
    """The order by falling gain, without sorting.

    Since the last ranking, only the coordinate at `position` and the `failures` before it have new gains.
    Those gained nothing and go to the end; it goes behind all that gained more.
    """
    dim = len(order)
    place = jnp.arange(dim, dtype=order.dtype)
    dropped = jnp.minimum(failures, position)  # any others lie at the end already
    source, rank = position - dropped, jnp.sum(gains > gain, dtype=order.dtype)
    rises, falls = (source <= place) & (place < rank), (rank < place) & (place <= source)
    shift = rises.astype(order.dtype) - falls.astype(order.dtype)
    place = jnp.where(place == rank, source, place + shift)
    moved = jnp.where(place < dim - dropped, place + dropped, place - dim + position)
    return order.at[jnp.where(place < source, place, moved)].get(mode="promise_in_bounds")
