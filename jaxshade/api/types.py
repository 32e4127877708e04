"""The types in public signatures."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol, SupportsInt, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.algorithm import Algorithm
from jaxshade.core.bounds import Bounds
from jaxshade.methods.projected_optax import Optimizer
from jaxshade.methods.result import LocalResult
from jaxshade.problem.constraints import Constraint
from jaxshade.problem.variables.declarations import Choice, Integer, Real
from jaxshade.pytree import PyTree


class Limits(Protocol):
    """SciPy's `Bounds`, `LinearConstraint` or `NonlinearConstraint`."""

    @property
    def lb(self) -> Any: ...

    @property
    def ub(self) -> Any: ...


#: `fun(x, *args)`, which returns a number, or with `has_aux` a pair.
ObjectiveFunction: TypeAlias = Callable[..., ArrayLike | tuple[ArrayLike, object]]
BoundsLike: TypeAlias = (
    Bounds | Limits | Iterable[Iterable[ArrayLike | None]] | Real | Integer | Choice | PyTree
)
ConstraintLike: TypeAlias = Constraint | Limits
ConstraintsLike: TypeAlias = ConstraintLike | Sequence[ConstraintLike] | Mapping[str, ConstraintLike] | None
Flags: TypeAlias = bool | Sequence[bool | int] | ArrayLike | PyTree
Seed: TypeAlias = int | np.integer | Array
#: A whole number, which may be written as 1e6.
Count: TypeAlias = SupportsInt
Milestones: TypeAlias = Count | Collection[Count]
#: `lbfgsb` and `mts_ls1` stand for their `local_search`.
AlgorithmLike: TypeAlias = str | Algorithm | Callable[..., LocalResult]
Polish: TypeAlias = bool | Optimizer
Path: TypeAlias = str | os.PathLike[str]
