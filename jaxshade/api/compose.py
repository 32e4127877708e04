"""`chain` and `restart`: algorithms out of algorithms."""

from __future__ import annotations

from collections.abc import Collection

from jaxshade.algorithms.registry import resolve
from jaxshade.api.types import AlgorithmLike
from jaxshade.core.declarations import Scalar
from jaxshade.hybrids.chain import Chain, default_shares
from jaxshade.hybrids.restart import Restart


def chain(
    *algorithms: AlgorithmLike, shares: Collection[float] | None = None, name: str | None = None
) -> Chain:
    """Make an algorithm that runs several algorithms in turn, each starting from the best point so far.

    An algorithm ends when it has spent its share of the budget, when `tol` is met, or when it is a local search that
    cannot improve further. The next algorithm gets its own share and all that is left over, and its schedules run over
    that budget. Apart from the best point, its population is drawn from the whole box.

    Args:
        algorithms: Names, recipes, local searches, or other chains and restarts.
        shares: Fractions of the budget that add up to 1. By default a local search has 5%, and the others
            have equal parts of the rest.
        name: For results and studies. By default their names, joined by "+".

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> explore_then_refine = js.chain("lshade", js.local_search(), shares=(0.8, 0.2))
        >>> def ridges(x):
        ...     return jnp.sum(jnp.cumsum(x) ** 2)
        >>> result = js.minimize(ridges, [(-5, 9)] * 8, explore_then_refine, max_evals=1000)
        >>> bool(result.fun < 1e-8)
        True
    """
    if not algorithms:
        raise ValueError(
            "A chain needs at least one algorithm, as in chain(jaxshade.jso(), jaxshade.local_search())."
        )
    if type(algorithms[0]) in (list, tuple):
        raise TypeError(
            "chain takes its algorithms one by one. For a list of them, write chain(*algorithms)."
        )
    resolved = tuple(map(resolve, algorithms))
    if shares is not None and not hasattr(shares, "__len__"):
        raise TypeError(f"shares must have a number for each algorithm, but is {shares!r}.")
    name = name or "+".join(algorithm.name for algorithm in resolved)
    return Chain(name, resolved, default_shares(resolved) if shares is None else tuple(shares))


def restart(
    algorithm: AlgorithmLike,
    *,
    xtol: Scalar = Restart.xtol,
    patience: int = Restart.patience,
    name: str | None = None,
) -> Restart:
    """Make an algorithm that restarts `algorithm` whenever it has ended, until the budget is spent.

    A population ends when it has collapsed: its individuals lie within `xtol`, or their values are equal but for
    rounding, or none has improved for `patience` generations. It also ends when `tol` is met. The next population is
    drawn from the whole box, and its schedules run over the budget that is left. Only the first population gets `x0`.
    The result is the best point of them all.

    Args:
        algorithm: A name, a recipe, a local search or a chain.
        xtol: The population's range in every variable, as a fraction of the box's width.
        patience: Generations in a row in which no trial beats its parent, or iterations of a local search
            without an improvement.
        name: For results and studies. By default "restart-" and the algorithm's.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> small_and_often = js.restart(js.jso(population_size=12))
        >>> result = js.minimize(lambda x: jnp.sum(x**2 - 3 * jnp.cos(5 * x)), [(-5, 5)] * 2, small_and_often)
        >>> round(float(result.fun), 4)
        -6.0
    """
    resolved = resolve(algorithm)
    return Restart(name or f"restart-{resolved.name}", resolved, xtol, patience)
