"""One compiled program for many functions of a suite.

A study would otherwise compile the whole search again for each function, which at small dimensions takes longer
than the runs. Here the choice of function is data: a loop over the components, with a switch over the makeups.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.ops.devices import switch
from jaxshade.ops.linalg import matmul
from jaxshade.ops.rows import in_row_order
from jaxshade.pytree import module, static
from jaxshade.suites import bbob
from jaxshade.suites.bbob.functions import Function
from jaxshade.suites.constructions import (
    Biased,
    Component,
    Composition,
    Makeup,
    Role,
    Transform,
    blend,
    no_sums,
)
from jaxshade.suites.elementary import Data
from jaxshade.suites.problem import JaxProblem


@module
class _Switched:
    """Any simple, hybrid or composition function of `makeups`. The first `count` rows of its data are in use.

    Where `has_blocks` is false, a transform's blocks only fill its row.
    """

    count: Data
    choices: Data
    has_blocks: Data
    transforms: Transform
    roles: Role
    makeups: tuple[Makeup, ...] = static()

    def __call__(self, x: Array) -> Array:
        return _evaluate(self, x if self.transforms.blocks is None else in_row_order(x))

    def add(self, k: Array, sums: tuple[Array, ...], x: Array) -> tuple[Array, ...]:
        choice, has_blocks, transform, role = jax.tree.map(
            lambda rows: lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False),
            (self.choices, self.has_blocks, self.transforms, self.roles),
        )
        offset = x - transform.shift[:, None]
        if transform.blocks is None:
            z = transform.rotate(offset)
        else:
            z = lax.cond(
                has_blocks, transform.rotate, lambda offset: matmul(transform.matrix, offset), offset
            )
        branches = [makeup.evaluate for makeup in self.makeups]
        value = switch(choice, branches, z, offset, transform.scale[:, None])
        # A lone component skips the weights, and `blend` returns it as the plain mean.
        return lax.cond(
            self.count > 1, lambda: role.add(sums, value, x, transform.shift), lambda: (*sums[:2], value)
        )


def _sums(function: _Switched, x: Array) -> tuple[Array, ...]:
    return lax.fori_loop(0, function.count, lambda k, sums: function.add(k, sums, x), no_sums(x))


@jax.custom_jvp
def _evaluate(function: _Switched, x: Array) -> Array:
    return blend(_sums(function, x), function.count)


@_evaluate.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """In x alone. Reverse mode cannot go through a loop of varying length, but here each turn only adds to the sums."""
    function, x = primals
    values, pull_back = jax.vjp(lambda sums: blend(sums, function.count), _sums(function, x))
    (by_sums,) = pull_back(jnp.ones_like(values))

    def add_slopes(k: Array, slopes: Array) -> Array:
        return slopes + jax.vjp(lambda x: function.add(k, no_sums(x), x), x)[1](by_sums)[0]

    slopes = lax.fori_loop(0, function.count, add_slopes, jnp.zeros_like(x))
    return values, jnp.sum(slopes * tangents[1], axis=0)


def _stack(rows: Iterable[Any], capacity: int) -> Any:
    rows = list(rows)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows, *rows[:1] * (capacity - len(rows)))


def _as_composition(construction: Any) -> Composition:
    if isinstance(construction, Component):
        return Composition((construction,), (Role(*np.ones(3)),))
    return construction


def _share(objectives: list[Biased]) -> list[Biased]:
    compositions = [_as_composition(objective.construction) for objective in objectives]
    # The matrix of an unrotated component is diagonal, so it needs no branch of its own.
    wanted = [[Makeup(component.makeup.parts) for component in each.components] for each in compositions]
    makeups = tuple(dict.fromkeys(makeup for row in wanted for makeup in row))
    capacity = max(map(len, wanted))
    every = (component.transform.blocks for each in compositions for component in each.components)
    filler = next(filter(None, every), None)
    shared = []
    for objective, composition, row in zip(objectives, compositions, wanted, strict=True):
        transforms = [component.transform for component in composition.components]
        switched = _Switched(
            count=np.array(len(row), np.int32),
            choices=_stack((np.int32(makeups.index(makeup)) for makeup in row), capacity),
            has_blocks=_stack((np.bool_(each.blocks is not None) for each in transforms), capacity),
            transforms=_stack((replace(each, blocks=each.blocks or filler) for each in transforms), capacity),
            roles=_stack(composition.roles, capacity),
            makeups=makeups,
        )
        shared.append(Biased(switched, objective.bias))
    return shared


def _sharer(problem: Any) -> Callable[[list[Any]], list[Any]] | None:
    objective = problem._objective if type(problem) is JaxProblem else None
    if isinstance(getattr(objective, "construction", None), Component | Composition):
        return _share
    return bbob.share if isinstance(objective, Function) else None


def share_program(problems: Iterable[Any]) -> list[Any]:
    """The same problems, those of one dimension and budget having one pytree structure and one set of shapes.

    CEC2011's and LSGO's come back as they are. Values are the same up to rounding.
    """
    problems = list(problems)
    groups = defaultdict(list)
    for i, problem in enumerate(problems):
        if share := _sharer(problem):
            groups[share, problem.dim, problem.max_evals].append(i)
    for (share, *_), members in groups.items():
        objectives = [problems[i]._objective for i in members]
        if len(set(map(jax.tree.structure, objectives))) > 1:
            for i, objective in zip(members, share(objectives), strict=True):
                problems[i] = replace(problems[i], _objective=objective)
    return problems
