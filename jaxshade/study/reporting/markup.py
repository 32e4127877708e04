"""A table, and its forms as plain text, Markdown, LaTeX, HTML and CSV."""

import dataclasses
import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxshade.study.formats.csv_files import csv_bytes


class Formatted(NamedTuple):
    """A value as it is shown. CSV gets `value`, or the text where there is none."""

    text: str
    value: float | None = None
    bold: bool = False


Value = Formatted | str | int | float | None

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "≈": r"$\approx$",
    "≤": r"$\le$",
    "−": "$-$",
    "±": r"$\pm$",
    "–": "--",
    "∞": r"$\infty$",
}
# In a table with more columns than this, what follows a number goes on a line below it.
_NARROW, _DETAIL = 6, re.compile(r"(?<=[\df]) (?=±|\$\\pm|\(\d+/\d+\)$)")
_LONG_WORD = re.compile(r"[^\s-]{12}")
_GREEK = re.compile("GREEK SMALL LETTER ((?!OMICRON)[A-Z]+)")


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    name = unicodedata.name(character, "")
    is_in_latin_font = ord(character) < 0x17F and name.startswith("LATIN") and character not in "ĦħĸĿŀŉŦŧ"
    if character.isascii() or is_in_latin_font:
        return character
    if greek := _GREEK.fullmatch(name):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    # pdfLaTeX would stop at a character that its fonts lack.
    return f"(U+{ord(character):04X})"


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _latex_text(text: str) -> str:
    return "".join(map(_latex_character, _one_line(text)))


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", html.escape(_one_line(text), quote=False))


def scientific(value: float, decimals: int) -> str:
    return f"{value:.{decimals}e}" if value else "0"


def _formatted(value: Value) -> Formatted:
    if isinstance(value, Formatted):
        return value
    if isinstance(value, float):
        return Formatted(scientific(value, 4), value)
    if isinstance(value, int):
        return Formatted(f"{value:,}", value)
    return Formatted(value or "")


@dataclasses.dataclass(frozen=True)
class Table:
    """`name` is the stem of its files. The first `text_columns` are aligned left, the rest right."""

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Value]]
    notes: Sequence[str] = ()
    text_columns: int = 1

    def with_notes(self, notes: Sequence[str]) -> "Table":
        return dataclasses.replace(self, notes=[*self.notes, *notes])

    def _entries(self) -> list[list[Formatted]]:
        return [[_formatted(value) for value in row] for row in self.rows]

    def _texts(self, escape: Callable[[str], str], bold: str = "{}") -> list[list[str]]:
        """The header and the rows as escaped text. `bold` is the template for a bold value."""

        def text(entry: Formatted) -> str:
            return bold.format(escape(entry.text)) if entry.bold else escape(entry.text)

        return [list(map(escape, self.header)), *(list(map(text, row)) for row in self._entries())]

    def _stacking(self, escape: Callable[[str], str], form: str) -> Callable[[str], str]:
        def stacked(text: str) -> str:
            lines = _DETAIL.split(escape(text), maxsplit=1)
            return form.format(*lines) if len(lines) == 2 else lines[0]

        return stacked if len(self.header) > _NARROW else escape

    def _by_alignment(self, left: str, right: str) -> list[str]:
        return [left if column < self.text_columns else right for column in range(len(self.header))]

    def __str__(self) -> str:
        rows = self._texts(_one_line)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        forms = [f"{side}{width}" for side, width in zip(self._by_alignment("<", ">"), widths, strict=True)]
        lines = ["  ".join(map(format, row, forms)).rstrip() for row in rows]
        notes = [textwrap.fill(_one_line(note), 100) for note in self.notes]
        return "\n".join([_one_line(self.caption), *lines, *notes])

    def markdown(self) -> str:
        rows = self._texts(markdown_text, "**{}**")
        rows.insert(1, self._by_alignment("---", "---:"))
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def latex(self) -> str:
        """A float that needs booktabs and graphicx, and shrinks to the page's width."""
        escape = self._stacking(_latex_text, r"\shortstack[r]{{{}\\{{\scriptsize {}}}}}")
        head, *body = (" & ".join(row) + r" \\" for row in self._texts(escape, r"\textbf{{{}}}"))
        return "\n".join(
            [
                r"\begin{table}[htbp]\centering\small",
                rf"\caption{{{_latex_text(self.caption)}}}",
                r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                rf"\begin{{tabular}}{{{''.join(self._by_alignment('l', 'r'))}}}",
                *[r"\toprule", head, r"\midrule", *body, r"\bottomrule"],
                r"\end{tabular}}",
                *(rf"\par\smallskip{{\footnotesize {_latex_text(note)}\par}}" for note in self.notes),
                r"\end{table}",
                "",
            ]
        )

    def html(self) -> str:
        forms = self._by_alignment('<{0} class="text"><span>{1}</span></{0}>', "<{0}>{1}</{0}>")

        def row(tag: str, texts: list[str]) -> str:
            cells = (form.format(tag, text) for form, text in zip(forms, texts, strict=True))
            return f"<tr>{''.join(cells)}</tr>\n"

        header, *rows = self._texts(self._stacking(html.escape, "{}<small> {}</small>"), "<b>{}</b>")
        header = [f'<span class="long">{text}</span>' if _LONG_WORD.search(text) else text for text in header]
        head, body = row("th", header), "".join(row("td", texts) for texts in rows)
        notes = "".join(f'<p class="note">{html.escape(note)}</p>' for note in self.notes)
        return f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>{notes}'

    def csv(self) -> bytes:
        rows = [[e.text if e.value is None else e.value for e in row] for row in self._entries()]
        return csv_bytes([self.header, *rows])
