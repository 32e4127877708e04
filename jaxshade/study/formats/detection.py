"""Which reader a file needs."""

from pathlib import Path

from jaxshade.study.formats.competition import Folder
from jaxshade.study.formats.csv_files import read_sheet
from jaxshade.study.formats.file_names import is_a_result_name
from jaxshade.study.formats.matrix import holds_numbers
from jaxshade.study.formats.sheet import RUN_COLUMNS, find_sheet
from jaxshade.study.formats.text import decoded, read_text
from jaxshade.study.results import Cell

_TABLES = (".csv", ".tsv")
# These cannot be read, but their owner should hear of that.
_PACKED = (".xls", ".xlsx", ".ods", ".mat", ".npy", ".npz", ".zip", ".rar", ".7z", ".gz", ".tar")
_GLIMPSE = 1 << 14


def may_hold_results(path: Path) -> bool:
    """Whether a folder's entry is worth reading, and so worth a warning if it cannot be read."""
    if path.suffix.lower() in _TABLES + _PACKED or is_a_result_name(path):
        return path.is_file() or not path.exists()
    # A README often lists the columns, which looks like a header.
    if not path.is_file() or path.stem.casefold() == "readme":
        return False
    with path.open("rb") as file:
        start = file.read(_GLIMPSE)
    try:
        text = decoded(path, start)
    except ValueError:
        text = "" if b"\0" in start else start.decode("latin-1")
    return holds_numbers(text) or find_sheet(path, text) is not None


def read_file(path: Path, folder: Folder, suite: str | None) -> list[Cell]:
    """A table with a header, or else one of the competition files of `folder`."""
    if path.suffix.lower() in _PACKED:
        raise ValueError(f"{path} is a workbook, an archive or binary data. Unpack it, or save it as CSV.")
    try:
        text = read_text(path)
        if sheet := find_sheet(path, text):
            del text
            return read_sheet(sheet, suite)
        if is_a_result_name(path):
            return [folder.read(path, text)]
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory. Split it, or leave out the checkpoints.") from None
    raise ValueError(
        f"{path} has no header, and is not named like jSO_5_30.txt. Expected a line with the columns "
        f"{','.join(RUN_COLUMNS)}, or with mean in place of run and error."
    )
