"""Text and numbers as people and spreadsheets save them."""

import codecs
import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path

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
_OTHER_MARK = {".": ",", ",": "."}


def read_text(path: Path) -> str:
    """A file's text with plain newlines. A legacy code page cannot be told from another, so it is an error."""
    data = path.read_bytes()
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

    def _plain(self, text: str) -> str:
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
        plain = self._plain(text)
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
        number = Decimal(self._plain(text))
        exponent = number.as_tuple().exponent
        return float(Decimal("0.5").scaleb(exponent)) if number and isinstance(exponent, int) else 0.0
