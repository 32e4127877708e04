"""Rows of a part's state that follow their individuals as the population is sorted and shrinks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Members
from jaxshade.ops.rows import choose_rows, row_numbers, take
from jaxshade.pytree import state

T = TypeVar("T")


@state
class Individuals(Members):
    """Members that remember the row in which they began a step. A trial has the row of its parent."""

    origins: Array


def _with_members(tree: T, change: Callable[[Members], Members]) -> T:
    def is_members(node: Any) -> bool:
        return isinstance(node, Members)

    return jax.tree.map(lambda node: change(node) if is_members(node) else node, tree, is_leaf=is_members)


def numbered(tree: T) -> T:
    """With `Individuals` in place of all `Members`."""

    def individuals(members: Members) -> Individuals:
        origins = row_numbers(members.fitness.value.size).reshape(members.fitness.value.shape)
        return Individuals(points=members.points, fitness=members.fitness, origins=origins)

    return _with_members(tree, individuals)


def unnumbered(tree: T) -> T:
    """With plain `Members`, as a part's state holds them."""
    return _with_members(tree, lambda members: Members(points=members.points, fitness=members.fitness))


def has_member_rows(name: str, capacity: int, shape: tuple[int, ...], larger: tuple[int, ...]) -> bool:
    """Whether an array of the part `name` has a row for each member. With one more member, its shape is `larger`."""
    if shape != larger and (shape, larger) != ((capacity, *shape[1:]), (capacity + 1, *shape[1:])):
        raise ValueError(
            f"The state of {name} has an array of shape {shape}, which depends on the population's size. Only its "
            "first axis may, and must then have a row for each of generation.rows."
        )
    return shape != larger


def followed(
    states: Any, have_rows: Any, survivors: Members, size: Array, chosen_by: str
) -> tuple[Any, Members]:
    """The parts' states in the order of the survivors, with zeros for those that are lost, and the survivors."""
    if not isinstance(survivors, Individuals):
        raise TypeError(
            f"A part keeps a row for each member, but {chosen_by} makes new Members, so those rows cannot follow "
            "them. They follow through OneToOne, and through parts.take, parts.choose_rows and parts.best_first."
        )
    live = row_numbers(len(survivors.points)) < size

    def moved(array: Array, has_rows: bool) -> Array:
        return choose_rows(live, take(array, survivors.origins), jnp.zeros_like(array)) if has_rows else array

    return jax.tree.map(moved, states, have_rows), unnumbered(survivors)
