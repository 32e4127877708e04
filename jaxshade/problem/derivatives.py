"""Derivatives of a minimum with respect to the objective's parameters, without differentiating the search.

At a minimizer x of f(x, p), let some coordinates lie on a bound and the others be free. If that split stays
as it is under a small change of p, then

- the value changes as f does at fixed free coordinates (the envelope theorem), and
- the free coordinates change so that their gradient stays zero (the implicit function theorem):
  H dx = −d(∇f), where H is their Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Objective
from jaxshade.pytree import is_traced
from jaxshade.tracing.trace import Call

LARGEST_DENSE_HESSIAN = 2000
# The steps that are tried for a difference of gradients.
_SHRINKING, _TRIALS = 1e-3, 5

_CONSTRAINED = (
    "The result of a search with constraints cannot be differentiated: that needs the constraints' multipliers. "
    "Express them as bounds or as a penalty in the objective, or apply jax.lax.stop_gradient to args."
)
NOISY = (
    "The result of a search with noisy=True cannot be differentiated, since the slope at its minimum is not known to "
    "vanish. Average over fixed keys in an objective that is not noisy, or apply jax.lax.stop_gradient to args."
)
# What JAX raises where a function lacks a rule for some mode of differentiation.
_NO_RULE = (TypeError, ValueError, NotImplementedError)

Function = Callable[[Array, Any], Array]
Varied = dict[int, Array]


class Parametrized(NamedTuple):
    """The objective as `function(point, parameters)`, and the parameters."""

    function: Function
    parameters: Any


def differentiable(
    parametrized: Parametrized, objective: Objective, box: Box, x: Array, value: Array
) -> tuple[Array, Array]:
    """Return flat `x` and `value` as they are, as differentiable functions of the objective's data and the box.

    `x` may have leading axes. Nothing is evaluated or compiled unless a derivative is taken.
    """
    x, value = lax.stop_gradient((x, value))
    if objective.constraints is not None:
        return refusing(
            _CONSTRAINED, (parametrized.parameters, objective.constraints.constants, box), x, value
        )
    integers = objective.integers
    inputs = parametrized.parameters, box.lower, box.upper
    if integers is None:
        return _minimum(parametrized.function, inputs, jnp.zeros(box.dim, bool), x, value)
    return _minimum(parametrized.function, inputs, integers.mask, integers.round(x), value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing(reason: str, data: Any, x: Array, value: Array) -> tuple[Array, Array]:
    """`x` and `value`, unless they are differentiated with respect to `data`."""
    return x, value


@refusing.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(reason)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(function: Function, inputs: Any, fixed: Array, x: Array, value: Array) -> tuple[Array, Array]:
    return x, value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(function: Function, primals: Any, tangents: Any) -> Any:
    inputs, fixed, _, _ = primals
    x, value = _minimum(function, *primals)  # through the rule again, for higher derivatives
    # Only what is perturbed is differentiated: a zero tangent times an infinite slope would be NaN.
    changes = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def for_all_runs(inputs: Any, fixed: Array, x: Array, changes: Varied) -> tuple[Array, Array]:
        rule: Any = functools.partial(_changes, function, inputs, fixed, changes)
        for _ in range(x.ndim - 1):
            rule = jax.vmap(rule)
        return rule(x)

    # Compiled, since an eager derivative would go operation by operation. A first derivative is known by its
    # trace and compiled once; that form cannot be differentiated again.
    arguments = inputs, fixed, x, changes
    compiled = (
        jax.jit(for_all_runs)
        if is_traced(inputs, x)
        else Call(for_all_runs, (), arguments).trace_once().traced
    )
    x_change, value_change = compiled(*arguments)
    return (x, value), (x_change, value_change.astype(value.dtype))


def _changes(function: Function, inputs: Any, fixed: Array, changes: Varied, x: Array) -> tuple[Array, Array]:
    """How one minimizer and its value follow the changes of some leaves of (parameters, lower, upper)."""
    parameters, lower, upper = inputs
    # Reverse mode is the quick one, but a `while_loop` has only the other.
    grad: Any = jax.grad if _works(jax.grad(function), x, parameters) else jax.jacfwd
    at_lower, at_upper = _active(function, grad, *lax.stop_gradient((parameters, lower, upper, x)))
    at_lower, at_upper = at_lower & ~fixed, at_upper & ~fixed
    free = ~(at_lower | at_upper | fixed)
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    varied = {i: leaves[i] for i in changes}

    def placed(z: Array, varied: Varied) -> tuple[Array, Any]:
        """The point whose free coordinates are z and whose others follow their bounds; the parameters."""
        parameters, lower, upper = structure.unflatten(varied.get(i, leaf) for i, leaf in enumerate(leaves))
        bound = jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))
        return jnp.where(free, z, lax.stop_gradient(x - bound) + bound), parameters

    def reduced(z: Array, varied: Varied) -> Array:
        return function(*placed(z, varied))

    # Unless a bound varies, the value's change is the same whichever coordinates are held, and XLA drops that work.
    bound_varies = max(changes, default=0) >= len(leaves) - 2
    slopes = grad(
        reduced if bound_varies else lambda z, varied: function(z, placed(z, varied)[1]), argnums=1
    )(x, varied)
    value_change = sum((jnp.sum(slopes[i] * changes[i]) for i in changes), jnp.zeros((), x.dtype))

    if grad is jax.grad and _has_second_derivatives(jax.grad(reduced), x, varied):
        free_change = _by_autodiff(jax.grad(reduced), x, varied, changes, free)
    else:
        both = grad(reduced, argnums=(0, 1))
        free_change = _by_differences(lambda z: both(z, varied), x, changes, free, lower, upper)
    x_change = jax.jvp(lambda z, varied: placed(z, varied)[0], (x, varied), (free_change, changes))[1]
    return x_change, value_change


def _works(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jax.eval_shape(function, *arguments)
    except _NO_RULE:
        return False
    return True


def _has_second_derivatives(gradient: Callable[..., Array], x: Array, varied: Varied) -> bool:
    """In both modes. A function with a reverse rule of its own, such as diffrax's default, often has neither."""

    def along(length: Array, x: Array, varied: Varied) -> Array:
        return gradient(*jax.tree.map(lambda leaf: leaf + length.astype(leaf.dtype), (x, varied)))

    return all(_works(mode(along), x[0], x, varied) for mode in (jax.jacfwd, jax.jacrev))


def _active(
    function: Function, grad: Any, parameters: Any, lower: Array, upper: Array, x: Array
) -> tuple[Array, Array]:
    """The coordinates that a bound holds. Differential evolution approaches a bound without reaching it.

    Each is put on the bound towards which it slopes. If the bound holds it, at least half of that slope is left there,
    whereas around a free minimum the slope turns. A far bound may have a like slope of its own, but the slope at x does
    not account for the change of value on the way there. No distance is compared with the width of the box.
    """
    value, slope = function(x, parameters), grad(function)(x, parameters)
    bound = jnp.where(slope > 0, lower, upper)

    def is_held(i: Array) -> Array:
        moved = x.at[i].set(jnp.where(jnp.isfinite(bound[i]), bound[i], x[i]))
        left, fall = grad(function)(moved, parameters)[i] / slope[i], value - function(moved, parameters)
        # Where the slope grows towards the bound, as a root's does, the fall exceeds what the slope at x promises.
        promise = jnp.abs(slope[i] * (x[i] - bound[i]))
        is_accounted = (left < 2) | (
            jnp.abs(fall) <= 100 * promise + 8 * jnp.finfo(x.dtype).eps * jnp.abs(value)
        )
        return jnp.isfinite(bound[i]) & (left > 0.5) & is_accounted

    held = lax.map(is_held, jnp.arange(len(x)))
    at_lower = jnp.where(x == lower, ~(slope < 0), held & (slope > 0))
    at_upper = jnp.where(x == upper, ~(slope > 0), held & (slope < 0))
    return at_lower, at_upper & ~at_lower


def _by_autodiff(
    gradient: Callable[..., Array], x: Array, varied: Varied, changes: Varied, free: Array
) -> Array:
    """The change of the free coordinates that keeps their gradient zero."""
    drift = jax.jvp(lambda varied: gradient(x, varied), (varied,), (changes,))[1]
    if len(x) <= LARGEST_DENSE_HESSIAN:
        return _solve(jax.jacfwd(gradient)(x, varied), free, -drift)

    def times_hessian(vector: Array) -> Array:
        return jnp.where(free, jax.jvp(lambda z: gradient(z, varied), (x,), (vector,))[1], vector)

    def solve(matrix: Callable[[Array], Array], right_side: Array) -> Array:
        from jax.scipy.sparse.linalg import cg

        return cg(matrix, right_side, tol=float(jnp.finfo(x.dtype).eps) ** 0.75)[0]

    return lax.custom_linear_solve(times_hessian, jnp.where(free, -drift, 0), solve, symmetric=True)


def _by_differences(
    gradients: Callable[[Array], tuple[Array, Varied]],
    x: Array,
    changes: Varied,
    free: Array,
    lower: Array,
    upper: Array,
) -> Array:
    """The same from central differences of the gradients, in x and in the parameters, along each coordinate."""
    width, eps = upper - lower, float(jnp.finfo(x.dtype).eps)
    longest = eps ** (1 / 3) * jnp.minimum(
        jnp.maximum(jnp.abs(x), 0.01 * jnp.where(jnp.isfinite(width), width, 1)), width
    )

    def slopes(x: Array, i: Array, step: Array) -> tuple[Array, Varied]:
        ends = lax.stop_gradient(jnp.clip(x[i] + jnp.stack([-step, step]), lower[i], upper[i]))
        pairs = lax.map(lambda end: gradients(x.at[i].set(end)), ends)
        return jax.tree.map(
            lambda pair: jnp.where(free[i], (pair[1] - pair[0]) / (ends[1] - ends[0]), 0), pairs
        )

    def slopes_along(i: Array) -> tuple[Array, Varied]:
        """A generous box or a distant origin overstates the scale, so the step shrinks until the curvature stays."""
        steps = jnp.maximum(
            longest[i] * _SHRINKING ** jnp.arange(_TRIALS, dtype=x.dtype),
            jnp.minimum(100 * eps * jnp.abs(x[i]), longest[i]),
        )
        found = lax.map(functools.partial(slopes, x, i), lax.stop_gradient(steps))
        curvatures = found[0][:, i]
        changes = jnp.nan_to_num(jnp.abs(curvatures[:-1] / curvatures[1:] - 1), nan=jnp.inf)
        changes = jnp.where(steps[1:] < steps[:-1], changes, jnp.inf)
        chosen = jnp.where((changes < 1e-4).any(), jnp.argmax(changes < 1e-4), jnp.argmin(changes))
        return jax.tree.map(lambda trials: trials[chosen], found)

    hessian, mixed = lax.map(slopes_along, jnp.arange(len(x)))
    drift = sum(
        (jnp.tensordot(mixed[i], changes[i], changes[i].ndim, precision="highest") for i in changes),
        jnp.zeros_like(x),
    )
    return _solve((hessian + hessian.T) / 2, free, -drift.astype(x.dtype))


def _solve(hessian: Array, free: Array, right_side: Array) -> Array:
    hessian = jnp.where(free[None] & free[:, None], hessian, 0)
    # A coordinate that is held, or that the objective ignores, has a row of zeros and stays where it is.
    idle = (hessian == 0).all(axis=1)
    hessian += jnp.diag(idle).astype(hessian.dtype)
    # With a unit diagonal, the choice of pivots does not depend on the coordinates' units.
    sizes = jnp.sqrt(jnp.abs(lax.stop_gradient(jnp.diag(hessian))))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return (
        jnp.linalg.solve(hessian / sizes[None] / sizes[:, None], jnp.where(idle, 0, right_side) / sizes)
        / sizes
    )
