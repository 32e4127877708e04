"""Derivatives of a minimum with respect to the objective's parameters, without differentiating the search.

At a minimizer x of f(x, p), let some coordinates lie on a bound and the others be free. If that split stays
as it is under a small change of p, then

- the value changes as f does at fixed free coordinates (the envelope theorem), and
- the free coordinates change so that their gradient stays zero (the implicit function theorem):
  H dx = −d(∇f), where H is their Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.bounds import Box
from jaxshade.engine.objective import Objective
from jaxshade.pytree import is_traced

# Differential evolution approaches a bound without reaching it, so this share of the width counts as near.
NEAR = 1e-3
LARGEST_DENSE_HESSIAN = 2000

_CONSTRAINED = (
    "The result of a search with constraints cannot be differentiated: that needs the constraints' multipliers. "
    "Express them as bounds or as a penalty in the objective, or apply jax.lax.stop_gradient to args."
)

Function = Callable[[Array, Any], Array]


def differentiable(objective: Objective, box: Box, x: Array, value: Array) -> tuple[Array, Array]:
    """Return flat `x` and `value` as they are, as differentiable functions of the objective's data and the box.

    `x` may have leading axes. Nothing is evaluated or compiled unless a derivative is taken.
    """
    function, closed_over = _without_closure(objective, box.lower)
    if not is_traced(objective, closed_over, box):
        return x, value
    return _attach(function, objective, closed_over, box, x, value)


# Under `jit`, an eager `grad` compiles the rule once rather than operation by operation.
@functools.partial(jax.jit, static_argnums=0)
def _attach(
    function: Function, objective: Objective, closed_over: list[Array], box: Box, x: Array, value: Array
) -> tuple[Array, Array]:
    fixed = jnp.zeros(box.dim, bool) if objective.integers is None else objective.integers.mask
    attach: Any = functools.partial(_minimum, function, _CONSTRAINED if objective.constraints else None)
    for _ in range(x.ndim - 1):
        attach = jax.vmap(attach, in_axes=(None, None, None, None, 0, 0))
    return attach((objective, closed_over), box.lower, box.upper, fixed, *jax.lax.stop_gradient((x, value)))


@jax.jit
def _everything(objective: Objective, point: Array) -> Array:
    """The value. Constraints are traced too, so that differentiating what they close over is refused."""
    return (
        objective.value(point) + objective.violation(point)
        if objective.constraints
        else objective.value(point)
    )


def _plain_value(x: Array, parameters: Any) -> Array:
    return parameters[0].value(x)


def _without_closure(objective: Objective, point: Array) -> tuple[Function, list[Array]]:
    """The objective as a function of (itself, the traced values that the user's function closes over)."""
    if not is_traced(jax.make_jaxpr(_everything)(objective, point).consts):
        return _plain_value, []
    converted, closed_over = jax.closure_convert(_everything, objective, point)
    return lambda x, parameters: converted(parameters[0], x, *parameters[1]), closed_over


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(
    objective: Function,
    refusal: str | None,
    parameters: Any,
    lower: Array,
    upper: Array,
    fixed: Array,
    x: Array,
    value: Array,
) -> tuple[Array, Array]:
    return x, value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(objective: Function, refusal: str | None, primals: Any, tangents: Any) -> Any:
    if refusal:
        raise TypeError(refusal)
    parameters, lower, upper, fixed, _, _ = primals
    x, value = _minimum(objective, refusal, *primals)  # through the rule again, for higher derivatives
    at_lower, at_upper = _active(objective, *jax.lax.stop_gradient((parameters, lower, upper, x)))
    at_lower, at_upper = at_lower & ~fixed, at_upper & ~fixed
    free = ~(at_lower | at_upper | fixed)

    # Only what is perturbed is differentiated: a zero tangent times an infinite slope would be NaN.
    leaves, structure = jax.tree.flatten((parameters, lower, upper))
    changes = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[:3]))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }
    varied = {i: leaves[i] for i in changes}

    def placed(z: Array, varied: dict[int, Array]) -> tuple[Array, Any]:
        """The point whose free coordinates are z and whose others follow their bounds; the parameters."""
        parameters, lower, upper = jax.tree.unflatten(
            structure, [varied.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        bound = jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))
        return jnp.where(free, z, jax.lax.stop_gradient(x - bound) + bound), parameters

    def reduced(z: Array, varied: dict[int, Array]) -> Array:
        return objective(*placed(z, varied))

    # The gradient is taken first, so that objectives with only a reverse rule work too.
    slopes = jax.grad(reduced, argnums=1)(x, varied)
    value_change = sum((jnp.sum(slopes[i] * changes[i]) for i in changes), jnp.zeros_like(value))

    gradient = jax.grad(reduced)
    drift = jax.jvp(lambda varied: gradient(x, varied), (varied,), (changes,))[1]
    free_change = _solve(lambda z: gradient(z, varied), x, free, -drift)
    x_change = jax.jvp(lambda z, varied: placed(z, varied)[0], (x, varied), (free_change, changes))[1]
    return (x, value), (x_change, value_change.astype(value.dtype))


def _active(
    objective: Function, parameters: Any, lower: Array, upper: Array, x: Array
) -> tuple[Array, Array]:
    """The coordinates that are near a bound and, when put on it, still press against it."""
    width = upper - lower
    margin = jnp.where(jnp.isfinite(width), NEAR * width, 0)
    near_lower, near_upper = x - lower <= margin, upper - x <= margin
    slope = jax.grad(objective)(jnp.where(near_lower, lower, jnp.where(near_upper, upper, x)), parameters)
    at_lower = near_lower & jnp.where(x == lower, ~(slope < 0), slope > 0)
    at_upper = near_upper & jnp.where(x == upper, ~(slope > 0), slope < 0)
    return at_lower, at_upper & ~at_lower


def _solve(gradient: Callable[[Array], Array], x: Array, free: Array, right_side: Array) -> Array:
    """H⁻¹ times `right_side` in the free coordinates, where H is the derivative of `gradient` at x."""
    right_side = jnp.where(free, right_side, 0)
    if len(x) > LARGEST_DENSE_HESSIAN:
        from jax.scipy.sparse.linalg import cg

        times_hessian = jax.linearize(gradient, x)[1]
        tolerance = float(jnp.finfo(x.dtype).eps) ** 0.75
        return cg(
            lambda v: jnp.where(free, times_hessian(v), v), right_side, jnp.zeros_like(x), tol=tolerance
        )[0]
    hessian = jnp.where(free & free[:, None], jax.jacfwd(gradient)(x), 0)
    # A coordinate that is held, or that the objective ignores, has a row of zeros and stays where it is.
    idle = (hessian == 0).all(axis=1)
    return jnp.linalg.solve(hessian + jnp.diag(idle).astype(x.dtype), jnp.where(idle, 0, right_side))
