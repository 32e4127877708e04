"""Which reader a file needs."""

import io
from pathlib import Path

from jaxshade.study.formats.competition import Folder
from jaxshade.study.formats.csv_files import read_sheet
from jaxshade.study.formats.file_names import is_a_result_name
from jaxshade.study.formats.matrix import holds_numbers, matlab_text
from jaxshade.study.formats.sheet import RUN_COLUMNS, find_sheet
from jaxshade.study.formats.text import BINARY, read_text
from jaxshade.study.results import Cell

# These cannot be read, but their owner should hear of that.
_PACKED = (".xls", ".xlsx", ".ods", ".npy", ".npz", ".zip", ".rar", ".7z", ".gz", ".tgz", ".tar")


def _start(path: Path) -> str:
    """A pipe can be read only once, so it shows nothing."""
    with path.open("rb") if path.is_file() else io.BytesIO() as file:
        return file.read(1 << 14).decode("ascii", errors="ignore").replace("\0", "").replace("\r", "\n")


def may_hold_results(path: Path) -> bool:
    """Whether a folder's entry is worth reading, and so worth a warning if it cannot be read."""
    if path.suffix.lower() in (".csv", ".tsv", ".mat", *_PACKED) or is_a_result_name(path):
        return path.is_file() or not path.exists()
    # A README often lists the columns, which looks like a header.
    if path.stem.casefold() == "readme" or BINARY.search(text := _start(path)):
        return False
    return holds_numbers(text) or find_sheet(path, text) is not None


def read_file(path: Path, folder: Folder, suite: str | None) -> list[Cell]:
    """A table with a header, or else one of the competition files of `folder`."""
    if path.suffix.lower() in _PACKED:
        raise ValueError(f"{path} is a workbook, an archive or binary data. Unpack it, or save it as CSV.")
    try:
        # MATLAB also writes text under the suffix .mat.
        text = matlab_text(path) if _start(path).startswith(("MATLAB 5.0", "MATLAB 7.3")) else read_text(path)
        if sheet := find_sheet(path, text):
            del text
            return read_sheet(sheet, suite)
        if is_a_result_name(path):
            return [folder.read(path, text)]
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory. Split it, or leave out the checkpoints.") from None
    raise ValueError(
        f"{path} is of an unknown format: it has no header, is not named like jSO_5_30.txt, and is in no log's index. "
        f"A header has the columns {','.join(RUN_COLUMNS)}, or mean in place of run and error."
    )
