"""Drawing F and CR around remembered successes, and remembering new ones."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.declarations import Scalar, choice, flag, integer, number
from jaxshade.ops.random import F_SCALE
from jaxshade.ops.ring import Ring
from jaxshade.ops.rows import sums
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.pytree import state

# The terminal value ⊥ of a CR memory. Any negative entry gives CR = 0.
_TERMINAL = -1.0


class Means(NamedTuple):
    """Weighted means of some values s, which are 0 where there is no weight."""

    arithmetic: Array
    #: Σws² / Σws, which leans towards the larger values.
    lehmer: Array
    has_weight: Array


def weighted_means(weights: Array, *samples: Array) -> list[Means]:
    def ratio(above: Array, below: Array) -> Array:
        return above / jnp.where(below > 0, below, 1)

    terms = [weights]
    for sample in samples:
        square = sample * sample
        terms += [weights * sample, weights * square]
    total, *moments = sums(*terms)
    return [
        Means(arithmetic=ratio(first, total), lehmer=ratio(second, first), has_weight=total > 0)
        for first, second in zip(moments[::2], moments[1::2], strict=True)
    ]


def lehmer_mean(values: Array, weights: Array, order: ArrayLike = 2, gap: float = 1) -> Array:
    """Σws^order / Σws^(order - gap), for values s of 0 or more. It is 0 if no row has a weight."""

    def moment(power: ArrayLike) -> Array:
        return jnp.where(weights > 0, weights * values**power, 0)

    above, below = sums(moment(order), moment(order - gap))
    return above / jnp.where(below > 0, below, 1)


@state
class Memories:
    f: Ring
    cr: Ring


@dataclass(frozen=True)
class SuccessHistory(Part):
    """The success-history memories of SHADE (Tanabe and Fukunaga, 2013).

    Each trial picks one slot r, and draws F from Cauchy(M_F[r], 0.1) and CR from Normal(M_CR[r], 0.1),
    clipped to [0, 1]. After a generation with a success, one slot in turn moves to the Lehmer means of the
    successful F and CR, weighted by their gains.
    """

    memory_size: int | str = integer(
        5, 1, 'H, the number of memory slots, or "dim" for the dimension.', word="dim"
    )
    initial_f: Scalar = number(0.5, 0, 1, "What the slots for F hold at first.")
    initial_cr: Scalar = number(0.5, 0, 1, "What the slots for CR hold at first.")
    cr_deviation: Scalar = number(0.1, 0, 1, "The standard deviation of CR around its slot.")
    cr_mean: str = choice(
        "lehmer", ("lehmer", "arithmetic"), 'The mean of the successful CR: "lehmer" or "arithmetic".'
    )
    weighted: bool = flag(True, "Whether successes count by their gain, or equally as in JADE.")
    learning_rate: Scalar = number(
        1.0, 0, 1, "How far a slot moves to the new mean: 1 in SHADE, 0.5 in iL-SHADE, 0.1 in JADE."
    )
    terminal: str = choice(
        "transient",
        ("sticky", "transient", "none"),
        'How long a slot whose successful CR were all 0 gives exactly 0: for good if "sticky", as in the '
        'papers and the Matlab program of L-SHADE; until its next update if "transient", as in the C++ '
        'one; and not at all if "none".',
    )
    last_slot: Scalar | None = number(
        None,
        0,
        1,
        "If set, the last slot always holds this for F and CR, and its turn at an update is lost, "
        "as in the program of iL-SHADE.",
    )

    gives = ("f", "cr", "slot")
    f_scale = F_SCALE

    def init(self, generation: Generation) -> Memories:
        slots = generation.box.dim if self.memory_size == "dim" else int(self.memory_size)
        f = Ring.filled(slots, self.initial_f, generation.box.dtype)
        cr = Ring.filled(slots, self.initial_cr, generation.box.dtype)
        return self._pin_last_slot(Memories(f=f, cr=cr))

    def apply(self, state: Memories, generation: Generation, trials: Trials) -> Trials:
        slot = generation.random.index(state.f.values.shape[-1])
        return self.draw(state.f.values, state.cr.values, slot, generation, trials)

    def draw(
        self, mean_f: Array, mean_cr: Array, slot: Array, generation: Generation, trials: Trials
    ) -> Trials:
        f, cr = generation.random.cauchy_and_normal(mean_f, self.f_scale, mean_cr, self.cr_deviation, slot)
        return trials.with_(f=f, cr=cr, slot=slot)

    def learn(self, state: Memories, generation: Generation, trials: Trials, outcome: Outcome) -> Memories:
        return self.remember(state, trials, outcome.gain)

    def remember(self, state: Memories, trials: Trials, gain: Array) -> Memories:
        of_f, of_cr = weighted_means(gain if self.weighted else jnp.sign(gain), trials.f, trials.cr)
        new_f, new_cr = of_f.lehmer, getattr(of_cr, self.cr_mean)
        if self.terminal != "none":
            new_cr = jnp.where(new_cr == 0, _TERMINAL, new_cr)
        f = (1 - self.learning_rate) * state.f.values + self.learning_rate * new_f
        cr = (1 - self.learning_rate) * state.cr.values + self.learning_rate * new_cr
        if self.terminal == "sticky":
            cr = jnp.where(state.cr.values < 0, _TERMINAL, cr)
        any_success = of_f.has_weight
        memories = Memories(f=state.f.write(f, any_success), cr=state.cr.write(cr, any_success))
        return self._pin_last_slot(memories)

    def _pin_last_slot(self, memories: Memories) -> Memories:
        if self.last_slot is None:
            return memories
        return Memories(f=memories.f.with_last(self.last_slot), cr=memories.cr.with_last(self.last_slot))
