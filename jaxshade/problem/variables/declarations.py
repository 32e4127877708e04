"""What a user can say of a variable. It is checked when the bounds are read, so that an error can name it."""

import dataclasses
from collections.abc import Iterable

from jax.typing import ArrayLike

Numbers = ArrayLike | list[float] | tuple[float, ...]
Shape = int | tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real variable, or an array of them. Each number may be an array, and may be traced.

    Without a bound, half of the first points lie within 2.7 scales of the start, and nine tenths within 250. The
    search reaches 1e123 scales (1e15 in float32), so a host objective should return `inf` where it would overflow.

    Attributes:
        low, high: The bounds. Either may be left out.
        log: Whether to search its logarithm, so that every decade gets the same attention.
        start: A first guess, around which a variable without a bound is searched. By default it comes from `x0`.
        scale: How far from the start to look at first; with `log`, in decades. By default the distance to its only
            bound, or else the magnitude of the start, or 1; with `log`, one decade.
        shape: The shape of the array. By default it is the shape of the other arguments.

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
        low, high: The least and the greatest value, which are both included.
        shape: The shape of the array. By default it is the shape of the bounds.
    """

    low: Numbers
    high: Numbers
    _: dataclasses.KW_ONLY
    shape: Shape | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """A categorical or discrete variable, or an array of them. The objective gets the chosen option itself.

    Unordered options have no meaningful differences, so differential evolution copies them between individuals, and
    now and then draws them anew. Other searches, such as CMA-ES, treat the option's index as an integer.

    Attributes:
        options: Any objects for a host objective. For a JAX objective, numbers or pytrees of them with one structure.
        ordered: Whether neighbours in the list are alike, as are the sizes in a catalogue.
        shape: The shape of the array.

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
