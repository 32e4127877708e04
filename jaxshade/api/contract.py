"""What every algorithm must keep to, as checks that users can run on their own."""

import dataclasses
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.algorithms.registry import resolve
from jaxshade.api.minimize import minimize
from jaxshade.api.solver import solver
from jaxshade.core.algorithm import Algorithm
from jaxshade.core.bounds import as_box
from jaxshade.evolution import rehearsal
from jaxshade.evolution.recipe import Recipe
from jaxshade.evolution.search import Evolution, EvolutionState
from jaxshade.ops.rows import row_numbers
from jaxshade.parts.population import Population
from jaxshade.pytree import float64_on

# One coordinate is pinned, and the others differ in scale by 18 orders.
_BOUNDS = np.array([(-5, 5), (2, 2), (0, 1e-9), (-3e9, 1e9)])
_CENTRE, _SCALE = np.array([1, 2, 4e-10, -1e9]), np.array([1, 1, 1e-10, 1e9])
_BUDGET, _SIZE, _GENERATIONS = 1009, 16, 60


def _holed_sphere(x: Array, height: Any = 1.0) -> Array:
    """Flat if the height is 0."""
    value = jnp.sum(((x - _CENTRE.astype(x.dtype)) / _SCALE.astype(x.dtype)) ** 2)
    return jnp.where(x[0] < -3, jnp.inf, jnp.where(x[0] < -1, jnp.nan, height * value))


def _expect(holds: Any, failure: str) -> None:
    if not np.all(holds):
        raise AssertionError(failure)


def _check_runs(algorithm: Algorithm) -> None:
    with float64_on():
        result = minimize(_holed_sphere, _BOUNDS, algorithm, max_evals=_BUDGET, runs=3, history=[4, _BUDGET])
        first, last = np.asarray(result.history.fun if result.history else ()).T
        _expect(np.asarray(result.nfev) <= _BUDGET, f"{algorithm.name} spends more than its budget.")
        _expect(last < first, f"{algorithm.name} finds nothing better than its first points on a sphere.")
        values = np.asarray(jax.vmap(_holed_sphere)(result.x))
        _expect(
            np.isclose(result.fun, values), f"{algorithm.name} gives a value that is not that of its point."
        )


def _check_steps(algorithm: Algorithm) -> None:
    """In float32, under `jit` and `vmap`."""
    bounds = _BOUNDS.astype(np.float32)
    steps = solver(algorithm, bounds, max_evals=_BUDGET)

    def generation(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        points, live, asked = steps.ask(state)
        return steps.tell(asked, jax.vmap(_holed_sphere)(points)), (points, live)

    def run(seed: Array) -> tuple[Array, Array]:
        return jax.lax.scan(generation, steps.init(seed), length=_GENERATIONS)[1]

    points, live = map(np.asarray, jax.jit(jax.vmap(run))(jnp.array([0, 0, 1])))
    _expect(points.dtype == np.float32, f"{algorithm.name} makes {points.dtype} points in a float32 box.")
    _expect(
        (points[live] >= bounds[:, 0]) & (points[live] <= bounds[:, 1]), f"{algorithm.name} leaves the box."
    )
    _expect(not np.array_equal(points[0], points[2]), f"{algorithm.name} does the same for every seed.")


def _check_parts(recipe: Recipe) -> None:
    """Each generation is made twice, the second time with other points and values in the rows that are not live."""
    evolution = Evolution(Population(_SIZE), recipe.parts, recipe.selection, (), _SIZE, capacity=_SIZE)

    def run(box: Any, height: Array) -> Any:
        task, first = rehearsal.begun(evolution, box, _SIZE * _GENERATIONS // 2)

        def step(state: EvolutionState) -> tuple[EvolutionState, tuple[Array, Any]]:
            proposal = evolution.ask(task, state)
            values = jax.vmap(_holed_sphere, (0, None))(proposal.points, height)
            after = rehearsal.told(evolution, task, state, proposal, values)
            trials = (
                jnp.where(row_numbers(_SIZE)[:, None] < proposal.count, proposal.points, 0) / box.unit[None]
            )
            return after, (trials, after.parts)

        def twice(state: EvolutionState, _: None) -> tuple[EvolutionState, Any]:
            def disturbed(rows: Array) -> Array:
                return jnp.where(
                    row_numbers(_SIZE) < state.clock.size, rows.T, jnp.nan_to_num(rows.T) / 2 + 1
                ).T

            both = jax.tree.map(lambda rows: jnp.stack([rows, disturbed(rows)]), state.population)
            after, seen = jax.vmap(
                lambda population: step(dataclasses.replace(state, population=population))
            )(both)
            return jax.tree.map(lambda pair: pair[0], after), (seen, state.clock.trials > 0)

        return jax.lax.scan(twice, first, length=_GENERATIONS)[1]

    with float64_on():
        rehearsal.revision_of(evolution, as_box(_BOUNDS))  # it names the mistakes that a trace can show
        seen, is_running = jax.jit(jax.vmap(run, (None, 0)))(as_box(_BOUNDS), jnp.array([1.0, 0.0]))
        trials, states = jax.tree.map(lambda array: np.asarray(array)[np.asarray(is_running)], seen)
    names = [f"The state of {type(part).__name__}" for part in recipe.parts]
    for name, found in zip([*names, "A trial"], [*states, trials], strict=True):
        for pairs in jax.tree.leaves(found):
            _expect(
                ~np.isnan(pairs[:, 0]),
                f"{name} becomes NaN. A generation may have no success, a value may be NaN or infinite, and a "
                "coordinate's width may be 0.",
            )
    for name, found in zip(["A trial", *names], [trials, *states], strict=True):
        for pairs in jax.tree.leaves(found):
            _expect(
                np.isclose(pairs[:, 0], pairs[:, 1], rtol=1e-9, atol=0),
                f"{name} depends on members that the population has lost. Mask rows with generation.live, and draw "
                "them below generation.size.",
            )


def check_contract(algorithm: str | Algorithm) -> None:
    """Test an algorithm as the built-in ones are tested, and raise an `AssertionError` that says what is wrong.

    The algorithm must improve on a sphere within its budget and its box; work in both precisions, under `jit` and
    `vmap`; and survive the pickling that sends it to a cluster. A recipe's parts must stay free of NaN despite NaN
    and infinite values, a flat objective and a fixed variable, and must ignore the rows that are not live. The check
    compiles three programs, which takes some seconds.

    Example:
        >>> import jaxshade as js
        >>> js.check_contract(js.de("best1bin"))
    """
    algorithm = resolve(algorithm)
    if isinstance(algorithm, Recipe):
        _check_parts(algorithm)
    _check_runs(algorithm)
    _check_steps(algorithm)
    try:
        cloudpickle.dumps(algorithm)
    except Exception as error:
        raise AssertionError(f"{algorithm.name} cannot be sent to a cluster: {error}") from error
