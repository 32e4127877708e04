"""The CEC2013 large-scale suite of Li, Tang, Omidvar, Yang and Qin, as the organizers' C++ program computes it.

Each function is a weighted sum of one base function over groups of variables. The groups are laid end to end, so
that the costly transforms take one pass over all of them. Points are rows here: the coordinates are the long
axis, also when a local search evaluates one point at a time.

F12's minimum is at the shift vector plus 1. F14's overlapping groups have different shifts, so 0 cannot be reached.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.core.bounds import Bounds
from jaxshade.ops.linalg import matmul
from jaxshade.pytree import module, static
from jaxshade.suites.basic import ackley_of_means
from jaxshade.suites.data import DataDir, Folder, locate
from jaxshade.suites.elementary import Data, sinpi_squared
from jaxshade.suites.problem import JaxProblem, as_label
from jaxshade.suites.warps import oscillated, skewed

_SIZES = (25, 50, 100)
_CHUNK = 25  # Divides the size of every group.
_OVERLAP = 5


@module
class Groups:
    """Groups of variables laid end to end.

    Attributes:
        ramp: For each variable, its place in its group, from 0 to 1.
        stretch: For each variable, the factor 10^(ramp / 2) of the ill-conditioning.
        weight: For each variable, the weight of its group.
        members: For each chunk of 25 variables and each group, 1 if the chunk lies in the group.
    """

    ramp: Data
    stretch: Data
    weight: Data
    members: Data

    @classmethod
    def of(cls, sizes: np.ndarray, weights: np.ndarray) -> "Groups":
        ramp = np.concatenate([np.linspace(0, 1, size) for size in sizes])
        members = np.repeat(np.eye(len(sizes)), sizes // _CHUNK, axis=0)
        return cls(ramp, 10 ** (ramp / 2), np.repeat(weights, sizes), members)


def _irregular(v: Array, groups: Groups) -> Array:
    """T_asy after T_osz: positive entries grow, the more so the later they come in their group."""
    return skewed(oscillated(v), 0.2 * groups.ramp)


def _by_chunk(terms: Array, factor: np.ndarray) -> Array:
    """Multiply each chunk by a vector or a matrix. The result has shape (points, chunks, ...)."""
    result = matmul(terms.reshape(-1, _CHUNK), factor)
    return result.reshape(len(terms), terms.shape[1] // _CHUNK, *factor.shape[1:])


def elliptic(v: Array, groups: Groups) -> Array:
    return matmul(oscillated(v) ** 2, groups.weight * groups.stretch**12)


def rastrigin(v: Array, groups: Groups) -> Array:
    z = groups.stretch * _irregular(v, groups)
    return matmul(z**2 + 20 * sinpi_squared(z), groups.weight)


def ackley(v: Array, groups: Groups) -> Array:
    z = groups.stretch * _irregular(v, groups)
    averaging = groups.members / groups.members.sum(0)
    means = (
        matmul(_by_chunk(terms, np.full(_CHUNK, 1 / _CHUNK)), averaging) for terms in (z**2, sinpi_squared(z))
    )
    return matmul(ackley_of_means(*means), matmul(groups.weight[::_CHUNK], averaging))


def schwefel(v: Array, groups: Groups) -> Array:
    """Schwefel's problem 1.2. Its running sums are products with triangles, as `cumsum` is slow on a CPU."""
    within = _by_chunk(_irregular(v, groups), np.tri(_CHUNK).T)
    before = matmul(within[..., -1], jnp.triu(matmul(groups.members, groups.members.T), 1))
    return matmul(((within + before[..., None]) ** 2).reshape(v.shape), groups.weight)


def rosenbrock(v: Array, groups: Groups) -> Array:
    return matmul(100 * (v[:, :-1] ** 2 - v[:, 1:]) ** 2 + (v[:, :-1] - 1) ** 2, groups.weight[:-1])


def sphere(v: Array, groups: Groups) -> Array:
    return matmul(v**2, groups.weight)


Base = Callable[[Array, Groups], Array]


@module
class Block:
    """The variables of all groups of one size, with their shifts and their common rotation, transposed."""

    variables: Data | None
    shift: Data
    rotation: Data | None

    def __call__(self, points: Array) -> Array:
        if self.variables is not None:
            points = points.at[:, self.variables].get(mode="promise_in_bounds", wrap_negative_indices=False)
        v = points - self.shift
        if self.rotation is None:
            return v
        return matmul(v.reshape(-1, len(self.rotation)), self.rotation).reshape(v.shape)


@module
class Term:
    """The weighted sum of one base function over groups."""

    blocks: tuple[Block, ...]
    groups: Groups
    base: Base = static()

    def __call__(self, points: Array) -> Array:
        return self.base(jnp.concatenate([block(points) for block in self.blocks], axis=1), self.groups)


@module
class Sum:
    first: Term
    second: Term

    def __call__(self, points: Array) -> Array:
        return self.first(points) + self.second(points)


# For each function: its base, and its number of rotated groups.
_FUNCTIONS: dict[int, tuple[Base, int]] = {
    1: (elliptic, 0),
    2: (rastrigin, 0),
    3: (ackley, 0),
    4: (elliptic, 7),
    5: (rastrigin, 7),
    6: (ackley, 7),
    7: (schwefel, 7),
    8: (elliptic, 20),
    9: (rastrigin, 20),
    10: (ackley, 20),
    11: (schwefel, 20),
    12: (rosenbrock, 0),
    13: (schwefel, 20),
    14: (schwefel, 20),
    15: (schwefel, 0),
}
_HALF_WIDTHS: dict[Base, float] = {rastrigin: 5.0, ackley: 32.0}


def _read_sizes(folder: Folder, name: str, count: int) -> np.ndarray:
    sizes, covered = folder.numbers(name, count), 300 if count == 7 else 1000
    if set(sizes) != set(_SIZES) or sizes.sum() != covered:
        raise folder.damaged(name, f"it must hold sizes of 25, 50 and 100 that add up to {covered}")
    return sizes.astype(int)


def _objective(function: int, dim: int, folder: Folder) -> Term | Sum:
    base, count = _FUNCTIONS[function]
    conflicting = function == 14  # Each group has a shift of its own, so shared variables have two.
    shift = folder.numbers(f"F{function}-xopt.txt", 1000 if conflicting else dim)
    if not count:
        return Term((Block(None, shift, None),), Groups.of(np.array([dim]), np.ones(1)), base)

    (order,) = folder.permutations(f"F{function}-p.txt", 1, dim)
    sizes = _read_sizes(folder, f"F{function}-s.txt", count)
    weights = folder.numbers(f"F{function}-w.txt", count)
    group = np.repeat(np.arange(count), sizes)
    variables = order[np.arange(len(group)) - (_OVERLAP if function in (13, 14) else 0) * group]
    shifts = shift if conflicting else shift[variables]
    blocks = []
    for size in _SIZES:
        rotation, chosen = folder.table(f"F{function}-R{size}.txt", size, size), sizes[group] == size
        blocks.append(Block(variables[chosen], shifts[chosen], rotation.T.copy()))
    by_size = np.argsort(sizes, kind="stable")
    sizes, weights, rest = sizes[by_size], weights[by_size], order[len(group) :]
    rotated = Term(tuple(blocks), Groups.of(sizes, weights), base)
    if not rest.size:
        return rotated

    remainder = Block(rest, shift[rest], None)
    if base is schwefel:
        return Sum(rotated, Term((remainder,), Groups.of(np.array([rest.size]), np.ones(1)), sphere))
    return Term((*blocks, remainder), Groups.of(np.append(sizes, rest.size), np.append(weights, 1)), base)


def build(function: int, dim: int, max_evals: int, data_dir: DataDir) -> JaxProblem:
    objective = _objective(function, dim, locate("cec2013lsgo", data_dir))
    upper = np.full(dim, _HALF_WIDTHS.get(_FUNCTIONS[function][0], 100.0))
    minimum = None if function == 14 else 0.0
    return JaxProblem(
        objective, as_label(f"cec2013lsgo F{function}"), Bounds(-upper, upper), minimum, max_evals
    )
