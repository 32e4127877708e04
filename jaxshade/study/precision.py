"""How finely numbers were printed, so that no test takes their rounding for a result."""

import dataclasses
import math
import re
from collections.abc import Collection
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

# Runs in one local optimum differ in their last bits, so no more digits than these ever count.
TIE_DIGITS = 10
#: So many distinct numbers show their format: it is unlikely that all of them end in a zero by chance.
ENOUGH_NUMBERS = 5
# Shorter numbers are round by nature, and longer ones are whole doubles.
_FEWEST_DIGITS, _FEWEST_DECIMALS, _ALL_DIGITS = 3, 2, 15
_WHOLE = re.compile(r"[-+]?\d+(\.0?)?")


@dataclasses.dataclass(frozen=True)
class Precision:
    """Significant digits, and for a format such as %.4f the decimals."""

    digits: int = TIE_DIGITS
    decimals: int | None = None

    @classmethod
    def of(cls, texts: Collection[str]) -> "Precision":
        """That of distinct numbers from one source, each of which `shows_precision`."""
        numbers = [Decimal(text) for text in texts]
        shortest = [Decimal(repr(float(number))).normalize() for number in numbers]
        if len(numbers) >= ENOUGH_NUMBERS and max(map(_digits, shortest)) < max(map(_digits, numbers)):
            numbers = shortest  # they were printed again with more digits, or padded with zeros
        digits = list(map(_digits, numbers))
        if not digits or max(digits) >= _ALL_DIGITS:
            return cls()
        decimals = [count - number.adjusted() - 1 for count, number in zip(digits, numbers, strict=True)]
        lead = decimals.count(max(decimals)) - digits.count(max(digits))
        if max(decimals) >= _FEWEST_DECIMALS and (lead > 0 or (lead == 0 and max(digits) < _FEWEST_DIGITS)):
            return cls(decimals=max(decimals))
        return cls(min(max(*digits, _FEWEST_DIGITS), TIE_DIGITS))

    def __and__(self, other: "Precision") -> "Precision":
        """What both have."""
        decimals = [each.decimals for each in (self, other) if each.decimals is not None]
        return Precision(min(self.digits, other.digits), min(decimals, default=None))

    def round(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        return np.array([float(self._printed(value)) for value in values.flat]).reshape(values.shape)

    def text(self, value: float) -> str:
        """A number that reads back with the same bits, and shows this precision if it has no more."""
        if self == Precision() or float(printed := self._printed(value)) != value:
            return repr(value)
        return printed

    def _printed(self, value: float) -> str:
        if self.decimals is not None and abs(value) < 10.0 ** (self.digits - self.decimals):
            return f"{value:.{self.decimals}f}"
        return f"{value:.{self.digits - 1}e}"


def _digits(number: Decimal) -> int:
    return len(number.as_tuple().digits)


def shows_precision(text: str) -> bool:
    """Whole numbers do not, since they may be exact."""
    return not _WHOLE.fullmatch(text) and 0 < abs(float(text)) < math.inf
