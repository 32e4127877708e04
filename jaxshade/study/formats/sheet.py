"""The header and the rows of a CSV file of results."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from jaxshade.study.formats.text import read_name
from jaxshade.study.results import SUMMARY_COLUMNS, Key

RUN_COLUMNS = (*Key._fields, "run", "evaluations", "error")
_KNOWN_COLUMNS = {*RUN_COLUMNS, *SUMMARY_COLUMNS}
# Each is taken only if the file has no column of the usual name.
_OTHER_NAMES = {
    "algorithm": "algo alg algorithmname method optimizer optimiser",
    "function": "func fun functionid funcid fid problem",
    "dim": "dimension dimensions dims d",
    "run": "runid runnumber trial",
    "evaluations": "evals fes checkpoint nfev nfe nfes fe fevals functionevaluations",
    "error": "err finalerror",
    "runs": "nruns numruns numberofruns",
    "mean": "average avg meanerror",
    "std": "sd stddev stdev standarddeviation",
    "best": "min minimum",
    "worst": "max maximum",
}
#: A spreadsheet that separates by commas writes decimal points; one that uses semicolons may write either.
DEFAULT_MARK = {",": ".", ";": None, "\t": None, "|": None}
_LINES_BEFORE_HEADER = 50


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A CSV file whose header has been found. `columns` are our names for its `headings`, or empty."""

    path: Path
    lines: list[str]
    header_line: int
    delimiter: str
    columns: list[str]
    headings: list[str]

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """The line number and the filled fields of each row that holds data."""
        body = itertools.islice(self.lines, self.header_line, None)
        reader = csv.reader(body, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for fields in reader:
                line = self.header_line + reader.line_num
                if len(fields) > len(self.columns) and any(map(str.strip, fields[len(self.columns) :])):
                    raise ValueError(
                        f"{self.path}, line {line}: {len(fields)} fields under a header of {len(self.columns)}. "
                        f"Put quotes around a value that holds {self.delimiter!r}."
                    )
                named = zip(self.columns, fields, strict=False)
                row = {name: field for name, field in named if name and field.strip()}
                is_comment = row and fields[0].startswith("#") and not "".join(fields[1:]).strip()
                if row and not is_comment and not self._is_header(row):
                    yield line, row
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {self.header_line + reader.line_num}: {error}.") from None

    def _is_header(self, row: dict[str, str]) -> bool:
        names = ("algorithm", "function")
        return all(row.get(name, "").strip().casefold() == self.heading(name).casefold() for name in names)

    def heading(self, column: str) -> str:
        return self.headings[self.columns.index(column)] if column in self.columns else ""

    def without(self, column: str) -> "Sheet":
        return dataclasses.replace(self, columns=["" if name == column else name for name in self.columns])

    @property
    def ignored(self) -> list[str]:
        return [text for text, name in zip(self.headings, self.columns, strict=True) if text and not name]


def _columns(headings: list[str]) -> list[str]:
    names = [re.sub(r"[\s._-]", "", heading.casefold()) for heading in headings]
    for usual, others in _OTHER_NAMES.items():
        if usual not in names and (found := [name for name in others.split() if name in names]):
            names = [usual if name == found[0] else name for name in names]
    return [name if name in _KNOWN_COLUMNS else "" for name in names]


def find_sheet(path: Path, text: str) -> Sheet | None:
    lines = io.StringIO(text).readlines()
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER], 1):
        for delimiter in DEFAULT_MARK:
            fields = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
            headings = list(map(read_name, fields))
            columns = _columns(headings)
            if not {"algorithm", "function"} <= set(columns):
                continue
            if not {"error", "mean"} & set(columns):
                raise ValueError(f"{path}, line {number}: the header has neither 'error' nor 'mean'.")
            if repeated := [name for name in sorted(_KNOWN_COLUMNS) if columns.count(name) > 1]:
                raise ValueError(f"{path}, line {number}: the column {repeated[0]!r} appears twice.")
            return Sheet(path, lines, number, delimiter, columns, headings)
    return None
