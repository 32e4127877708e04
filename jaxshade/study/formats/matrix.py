"""A table of errors as entrants save it: milestones by runs or the reverse, perhaps with labels on either side."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy  # loads scipy.io on first use

from jaxshade.study.formats.text import Numbers, refuse_if_cut
from jaxshade.study.precision import Precision

_NUMBER = re.compile(r"[-+−.,]*\d|[-+]?(inf|infinity|nan)$", re.IGNORECASE)
# Stands for the missing or worded fields where the labels of the rows meet those of the columns.
_CORNER, _MOST_LABELS = -np.finfo(float).max, 2


@dataclasses.dataclass(frozen=True)
class Runs:
    """A column of `values` for each run.

    Attributes:
        labels: the columns that are no runs.
        numbers: those of the runs, where a header gives them.
        rises: the share of steps from one row to the next at which an error rises.
    """

    values: np.ndarray
    labels: np.ndarray
    numbers: tuple[int, ...] | None
    rises: float


def matlab_text(path: Path) -> str:
    """The matrix in a MAT-file, as a text file would have it. The competitions call it Min_EV."""
    try:
        held = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    except Exception as error:  # SciPy raises many kinds
        raise ValueError(
            f"{path} is damaged, or of MATLAB's version 7.3 ({error}). Save it with -v7."
        ) from None
    arrays = {name: np.asarray(value) for name, value in held.items()}
    names = [name for name, a in arrays.items() if a.dtype.kind in "fiu" and a.ndim == 2 and a.size > 1]
    if "Min_EV" not in names and (len(names) != 1 or "Min_EV" in held):
        raise ValueError(f"{path} must hold one matrix, or one that is called Min_EV, but has {list(held)}.")
    rows = held["Min_EV" if "Min_EV" in names else names[0]].tolist()
    return "".join(" ".join(map(repr, row)) + "\n" for row in rows)


def _split(line: str) -> list[str]:
    fields = re.split(r"[\s;]+", line.strip(" \t;,"))
    # Commas separate values where nothing else does, or where a space follows them.
    if len(fields) == 1 and (line.count(",") > 1 or "." in line):
        fields = fields[0].split(",")
    return [stripped for field in fields if (stripped := field.strip('",'))]


def _is_heading(fields: list[str]) -> bool:
    return sum(bool(_NUMBER.match(field)) for field in fields) <= len(fields) / 2


def _lines(text: str) -> list[tuple[int, list[str]]]:
    """The number and fields of each line from the first that holds numbers."""
    lines = ((number, _split(line)) for number, line in enumerate(text.split("\n"), 1))
    filled = (line for line in lines if line[1] and not line[1][0].startswith("#"))
    return list(itertools.dropwhile(lambda line: _is_heading(line[1]), filled))


def holds_numbers(text: str) -> bool:
    return bool(_lines(text))


def _with_corner(lines: list[tuple[int, list[str]]]) -> tuple[list[tuple[int, list[str]]], int]:
    """Without the words that label rows, and how many fields the first line lacks if it is a header."""
    (number, first), *rest = lines
    if rest and not any(_NUMBER.match(fields[0]) for _, fields in rest):
        rest = [(number, fields[1:]) for number, fields in rest]
    if len(rest) < 2 or len(rest[0][1]) != len(rest[1][1]):
        return lines, 0
    numbers = list(itertools.dropwhile(lambda field: not _NUMBER.match(field), first))
    missing = len(rest[0][1]) - len(numbers)
    return ([(number, numbers), *rest], missing) if 0 <= missing <= _MOST_LABELS else (lines, 0)


def read_matrix(path: Path, text: str) -> tuple[np.ndarray, Precision]:
    if not (lines := _lines(text)):
        raise ValueError(f"{path} holds no numbers.")
    lines, missing = _with_corner(lines)
    numbers = Numbers.detect((field for _, fields in lines for field in fields), None)
    rows: list[list[float]] = []
    for number, fields in lines:
        try:
            if rows and len(fields) != len(rows[0]):
                raise ValueError(f"{len(fields)} values, but the first row has {len(rows[0])}")
            corner = [] if rows else [_CORNER] * missing
            rows.append(corner + [numbers.read(field, "an error") for field in fields])
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}.") from None
    # The last row or the last column may hold counts, which are short.
    if not all(row[-1].is_integer() for row in rows[:-1]):
        refuse_if_cut(path, text, lines[-1][1][-51:-1], lines[-1][1][-1])
    # Labels stand at the left, and the final errors at the bottom or the right.
    shown = numbers.shown(field for _, fields in lines[::-1] for field in fields[len(fields) // 3 :][::-1])
    return np.array(rows), Precision.of(shown)


def _readings(matrix: np.ndarray, error_rows: Callable[[int], int | None]) -> Iterator[Runs]:
    """Each way to read it with a run in each column."""
    for has_header in (True, False):
        body = matrix[has_header:]
        if (rows := error_rows(len(body))) is None:
            continue
        # A best error never rises, so a column that always does is a label.
        is_label = np.all(body[1:rows] > body[: rows - 1], axis=0)
        header, values = matrix[0, ~is_label], body[:, ~is_label]
        if not values.size or np.any(values == _CORNER):
            continue
        if has_header and not _counts_up(header):
            continue
        # Those that begin at 0 are an index, as pandas writes one.
        numbers = tuple(map(int, header)) if has_header and header[0] > 1 else None
        rises = float(np.mean(values[1:rows] > values[: rows - 1]))
        yield Runs(values, body[:rows, is_label], numbers, rises)


def _counts_up(row: np.ndarray) -> bool:
    return len(row) > 1 and 0 <= row[0] < 1e9 and np.array_equal(row, int(row[0]) + np.arange(len(row)))


def runs_in(matrix: np.ndarray, error_rows: Callable[[int], int | None]) -> Runs | None:
    """The likeliest reading. `error_rows` says how many of so many rows are errors, or that no file has so many."""
    readings = [*_readings(matrix, error_rows), *_readings(matrix.T, error_rows)]
    return min(readings, key=lambda reading: reading.rises, default=None)
