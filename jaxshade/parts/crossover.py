"""Crossovers: which coordinates of a trial come from the mutant, and which from the parent."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.core.declarations import choice, flag
from jaxshade.ops.rows import row_numbers, take
from jaxshade.parts.part import Generation, Part, Trials


@dataclass(frozen=True)
class Binomial(Part):
    """Each coordinate comes from the mutant with probability CR."""

    forced_coordinate: str = choice(
        "always",
        ("always", "if-none", "never"),
        'When binomial crossover takes one random coordinate from the mutant regardless: "always", '
        'only "if-none" was drawn, as in the program of LSHADE44, or "never".',
    )

    needs = ("cr", "mutants")
    gives = ("realised_cr",)

    def mask(self, generation: Generation, cr: Array) -> Array:
        dim = generation.box.dim
        drawn = generation.random.below(cr, dim)
        if self.forced_coordinate == "never":
            return drawn
        forced = row_numbers(dim)[None] == generation.random.index(dim)[:, None]
        if self.forced_coordinate == "if-none":
            forced &= ~jnp.any(drawn, axis=1, keepdims=True)
        return drawn | forced

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        mask = self.mask(generation, trials.cr)
        points = jnp.where(mask, trials.points, trials.parents.points)
        return trials.with_(points=points, realised_cr=jnp.mean(generation.scalar(mask), axis=1))


@dataclass(frozen=True)
class Exponential(Part):
    """A cyclic stretch of coordinates comes from the mutant: one, and each further one with probability CR."""

    mutation_probability: bool = flag(
        False,
        "Whether exponential crossover adapts p_m, the expected share of coordinates from the mutant, "
        "as the LSHADE44 paper says, and not CR itself, as its authors' later program does.",
    )

    needs = ("cr", "mutants")

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        dim, cr = generation.box.dim, trials.cr
        if self.mutation_probability and dim > 1:
            trials = trials.with_(cr=jnp.clip(cr, 1 / dim, 1))
            nearest = jnp.round(100 * (trials.cr - 1 / dim) / (1 - 1 / dim)).astype(jnp.int32)
            cr = take(generation.scalar(_rates_for_even_shares(dim)), nearest)
        # The stretch is longer than k with probability CR^k, so one draw gives its length.
        further = jnp.where(cr < 1, jnp.log(generation.random.uniform()) / jnp.log(cr), dim)
        further = jnp.minimum(further, dim).astype(jnp.int32)
        offset = row_numbers(dim)[None] - generation.random.index(dim)[:, None]
        mask = jnp.where(offset < 0, offset + dim, offset) <= further[:, None]
        return trials.with_(points=jnp.where(mask, trials.points, trials.parents.points))


@functools.cache
def _rates_for_even_shares(dim: int) -> np.ndarray:
    """The CR that solves (1 - CR^D) / (D (1 - CR)) = p_m, for 101 evenly spaced p_m from 1/D to 1."""
    shares, low, high = np.linspace(1 / dim, 1, 101), np.zeros(101), np.ones(101)
    for _ in range(50):
        middle = (low + high) / 2
        too_few = (1 - middle**dim) / (dim * (1 - middle)) < shares
        low, high = np.where(too_few, middle, low), np.where(too_few, high, middle)
    return low
