"""Each competition's rules: its functions, dimensions, runs, budget and checkpoints."""

import dataclasses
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
            exists in all others from 2 on too.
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
    _has_every_dim: bool = dataclasses.field(default=False, repr=False)

    @property
    def functions(self) -> tuple[int, ...]:
        return tuple(sorted(number for members in self.classes.values() for number in members))

    def dims_of(self, function: int) -> tuple[int, ...]:
        """The dimensions in which a function exists. Where it has its own, the first is the default."""
        if not _is_integer(function):
            raise TypeError(f"The function must be given by its number, an integer, but got {function!r}.")
        if function not in self.functions:
            raise ValueError(f"{self.name} has functions 1 to {len(self.functions)}, but got {function}.")
        return self.dims or self._own_dims[function]

    def resolve_dim(self, function: int, dim: int | None) -> int:
        """`dim`, checked, or the function's own dimension if it is None."""
        dims = self.dims_of(function)
        if dim is None and not self.dims:
            return dims[0]
        if self._has_every_dim:
            if dim is None or not _is_integer(dim) or dim < 2:
                raise ValueError(f"{self.name} F{function} needs a dim of at least 2, but got dim={dim!r}.")
        elif not _is_integer(dim) or dim not in dims:
            choices = " or ".join(map(str, dims))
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


def _cec2022_checkpoints(dim: int) -> list[int]:
    budget = {10: 200_000, 20: 1_000_000}[dim]
    return [math.floor(budget / dim ** (3 - k / 5)) for k in range(16)]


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
_LSGO_CLASSES = {"separable": 3, "partly separable": 11, "overlapping": 14, "non-separable": 15}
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
        Suite("cec2017", _DIMS, 51, 1e-8, _usual_classes(3, 10, 20, 30), _cec2014_checkpoints, excluded=(2,)),
        Suite("cec2022", (10, 20), 30, 1e-8, _usual_classes(1, 5, 8, 12), _cec2022_checkpoints),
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
