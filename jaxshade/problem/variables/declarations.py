"""What a user can say of a variable. It is checked when the bounds are read, so that an error can name it."""

import dataclasses
from collections.abc import Iterable

from jax.typing import ArrayLike

Numbers = ArrayLike | list[float] | tuple[float, ...]
Shape = int | tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real variable, or an array of them. Each number may be an array, and may be traced.

    Attributes:
        low, high: Its bounds. Either may be left out.
        log: Whether to search its logarithm, so that every decade gets the same attention.
        start: A first guess, around which a variable without a bound is searched. By default that of `x0`.
        scale: How far from the start to look at first; with `log`, in decades. By default the distance to its only
            bound, or else the magnitude of the start, or 1; with `log`, one decade.
        shape: That of the array. By default that of the numbers.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> space = {"rate": js.Real(1e-9, 1e3, log=True), "mass": js.Real(low=0, start=2.0)}
        >>> result = js.minimize(lambda p: jnp.log(p["rate"] / 3e-7) ** 2 + (p["mass"] - 4000) ** 2, space)
        >>> print(f"{result.x['rate']:.3g} {result.x['mass']:.6g}")
        3e-07 4000
    """

    low: Numbers | None = None
    high: Numbers | None = None
    _: dataclasses.KW_ONLY
    log: bool = False
    start: Numbers | None = None
    scale: Numbers | None = None
    shape: Shape | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """An integer variable, or an array of them. A host objective gets an `int`, and a JAX objective can index with it.

    Attributes:
        low, high: Its least and its greatest value, which are both included.
        shape: That of the array. By default that of the bounds.
    """

    low: Numbers
    high: Numbers
    _: dataclasses.KW_ONLY
    shape: Shape | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of some options, or an array of such choices. The objective gets the option itself.

    Attributes:
        options: Any objects for a host objective. For a JAX objective, numbers or pytrees of them with one structure.
        ordered: Whether neighbours in the list are alike, as are the sizes in a catalogue.
        shape: That of the array.

    Example:
        >>> import jaxshade as js
        >>> cost = {"oak": 3, "pine": 1, "teak": 8}
        >>> space = {"wood": js.Choice(["oak", "pine", "teak"]), "legs": js.Integer(3, 6)}
        >>> js.minimize(js.host(lambda p: cost[p["wood"]] * p["legs"]), space, max_evals=200).x
        {'legs': 3, 'wood': 'pine'}
    """

    options: Iterable[object]
    _: dataclasses.KW_ONLY
    ordered: bool = False
    shape: Shape = ()

    def __post_init__(self) -> None:
        # They are read more than once, and a generator would be empty the second time.
        if isinstance(self.options, Iterable) and iter(self.options) is self.options:
            object.__setattr__(self, "options", list(self.options))
