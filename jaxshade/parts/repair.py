"""Repairs: what becomes of a coordinate that has left the box. NaN counts as having left it."""

import copy
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import integer
from jaxshade.ops.rows import retried_rows
from jaxshade.parts.part import Generation, Part, Trials


def _is_inside(generation: Generation, points: Array) -> Array:
    return (points >= generation.box.lower[None]) & (points <= generation.box.upper[None])


def _replace_outside(generation: Generation, trials: Trials, replacement: Array) -> Trials:
    return trials.with_(points=jnp.where(_is_inside(generation, trials.points), trials.points, replacement))


@dataclass(frozen=True)
class Clip(Part):
    """At the bound that was crossed. For NaN, the parent's."""

    needs = ("mutants",)
    gives = ("repair",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        points = jnp.where(jnp.isnan(trials.points), trials.parents.points, trials.points)
        return trials.with_(points=generation.box.clip(points))


@dataclass(frozen=True)
class Midpoint(Part):
    """Halfway from the parent to the bound that was crossed (Zhang and Sanderson, 2009)."""

    needs = ("mutants",)
    gives = ("repair",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        lower, upper, parents = generation.box.lower[None], generation.box.upper[None], trials.parents.points
        crossed = jnp.where(trials.points < lower, lower, upper)
        return _replace_outside(generation, trials, parents + 0.5 * (crossed - parents))


@dataclass(frozen=True)
class Mirror(Part):
    """Reflected at the bounds until it is inside."""

    needs = ("mutants",)
    gives = ("repair",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        box = generation.box
        periods = (trials.points - box.lower[None]) * (0.5 / box.unit)[None]
        folded = 2 * jnp.abs(periods - jnp.floor(periods + 0.5))
        return _replace_outside(generation, trials, box.at(jnp.where(folded <= 1, folded, 0.5)))


@dataclass(frozen=True)
class Redraw(Part):
    """Drawn anew, uniformly between its bounds."""

    needs = ("mutants",)
    gives = ("repair",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        box = generation.box
        return _replace_outside(generation, trials, box.at(generation.random.uniform(box.dim)))


@dataclass(frozen=True)
class Rebound(Part):
    """Drawn uniformly inside the bound that was crossed, at most as far from it as it was outside."""

    needs = ("mutants",)
    gives = ("repair",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        box = generation.box
        shares = (trials.points - box.lower[None]) / box.unit[None]
        is_below = trials.points < box.lower[None]
        beyond = jnp.where(is_below, -shares, shares - 1)
        depth = generation.random.uniform(box.dim) * jnp.where(beyond < 1, beyond, 1)
        return _replace_outside(generation, trials, box.at(jnp.where(is_below, depth, 1 - depth)))


@dataclass(frozen=True)
class Retry(Part):
    """A trial outside the box is made again from its parent, by parts that have no state and keep the parents.

    That costs no evaluation. The last attempt may be outside too, so a repair must follow. Notes stay as they were.
    """

    retried: tuple[Part, ...]
    attempts: int = integer(10, 2, "How often a trial is made at most, the first time included.")

    gives = ("mutants",)

    @property
    def needs(self) -> tuple[str, ...]:  # type: ignore[override]
        needs, given = ["mutants"], set[str]()
        for part in self.retried:
            needs += [need for need in part.needs if need not in given]
            given.update(part.gives)
        return tuple(needs)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        for part in self.retried:
            if part.init(replace(generation, random=generation.random.again(0))) is not None:
                raise ValueError(
                    f"Retry takes only parts without a state, but {type(part).__name__} has one."
                )
        random = generation.random.again(0)

        def attempt(number: Array) -> tuple[Array, Array, Array]:
            anew = trials.with_(points=trials.parents.points)
            its_generation = replace(generation, random=copy.copy(random).again(number))
            for part in self.retried:
                anew = part.apply(None, its_generation, anew)
            return anew.points, anew.f, anew.cr

        def is_outside(made: tuple[Array, Array, Array]) -> Array:
            return generation.live & ~jnp.all(_is_inside(generation, made[0]), axis=1)

        points, f, cr = retried_rows((trials.points, trials.f, trials.cr), attempt, is_outside, self.attempts)
        return trials.with_(points=points, f=f, cr=cr)
