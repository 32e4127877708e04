"""How often each point is evaluated, and how fast a value loses its credit."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Fitness
from jaxshade.hybrids.noise.tally import Tally
from jaxshade.ops.rows import row_numbers, take
from jaxshade.pytree import state

# The repeats grow, by this rate a proposal, while the good points' means differ by fewer standard errors.
_CLEAR, _RATE = 2.0, 0.15
# By how many standard errors a proposal makes all earlier values worse.
_AGEING = 0.15
# A proposal takes at most this share of what has been spent.
_LARGEST_SHARE = 0.05
# Where one evaluation is enough, one proposal in so many gets two, to measure the noise.
_PROBE_EVERY = 8
_SMOOTHING, _POINTS_A_DIM = 0.3, 2


@state
class Resampling:
    """It adapts the repeats to the noise, as Hansen, Niederberger, Guzzella and Koumoutsakos (2009) do by ranks.

    A search keeps the values that it is told, the lucky ones too. So each mean is told less a `ageing` that grows with
    every proposal: a value that was lucky by three standard errors has lost that lead after twenty.

    Attributes:
        repeats: Before rounding.
        deviation: Of one evaluation, at the better points.
    """

    repeats: Array
    deviation: Array
    ageing: Array
    proposals: Array

    @staticmethod
    def start(zero: Array) -> "Resampling":
        return Resampling(repeats=zero + 1, deviation=zero, ageing=zero, proposals=jnp.int32(0))

    @property
    def next_repeats(self) -> Array:
        least = jnp.where(self.proposals % _PROBE_EVERY == 1, 2, 1)
        return jnp.maximum(jnp.round(self.repeats), least).astype(jnp.int32)

    def without(self, luck: Array) -> "Resampling":
        """Once the search's best value has proved too low by this much, as when the noise was larger where it was."""
        return replace(self, ageing=self.ageing + jnp.where((luck > 0) & (luck < jnp.inf), luck, 0))

    def after(self, tally: Tally, order: Array, ranked: Fitness, best: Fitness, evals: Array) -> "Resampling":
        """`ranked` are the tally's means in their `order`, and `best` is the best that the search has been told."""
        dtype, deviations = self.repeats.dtype, take(tally.deviations(), order)
        is_known = (row_numbers(len(order)) <= tally.count // 2) & jnp.isfinite(deviations)
        size = jnp.max(deviations, where=is_known, initial=jnp.finfo(dtype).tiny)
        measured = size * jnp.sqrt(jnp.mean((deviations / size) ** 2, where=is_known))
        weight = jnp.where((self.repeats < 1.5) | (self.deviation == 0), 1, _SMOOTHING)
        deviation = self.deviation + jnp.where(is_known.any(), weight * (measured - self.deviation), 0)

        error = deviation / jnp.sqrt(self.repeats)
        low, middle = take(ranked.value, tally.count // 8), take(ranked.value, tally.count // 2)
        spread = jnp.where(tally.count < 4, (low - self.ageing - best.value) / 2, middle - low)
        growth = jnp.where(jnp.abs(spread) < _CLEAR * error, _RATE, -_RATE / 2).astype(dtype)
        # A search that asks for one point at a time needs this many for what a population does in one proposal.
        dim = tally.points.shape[1]
        generation = jnp.where(tally.count < 4, _POINTS_A_DIM * dim, tally.count).astype(dtype)
        part = jnp.minimum(tally.count.astype(dtype) / generation, 1)
        most = _LARGEST_SHARE * evals.astype(dtype) / generation
        return replace(
            self,
            repeats=jnp.maximum(jnp.minimum(self.repeats * jnp.exp(part * growth), most), 1),
            deviation=deviation,
            ageing=self.ageing + part * _AGEING * error,
            proposals=self.proposals + 1,
        )
