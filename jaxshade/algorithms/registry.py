"""The names by which algorithms can be asked for."""

import ast
import functools
from collections.abc import Callable
from typing import Any

from jaxshade.algorithms import factories
from jaxshade.algorithms.pwi import pwi
from jaxshade.core.algorithm import Algorithm
from jaxshade.methods.algorithm import METHODS, local_search
from jaxshade.methods.projected_optax import Optimizer
from jaxshade.names import bare, suggestion
from jaxshade.parts.inertia import Inertia


def _local(method: Any, **settings: Any) -> Any:
    return local_search(method).replace(**settings)


FACTORIES: dict[str, Callable[..., Any]] = {
    name.replace("_", "-"): getattr(factories, name) for name in factories.__all__ if name != "pwi"
}
_LOCAL_FACTORIES = {method: functools.partial(_local, method) for method in METHODS}
# In a chain, the public functions of those names can only mean the same.
_LOCAL_FUNCTIONS = {("jaxshade.api.local_methods", name) for name in ("lbfgsb", "mts_ls1")}


def resolve(algorithm: str | Algorithm | Callable[..., Any]) -> Algorithm:
    """A recipe as it is, or the one named as in "jso", "L-SHADE-pwi" or "jso:memory_size=8:archive_rate=2"."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if (getattr(algorithm, "__module__", None), getattr(algorithm, "__name__", None)) in _LOCAL_FUNCTIONS:
        algorithm = algorithm.__name__  # type: ignore[union-attr]
    if not isinstance(algorithm, str):
        advice = " Call it to get its recipe." if callable(algorithm) else " An objective's data go in args=."
        if isinstance(algorithm, Optimizer):
            advice = " An optax optimizer goes in polish=, or in jaxshade.local_search."
        raise TypeError(
            'algorithm must be a name such as "jso" or a recipe such as jaxshade.jso(), but is '
            f"{algorithm!r:.100}.{advice}"
        )
    return _named(algorithm)


@functools.lru_cache(maxsize=64)
def _named(algorithm: str) -> Algorithm:
    name, *assignments = algorithm.split(":")
    settings = dict(map(_read_setting, assignments))
    known = {bare(each): factory for each, factory in (FACTORIES | _LOCAL_FACTORIES).items()}
    base = bare(name).removesuffix("pwi")
    if base not in known:
        raise ValueError(
            f"There is no algorithm {name!r}.{suggestion(base, FACTORIES)} "
            f"The names are {', '.join(FACTORIES)}; that of a DE variant may end in -pwi. "
            f"The local searches are {', '.join(METHODS)}."
        )
    if base == bare(name):
        return known[base](**settings)
    inertia = {key: settings.pop(key) for key in Inertia().settings() if key in settings}
    return pwi(known[base](**settings), **inertia)


def _read_setting(assignment: str) -> tuple[str, Any]:
    name, equals, text = (piece.strip() for piece in assignment.partition("="))
    if not (name and equals and text):
        raise ValueError(f"A setting is written name=value, as in jso:memory_size=8, but got {assignment!r}.")
    try:
        value = ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
    except (SyntaxError, ValueError):
        value = text
    return name.replace("-", "_"), value
