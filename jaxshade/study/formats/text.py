"""Text and numbers as people and spreadsheets save them."""

import dataclasses
import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path

from jaxshade.study.precision import shows_precision
from jaxshade.suites.data import as_text

#: Reading takes about five times a file's size in memory.
MOST_BYTES = 1 << 30

#: No text has these control characters.
BINARY = re.compile("[\0-\x08]")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_FRACTION = re.compile(r"\d[.,]\d*[1-9]|\d[eE][-+]")
_OTHER_MARK = {".": ",", ",": "."}

logger = logging.getLogger("jaxshade.study")


def read_text(path: Path) -> str:
    """A file's text with plain newlines."""
    data = bytearray()
    with path.open("rb") as file:
        # A pipe has no size, so it is counted as it comes.
        while (size := max(path.stat().st_size, len(data))) <= MOST_BYTES and (more := file.read(1 << 24)):
            data += more
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} is larger than {MOST_BYTES >> 30} GiB, the most that is read from one file. Split it, or leave "
            "out the checkpoints."
        )
    if (found := as_text(bytes(data))) is None or BINARY.search(text := str(found).rstrip("\x1a\0")):
        raise ValueError(
            f"{path} is a workbook, other binary data, or text in an encoding that it does not name. Save it as CSV "
            "in UTF-8."
        )
    if found.encoding == "cp1252":
        logger.warning("%s is read as Windows-1252. If its names look wrong, save it as UTF-8.", path)
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def refuse_if_cut(path: Path, text: str, earlier: Sequence[str], last: str) -> None:
    """If the text ends in `last`, and that is shorter than the numbers before it can explain."""
    lengths = [len(number.lstrip("-")) for number in earlier if _FRACTION.search(number)]
    # A few numbers tell only if they have one long format.
    are_telling = len(lengths) >= 10 or (len(lengths) > 1 and min(lengths) == max(lengths) > 7)
    is_short = are_telling and last and last not in earlier and len(last.lstrip("-")) < min(lengths)
    if is_short and text.endswith(last):
        raise ValueError(
            f"{path} may be cut off: it ends in the short number {last!r}. If it is whole, end it with a line break."
        )


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def read_name(text: str) -> str:
    """A name from a table's cell. This undoes `protect`."""
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "").strip()
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip().lstrip("'")
    return _SPACED.sub("", text.replace("\u200b", "").replace("−", "-").replace("–", "-"))


@dataclasses.dataclass(frozen=True)
class Numbers:
    """Reads one file's numbers. `mark` is its decimal mark, or None where nothing in it tells."""

    mark: str | None

    @classmethod
    def detect(cls, texts: Iterable[str], default: str | None) -> "Numbers":
        """Take the decimal mark from the first number that can be read in only one way."""
        for text in texts:
            tidy = _tidy(text)
            last = max(tidy.rfind("."), tidy.rfind(","))
            if last < 0:
                continue
            mark = tidy[last]
            if not _GROUPED[mark].fullmatch(tidy):
                return cls(mark)
            if tidy.count(mark) > 1:
                return cls(_OTHER_MARK[mark])
        return cls(default)

    def plain(self, text: str) -> str:
        tidy = _tidy(text)
        if self.mark is None:
            if "." in tidy or "," in tidy:
                raise ValueError(
                    f"{text!r} may have a decimal mark or a thousands separator, and no other number tells which. "
                    "Save the numbers in scientific notation"
                )
            return tidy
        whole, mark, rest = tidy.partition(self.mark)
        other = _OTHER_MARK[self.mark]
        if _GROUPED[other].fullmatch(whole):
            whole = whole.replace(other, "")
        if other in whole + rest:
            raise ValueError(
                f"{text!r} does not fit this file's decimal mark, {self.mark!r}. Use one mark throughout"
            )
        return whole + ("." if mark else "") + rest

    def read(self, text: str, what: str) -> float:
        if self.mark == ".":
            try:
                return float(text)
            except ValueError:
                pass
        plain = self.plain(text)
        try:
            return float(plain)
        except ValueError:
            raise ValueError(f"expected a number for {what}, got {text!r}") from None

    def count(self, text: str, what: str) -> int:
        """A whole number, written as 3000000, 3,000,000, 3.00E+06 or 30.0."""
        tidy = _tidy(text)
        if any(pattern.fullmatch(tidy) for mark, pattern in _GROUPED.items() if mark != self.mark):
            tidy = re.sub("[.,]", "", tidy)
        try:
            number = float(tidy.replace(",", "."))
        except ValueError:
            number = -1.0
        if number < 0 or not number.is_integer():
            raise ValueError(f"expected a whole number for {what}, got {text!r}")
        return int(number)

    def rounding(self, text: str) -> float:
        """Half a unit in the last digit of a number that `read` accepts. A printed zero is exact."""
        number = Decimal(self.plain(text)) if 0 < abs(self.read(text, "the mean")) < math.inf else Decimal(0)
        exponent = number.as_tuple().exponent
        return float(Decimal("0.5").scaleb(exponent)) if number and isinstance(exponent, int) else 0.0

    def shown(self, texts: Iterable[str]) -> set[str]:
        """Some of these numbers, which `read` accepts, from which their precision can be told."""
        telling = filter(shows_precision, map(self.plain, dict.fromkeys(texts)))
        # A few long numbers show that nothing was rounded. Short ones must be seen at several magnitudes.
        first = list(itertools.islice(telling, 16))
        return {*first, *itertools.islice(telling, 0 if all(len(text) > 16 for text in first) else 240)}
