"""Writing exports and reports over earlier ones, and over nothing else.

Each is known by its own layout, since the files of earlier releases bear no mark.
"""

import contextlib
import csv
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxshade.files import atomic_write
from jaxshade.study.formats.sheet import RUN_COLUMNS
from jaxshade.study.results import SUMMARY_COLUMNS

PAGE, LATEX, MARKDOWN = "index.html", "tables.tex", "tables.md"
_PAGE = re.compile(r'<!doctype html><html lang="en">.*</h1><nav><a href="#section-1">.*</html>\n', re.DOTALL)
_LATEX = re.compile(
    r"\\documentclass\{article\}\n(\\usepackage.*\n){3}\\begin\{document\}\n"
    r"(\\input\{tables/[a-z0-9-]+\}(\\clearpage)?\n)+\\end\{document\}\n"
)


def _text(path: Path) -> str:
    return path.read_bytes().decode(errors="replace") if path.is_file() else ""


def is_csv_export(path: Path) -> bool:
    headers = {",".join(names) + "\n": len(names) for names in (RUN_COLUMNS, RUN_COLUMNS + SUMMARY_COLUMNS)}
    with path.open(encoding="utf-8", errors="replace", newline="") as file, contextlib.suppress(csv.Error):
        width = headers.get(file.readline(1000))
        return width is not None and all(len(row) == width and row[3].isdigit() for row in csv.reader(file))
    return False


def is_competition_export(path: Path) -> bool:
    """Entrants' programs print a fixed number of digits, where a study's export has the shortest exact form."""
    *lines, rest = re.sub("(?m)^# (algorithm|runs): .*\n", "", _text(path)).split("\n")
    numbers = [number for line in lines for number in line.split(" ")]
    with contextlib.suppress(ValueError):
        return not rest and all(number == repr(float(number)) for number in numbers)
    return False


def report_files(folder: Path) -> set[Path]:
    """Those of an earlier report in `folder`. Its page lists the figures, and its LaTeX document the tables."""
    names = []
    if _PAGE.fullmatch(page := _text(folder / PAGE)):
        names += [PAGE, *re.findall(r' title="(figures/[a-z0-9-]+\.pdf)"', page)]
    if _LATEX.fullmatch(latex := _text(folder / LATEX)):
        stems = re.findall(r"\\input\{(.*?)\}", latex)
        names += [LATEX, *(stem + suffix for stem in stems for suffix in (".csv", ".tex"))]
    if names and _text(folder / MARKDOWN).startswith("## "):
        names.append(MARKDOWN)
    return {folder / name for name in names}


def is_table_or_figure(path: Path) -> bool:
    """Whether it looks like a report's. Unless it is told otherwise, Matplotlib dates a PDF."""
    if path.suffix == ".pdf":
        return "Matplotlib" in (text := _text(path)) and "/CreationDate" not in text
    return r"\resizebox{\ifdim\width>\linewidth\linewidth" in _text(path.with_suffix(".tex"))


def check_replaceable(files: Mapping[Path, bytes], is_ours: Callable[[Path], bool]) -> None:
    """Nothing is lost where a file is ours, is empty, or has the new content already."""
    for path, content in files.items():
        if blocking := [parent for parent in path.parents if parent.exists() and not parent.is_dir()]:
            raise ValueError(f"{blocking[0]} is a file, but must be a folder to hold {path.name}.")
        if not os.path.lexists(path):
            continue
        size = path.stat().st_size if path.is_file() else None
        is_the_same = size == len(content) and path.read_bytes() == content
        if size is None or not (size == 0 or is_the_same or is_ours(path)):
            raise ValueError(
                f"{path} exists, and is not part of an earlier export or report. Move it, or write somewhere else."
            )


def write_files(files: Mapping[Path, bytes]) -> None:
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(content)
