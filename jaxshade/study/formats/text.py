"""Text and numbers as people and spreadsheets save them."""

import codecs
import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path

from jaxshade.study.precision import shows_precision

#: Reading takes about five times a file's size in memory.
MOST_BYTES = 1 << 30

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_FRACTION = re.compile(r"\d[.,]\d*[1-9]|\d[eE][-+]")
_OTHER_MARK = {".": ",", ",": "."}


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
    return decoded(path, data)


def decoded(path: Path, data: bytes | bytearray) -> str:
    """A legacy code page cannot be told from another, so it is an error."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive. Unpack it, or save it as CSV.")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:64].count(0) > 8:
        encoding = "utf-16-be" if data[:64:2].count(0) > data[1:64:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the byte {data[error.start]:#x} is not {encoding.upper()}. Save the file as UTF-8."
        ) from None
    return text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def refuse_if_cut(path: Path, text: str, earlier: Sequence[str], last: str) -> None:
    """If the text ends in `last`, and that is shorter than the numbers before it can explain."""
    lengths = [len(number.lstrip("-")) for number in earlier if _FRACTION.search(number)]
    # A few numbers tell only if they have one long format.
    are_telling = len(lengths) >= 10 or (len(lengths) > 1 and min(lengths) == max(lengths) > 7)
    if (
        are_telling
        and last
        and text.endswith(last)
        and last not in earlier
        and len(last.lstrip("-")) < min(lengths)
    ):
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


class Shown:
    """Some distinct numbers of one source, from which its precision can be told."""

    # A few long numbers show that nothing was rounded. Short ones must be seen at several magnitudes.
    _MOST, _MOST_IF_LONG, _LONG = 256, 16, 17

    def __init__(self, numbers: Numbers) -> None:
        self._numbers = numbers
        self.texts: set[str] = set()
        self._last = ""

    def add(self, text: str) -> None:
        """A number that `Numbers.read` accepts."""
        most = self._MOST if len(text) < self._LONG else self._MOST_IF_LONG
        if len(self.texts) < most and text != self._last:
            self._last = text
            if shows_precision(plain := self._numbers.plain(text)):
                self.texts.add(plain)

    def update(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.add(text)
