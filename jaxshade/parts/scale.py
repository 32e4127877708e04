"""Rules that overrule the F and CR drawn from the memories. The memories learn from the overruled values."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import integer, schedule
from jaxshade.ops.random import F_SCALE
from jaxshade.ops.ring import Ring
from jaxshade.ops.rows import count, row_numbers
from jaxshade.parts.memory import weighted_means
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.parts.schedules import Schedule, value_at
from jaxshade.pytree import state


@dataclass(frozen=True)
class Limits(Part):
    """Scheduled limits on F and CR (Brest, Sepesy Maučec and Bošković, 2016).

    The papers count their thresholds in generations; the authors' program counts evaluations, as t does.
    """

    f_min: Schedule = schedule(0.0, 0, 1, "The least F; equal limits fix it.")
    f_max: Schedule = schedule(1.0, 0, 1, "The greatest F.")
    cr_min: Schedule = schedule(0.0, 0, 1, "The least CR; equal limits fix it.")
    cr_max: Schedule = schedule(1.0, 0, 1, "The greatest CR.")

    @property
    def gives(self) -> tuple[str, ...]:  # type: ignore[override]
        """A lower limit sets what nothing has drawn."""
        least = {"f": self.f_min, "cr": self.cr_min}
        return tuple(
            name for name, limit in least.items() if not (isinstance(limit, int | float) and limit == 0)
        )

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        f_min, f_max = value_at(self.f_min, generation.t), value_at(self.f_max, generation.t)
        cr_min, cr_max = value_at(self.cr_min, generation.t), value_at(self.cr_max, generation.t)
        return trials.with_(f=jnp.clip(trials.f, f_min, f_max), cr=jnp.clip(trials.cr, cr_min, cr_max))


@dataclass(frozen=True)
class EarlyUniformF(Part):
    """SPACMA's semi-adaptation: F is uniform on (0.45, 0.55) for the first half of the budget."""

    needs = ("f",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        is_early = generation.t <= 0.5
        f = 0.45 + 0.1 * generation.random.uniform()
        return trials.with_(f=jnp.where(is_early, f, trials.f))


@state
class Sinusoids:
    """The frequency memory, and each rule's successes and trials in recent generations, (2, period) each."""

    frequency: Ring
    successes: Array
    trials: Array
    generations: Array


@dataclass(frozen=True)
class SinusoidalF(Part):
    """The sinusoidal ensemble of L-SHADE-cnEpSin (Awad, Ali and Suganthan, 2017), for t up to 0.5.

    A whole generation g, of G in the run, uses one of two rules:

    - falling: F = (1 + sin(πg + π)(G - g)/G) / 2, which is exactly 1/2 because g is whole;
    - rising: F = (1 + sin(2πqg) g/G) / 2, with a frequency q drawn from a memory as F usually is.

    A coin decides during the first `learning_period` generations. After that the falling rule is taken
    if it has the higher success rate over that many; the rule not used is credited one success in two.
    The authors' program hard-codes G for four dimensions, and here it comes from the schedule.
    """

    memory_size: int = integer(5, 1, "The number of slots that remember the frequency.")
    learning_period: int = integer(20, 1, "The generations over which the two sinusoidal rules are compared.")

    needs = ("slot",)
    gives = ("frequency", "rising")

    def init(self, generation: Generation) -> Sinusoids:
        tally = jnp.zeros((2, self.learning_period), generation.box.dtype)
        frequency = Ring.filled(self.memory_size, 0.5, generation.box.dtype)
        return Sinusoids(
            frequency=frequency, successes=tally, trials=tally, generations=generation.count_generations()
        )

    def apply(self, state: Sinusoids, generation: Generation, trials: Trials) -> Trials:
        frequency = generation.random.positive_cauchy(state.frequency.values, F_SCALE, trials.notes["slot"])
        rates = state.successes.sum(axis=1) / jnp.maximum(state.trials.sum(axis=1), 1)
        learning = generation.clock.generation <= self.learning_period
        rising = jnp.where(learning, generation.random.for_all_rows() < 0.5, rates[0] <= rates[1])
        g = generation.scalar(generation.clock.generation)
        wave = jnp.sin(2 * math.pi * frequency * g) * g / generation.scalar(jnp.maximum(state.generations, 1))
        early = 0.5 * (1 + jnp.where(rising, wave, 0))
        f = jnp.where(generation.t <= 0.5, early, trials.f)
        return trials.with_(f=f, frequency=frequency, rising=rising)

    def learn(self, state: Sinusoids, generation: Generation, trials: Trials, outcome: Outcome) -> Sinusoids:
        used = jnp.stack([~trials.notes["rising"], trials.notes["rising"]])[:, None]
        oldest = row_numbers(self.learning_period)[None] == generation.clock.generation % self.learning_period

        def tally(old: Array, if_used: Array, if_unused: int) -> Array:
            return jnp.where(oldest, jnp.where(used, generation.scalar(if_used), if_unused), old)

        (frequency,) = weighted_means(outcome.gain, trials.notes["frequency"])
        return Sinusoids(
            frequency=state.frequency.write(frequency.lehmer, frequency.has_weight),
            successes=tally(state.successes, count(outcome.success), 1),
            trials=tally(state.trials, generation.size, 2),
            generations=state.generations,
        )
