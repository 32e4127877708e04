"""An algorithm's settings as text that can be stored and compared. A user's function is known by its values."""

import dataclasses
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.algorithms.registry import resolve
from jaxshade.checks import warn
from jaxshade.core.algorithm import Algorithm
from jaxshade.core.bounds import Box, as_box
from jaxshade.core.settings import configurables_in
from jaxshade.evolution.binding import is_users_function
from jaxshade.evolution.recipe import Recipe
from jaxshade.evolution.rehearsal import behaviour_of
from jaxshade.fingerprint import digest
from jaxshade.methods.projected_optax import Optimizer, ProjectedOptax
from jaxshade.parts.wiring import is_users
from jaxshade.pytree import as_constant, float64_on
from jaxshade.storage.identity import version1
from jaxshade.storage.identity.contents import digests
from jaxshade.tracing.trace import Call

# Off the round numbers, at which schedules take their steps and rounding would decide.
_TIMES = (np.arange(10_000) + 0.5**0.5) / 10_000
_INITIAL_SIZES = (20, 100, 540)
_DIMENSIONS = range(1, 1001)
_OPTIMIZER_STEPS = 2000
_BEHAVIOUR, _UNKNOWN = "what its parts do", "unknown"
_BY_CODE = "an optimizer with the digest"


def describe_settings(recipe: Any) -> dict[str, str]:
    """All that tells one recipe from another. Some parts have no setting, so parts are named too."""
    described: dict[str, str] = {}
    for name, value in sorted(recipe.settings().items()):
        within = [
            item for item in (value if isinstance(value, tuple) else [value]) if isinstance(item, Algorithm)
        ]
        for index, algorithm in enumerate(within):
            described |= {
                f"{name}[{index}].{key}": text for key, text in describe_settings(algorithm).items()
            }
        if not within:
            described[name] = _describe(name, value)
    if isinstance(recipe, Recipe) and is_users((*recipe.parts, recipe.selection)):
        described[_BEHAVIOUR] = _describe_behaviour(recipe)
    return described | {"parts": ", ".join(map(_part_name, getattr(recipe, "parts", ())))}


def _describe_behaviour(recipe: Recipe) -> str:
    try:
        return "trials with the weighted sums {:.6f} and {:.6f}".format(
            *behaviour_of(recipe.parts, recipe.selection)
        )
    except Exception:  # they may be written for one problem only; if they are wrong, the search will say so
        return _UNKNOWN


def _behave_alike(was: str | None, now: str | None) -> bool:
    """Machines differ in their rounding. Files from before this was stored say nothing."""
    sums = [list(map(float, re.findall(r"-?\d+\.\d+", text or ""))) for text in (was, now)]
    return was is None or (all(sums) and np.allclose(sums[0], sums[1], rtol=0, atol=1e-5))


def setting_differences(
    stored: Mapping[str, str],
    recipe: Any,
    now: Mapping[str, str],
    from_another_python: str | None = None,
    allow_changes: bool = False,
) -> dict[str, tuple[str | None, str | None]]:
    """By name, what a stored setting was and what it is, where they differ. `now` describes the recipe.

    A setting that did not exist then must be at its default. `from_another_python` names the file, if it is of
    the first format and may have been made by another Python, whose bytecode cannot be compared.
    """
    values = recipe.settings()
    differences: dict[str, tuple[str | None, str | None]] = {}
    for name in sorted(stored.keys() | now.keys()):
        was, text = stored.get(name), now.get(name)
        if name.endswith(_BEHAVIOUR) and _UNKNOWN in (was, text):
            if not allow_changes:
                differences[name] = (
                    was,
                    "not known either, since they fail at D = 5; pass allow_changes=True to go on",
                )
            continue
        # Release 0.2.0 knew such an optimizer by its bytecode.
        if was is not None and was.startswith(_BY_CODE) and (text or "").startswith("an optimizer"):
            continue
        if was == text or (was is None and (name == "parts" or text in {*_defaults(recipe, name)})):
            continue
        if name.endswith(_BEHAVIOUR) and _behave_alike(was, text):
            continue
        if was is not None and name in values and is_users_function(values[name]):
            if was == version1.describe(values[name]):
                continue
            if from_another_python and version1.may_be(was, values[name]):
                source = from_another_python
                warn(
                    f"jaxshade cannot tell whether {name} is as it was in {source}, which another Python made."
                )
                continue
        differences[name] = was, text
    return differences


def describe_optimizer(optimizer: Any, box: Box) -> str:
    """By the moves that it makes for a fixed series of gradients."""
    with float64_on():
        wide = jax.tree.map(lambda side: np.asarray(side, float), box)
        return _summary([_moves(ProjectedOptax.of(optimizer, wide))])


def _describe_optimizer_alone(optimizer: Any) -> str:
    """Without a problem. One that works only on a certain pytree is known by the numbers that it holds."""
    try:
        return describe_optimizer(optimizer, as_box([(0, 1)] * 2))
    except (TypeError, ValueError, KeyError, AttributeError):
        return f"an optimizer with the numbers {digest(repr(digests({'': list(_held_by(optimizer))})))}"


def _held_by(value: Any, depth: int = 20) -> Iterator[Any]:
    for leaf in jax.tree.leaves(value):
        cells = getattr(leaf, "__closure__", None) if depth else None
        yield from _held_by([cell.cell_contents for cell in cells], depth - 1) if cells else [leaf]


@jax.jit
def _moves(method: ProjectedOptax) -> jax.Array:
    x = jnp.ones_like(method.box.lower)

    def step(state: Any, count: jax.Array) -> tuple[Any, jax.Array]:
        gradient = (1.5 + jnp.sin(count + jnp.arange(len(x), dtype=x.dtype))) * 10 ** jnp.cos(count / 50)
        move, state = method.update(x, 1 / (1 + count), gradient, state)
        return state, jnp.sum(move)

    return jax.lax.scan(step, method.init(x), jnp.arange(_OPTIMIZER_STEPS, dtype=x.dtype))[1]


def _describe(name: str, value: Any) -> str:
    """Stored files hold this text, so a change to it needs a migration."""
    value = as_constant(value)
    if isinstance(value, Optimizer):
        return _describe_optimizer_alone(value)
    if is_users_function(value):
        return _summary(_values(name, value))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, tuple):
        return f"({', '.join(_describe(name, item) for item in value)})"
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        fields = sorted(f"{field}={_describe(name, getattr(value, field))}" for field in names)
        return f"{type(value).__name__}({', '.join(fields)})"
    return getattr(value, "__name__", None) or repr(value)


def _values(name: str, function: Callable[..., Any]) -> list[Any]:
    def over_time(*args: int) -> Any:
        with float64_on():
            return Call(function, args, (_TIMES,), jax.vmap).trace(name).traced(_TIMES)

    def where_defined(evaluate: Callable[[int], Any], argument: int) -> Any:
        try:
            return np.asarray(evaluate(argument), float)
        except Exception:  # it may be written for a few sizes only
            return np.nan

    if name == "population_size":
        return [where_defined(function, dim) for dim in _DIMENSIONS]
    if name == "population_schedule":
        return [where_defined(over_time, initial) for initial in _INITIAL_SIZES]
    return [where_defined(lambda _: over_time(), 0)]


def _summary(arrays: list[Any]) -> str:
    """Two weighted means, to fewer digits than rounding can reach."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = np.nan_to_num(values, nan=-1, posinf=-2, neginf=-3)
    weights = np.random.RandomState(0).uniform(size=(2, len(values)))
    first, second = weights @ values / weights.sum(axis=1)
    return f"a function with the weighted means {first:.10g} and {second:.10g}"


def _part_name(part: Any) -> str:
    if type(part).__module__.startswith("jaxshade."):
        return type(part).__name__
    return f"{type(part).__name__}#{digest(repr(digests({'part': jax.tree.map(as_constant, part)})))}"


def _defaults(recipe: Any, name: str) -> Iterator[str]:
    """The setting's default in its part, and in the published recipe of this name."""
    name = name.rpartition(".")[2]  # without its place in a chain or a restart
    for part in configurables_in(recipe):
        for field in dataclasses.fields(part):  # type: ignore[arg-type]
            if field.name == name and field.default is not dataclasses.MISSING:
                yield _describe(name, field.default)
    try:
        yield _describe(name, resolve(recipe.name).settings()[name])
    except (KeyError, TypeError, ValueError):
        return
