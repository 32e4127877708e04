"""Each competition's rules: its functions, dimensions, runs, budget and checkpoints."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping

from jaxshade.names import bare


@dataclasses.dataclass(frozen=True, eq=False)
class Suite:
    """The protocol of a competition.

    Attributes:
        name: As `load` takes it.
        dims: The competition's dimensions. Empty where each function has its own: see `dims_of`. BBOB
            exists in all others from 2 on too, and the suites since 2024 in all of CEC2017's.
        runs: The number of runs of each function.
        zero_below: Errors below this count as 0. None where there is no such cut-off.
        classes: The function numbers of each class, such as "unimodal".
        excluded: Functions that comparisons leave out.
    """

    name: str
    dims: tuple[int, ...]
    runs: int
    zero_below: float | None
    classes: Mapping[str, tuple[int, ...]]
    _checkpoints: Callable[[int], Iterable[int]] = dataclasses.field(repr=False)
    excluded: tuple[int, ...] = ()
    _own_dims: Mapping[int, tuple[int, ...]] = dataclasses.field(default_factory=dict, repr=False)
    _other_dims: tuple[int, ...] = dataclasses.field(default=(), repr=False)
    _has_every_dim: bool = dataclasses.field(default=False, repr=False)

    @property
    def functions(self) -> tuple[int, ...]:
        return tuple(sorted(number for members in self.classes.values() for number in members))

    def dims_of(self, function: int) -> tuple[int, ...]:
        """The dimensions in which a function exists. Where it has its own, the first is the default."""
        if not _is_integer(function):
            raise TypeError(f"The function must be given by its number, an integer, but got {function!r}.")
        if function not in self.functions:
            without = "" if 2 in self.functions else " without the withdrawn F2"
            raise ValueError(
                f"{self.name} has functions 1 to {self.functions[-1]}{without}, but got {function}."
            )
        return self._own_dims.get(function, self.dims)

    def resolve_dim(self, function: int, dim: int | None) -> int:
        """`dim`, checked, or the function's own dimension if it is None."""
        dims = self.dims_of(function)
        if dim is None and not self.dims:
            return dims[0]
        if self._has_every_dim:
            if dim is None or not _is_integer(dim) or dim < 2:
                raise ValueError(f"{self.name} F{function} needs a dim of at least 2, but got dim={dim!r}.")
        elif not _is_integer(dim) or dim not in dims + self._other_dims:
            choices = " or ".join(map(str, dims + self._other_dims))
            raise ValueError(f"{self.name} F{function} needs dim={choices}, but got dim={dim!r}.")
        return int(dim)

    def checkpoints(self, dim: int) -> tuple[int, ...]:
        """The evaluation counts at which the best error so far is recorded. The last is the budget."""
        if self.dims:
            self.resolve_dim(1, dim)
        return tuple(self._checkpoints(dim))

    def budget(self, dim: int) -> int:
        """The evaluations of one run."""
        return self.checkpoints(dim)[-1]


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _classes(last: Mapping[str, int]) -> dict[str, tuple[int, ...]]:
    """Consecutive classes, from the last function of each."""
    starts = [0, *last.values()]
    return {name: tuple(range(starts[i] + 1, starts[i + 1] + 1)) for i, name in enumerate(last)}


def _usual_classes(*last: int) -> dict[str, tuple[int, ...]]:
    return _classes(dict(zip(("unimodal", "multimodal", "hybrid", "composition"), last, strict=True)))


def _cec2014_checkpoints(dim: int) -> list[int]:
    return [count * dim for count in (100, 200, 300, 500, *range(1000, 10_001, 1000))]


def _cec2015_checkpoints(dim: int) -> list[int]:
    return [count * dim for count in (1, 10, 100, 200, 300, 400, 500, *range(1000, 10_001, 1000))]


def _by_powers_of_dim(budgets: Mapping[int, int], dim: int) -> list[int]:
    return [math.floor(budgets[dim] / dim ** (3 - k / 5)) for k in range(16)]


_cec2020_checkpoints = functools.partial(_by_powers_of_dim, {5: 50_000, 10: 10**6, 15: 3 * 10**6, 20: 10**7})
_cec2022_checkpoints = functools.partial(_by_powers_of_dim, {10: 200_000, 20: 10**6})


def _cec2024_checkpoints(dim: int) -> range:
    return range(10 * dim, 10_000 * dim + 1, 10 * dim)


def _bbob_checkpoints(dim: int) -> list[int]:
    """BBOB prescribes no budget. These go up to CEC's in even steps of its logarithm."""
    return [*(count * 10**power * dim for power in range(4) for count in (1, 2, 5)), 10_000 * dim]


def _lsgo_checkpoints(dim: int) -> list[int]:
    """The competition's three milestones and the others that Molina, LaTorre and Herrera (2018) record."""
    return [120_000, *range(300_000, 3_000_001, 300_000)]


def _cec2011_checkpoints(dim: int) -> list[int]:
    return [50_000, 100_000, 150_000]


_CEC2011_DIMS = [6, 30, 1, 1, 30, 30, 20, 7, 126, 12, 120, 240, 6, 13, 15, 40, 140, 96, 96, 96, 26, 22]
_DIMS = (10, 30, 50, 100)
#: These competitions run the functions of CEC2017, by a protocol of their own.
SINCE_2024 = ("cec2024", "cec2025", "cec2026")
#: The function on which a competition measures an algorithm's own cost.
TIMED_FUNCTION = {
    "cec2014": 18,
    "cec2015": 1,
    "cec2015release1": 1,
    "cec2017": 18,
    "cec2020": 1,
    "cec2022": 1,
}
_LSGO_CLASSES = {"separable": 3, "partly separable": 11, "overlapping": 14, "non-separable": 15}
_CEC2017_CLASSES = _usual_classes(3, 10, 20, 30)
_WITHOUT_F2 = _CEC2017_CLASSES | {"unimodal": (1, 3)}
_BBOB_CLASSES = {
    "separable": 5,
    "moderate": 9,
    "ill-conditioned": 14,
    "multimodal": 19,
    "weakly structured": 24,
}

SUITES = {
    suite.name: suite
    for suite in (
        Suite(
            "cec2011",
            dims=(),
            runs=51,  # As in Piotrowski (2018).
            zero_below=None,
            classes=_classes({"real-world": 22}),
            _checkpoints=_cec2011_checkpoints,
            _own_dims={function: (dim,) for function, dim in enumerate(_CEC2011_DIMS, start=1)}
            | {12: (240, 216)},
        ),
        Suite(
            "cec2013lsgo",
            dims=(),
            runs=25,
            zero_below=None,
            classes=_classes(_LSGO_CLASSES),
            _checkpoints=_lsgo_checkpoints,
            _own_dims={function: (905 if function in (13, 14) else 1000,) for function in range(1, 16)},
        ),
        Suite("cec2014", _DIMS, 51, 1e-8, _usual_classes(3, 16, 22, 30), _cec2014_checkpoints),
        Suite("cec2015", _DIMS, 51, 1e-8, _usual_classes(2, 5, 8, 15), _cec2015_checkpoints),
        Suite("cec2015release1", _DIMS, 51, 1e-8, _usual_classes(2, 5, 8, 15), _cec2015_checkpoints),
        # The organizers withdrew F2, whose values depended on the compiler.
        Suite("cec2017", _DIMS, 51, 1e-8, _CEC2017_CLASSES, _cec2014_checkpoints, excluded=(2,)),
        Suite(
            "cec2020",
            (5, 10, 15, 20),
            30,
            1e-8,
            _usual_classes(1, 4, 7, 10),
            _cec2020_checkpoints,
            # At D = 5 the program's F7 divides 0 by 0 at every point.
            _own_dims={7: (10, 15, 20)},
        ),
        Suite("cec2022", (10, 20), 30, 1e-8, _usual_classes(1, 5, 8, 12), _cec2022_checkpoints),
        *(
            Suite(name, (30,), 25, 1e-8, _WITHOUT_F2, _cec2024_checkpoints, _other_dims=(10, 50, 100))
            for name in SINCE_2024
        ),
        Suite(
            "bbob",
            (2, 3, 5, 10, 20, 40),
            15,
            1e-8,
            _classes(_BBOB_CLASSES),
            _bbob_checkpoints,
            _has_every_dim=True,
        ),
    )
}


def get(name: str) -> Suite:
    """The protocol of a suite. Case, hyphens and underscores in its name are ignored."""
    if not isinstance(name, str):
        raise TypeError(f"A suite is given by its name, such as 'cec2017', but got {name!r}.")
    try:
        return SUITES[bare(name)]
    except KeyError:
        raise ValueError(f"There is no suite {name!r}. The suites are {', '.join(SUITES)}.") from None


def problems_of(
    suite: Suite, functions: Iterable[int] | None, dims: Iterable[int] | None
) -> list[tuple[int, int]]:
    """The (function, dimension) pairs that are asked for; by default, all of the competition's."""
    functions = list(dict.fromkeys(suite.functions if functions is None else functions))
    dims = list(dict.fromkeys(suite.dims if dims is None else dims))
    if suite.dims:
        asked = [(function, dim) for dim in dims for function in functions]
        # A function that lacks one of the suite's dimensions is an error only if nothing else is asked for.
        kept = [(f, dim) for f, dim in asked if dim in suite.dims_of(f) or dim not in suite.dims]
        return [(int(function), suite.resolve_dim(function, dim)) for function, dim in kept or asked]
    # Each function has its own dimension, and `dims` can only choose among its layouts.
    pairs = []
    for function in functions:
        layouts = suite.dims_of(function)
        chosen = [dim for dim in layouts if dim in dims] or [layouts[0]]
        pairs += [(int(function), dim) for dim in chosen]
    if unused := [dim for dim in dims if dim not in {size for _, size in pairs}]:
        raise ValueError(
            f"Each function of {suite.name} has its own dimension, and none of these has {unused[0]}."
        )
    return pairs
