"""The names of the competitions' files: `{algorithm}_{function}_{dim}.txt`, and what entrants have made of that."""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

_SUFFIXES = (".txt", ".dat", ".csv", ".tsv", ".mat")
_FUNCTION, _DIM = "(?:(?:fce|function|func|fun|f|s)#?)", "(?:(?:dim|d)#?)"
_ALGORITHM, _RUNS = "(?P<algorithm>.+)", r"(?:_runs?\d+|_\d+runs|_min_ev)?"
_F, _D = r"(?P<function>\d{1,4})", r"(?P<dim>\d{1,6})"


def _pattern(form: str) -> re.Pattern[str]:
    return re.compile(form + _RUNS, re.IGNORECASE | re.ASCII | re.DOTALL)


_BARE = _pattern(f"{_ALGORITHM}_{_F}_{_D}")
_MARKED = (
    _pattern(f"{_ALGORITHM}_{_FUNCTION}?{_F}_{_DIM}?{_D}d?"),
    _pattern(f"{_ALGORITHM}_{_DIM}?{_D}d?_{_FUNCTION}?{_F}"),
)
_GLUED = _pattern(rf"(?P<algorithm>.*\D)(?P<function>\d\d?)_{_DIM}?{_D}d?")
_WITHOUT_DIM = _pattern(f"{_ALGORITHM}_{_FUNCTION}?{_F}")

# A file's name has 255 bytes at most.
_LONGEST_STEM = 240
#: It is in a name that had to be cut.
CUT = "~"


class Name(NamedTuple):
    """`is_bare` says that nothing marks which number is which."""

    algorithm: str
    function: int
    dim: int
    is_bare: bool = False

    @property
    def swapped(self) -> "Name":
        return self._replace(function=self.dim, dim=self.function)


def read_file_name(path: Path, usual_dim: int | None = None) -> Name | None:
    """With a `usual_dim`, the name need not give one, so that the 26 of RDE26_10.txt is no function."""
    if path.suffix.lower() not in _SUFFIXES:
        return None
    for pattern in (_BARE, *_MARKED, _WITHOUT_DIM if usual_dim else _GLUED):
        if match := pattern.fullmatch(path.stem):
            dim = int(match.groupdict().get("dim") or usual_dim or 0)
            return Name(match["algorithm"], int(match["function"]), dim, pattern is _BARE)
    return None


def is_a_result_name(path: Path) -> bool:
    return bool(read_file_name(path) or read_file_name(path, usual_dim=1))


def file_stems(algorithms: list[str]) -> dict[str, str]:
    """Names in percent-encoding, distinct also on a file system that ignores case.

    Where that is too long, letters of other scripts stay as they are. Where that is still too long, it is cut.
    """
    folded = [name.casefold() for name in algorithms]
    stems = {}
    for name in algorithms:
        has_twin = folded.count(name.casefold()) > 1
        stem = _encoded(name, "a-z0-9_" if has_twin else "A-Za-z0-9_")
        if len(stem) > _LONGEST_STEM and not has_twin:
            stem = _encoded(name, r"\w")
        if len(stem.encode()) > _LONGEST_STEM:
            start = stem.encode()[: _LONGEST_STEM - 20].decode(errors="ignore")
            stem = f"{start}{CUT}{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        stems[name] = stem
    return stems


def _encoded(name: str, safe: str) -> str:
    unsafe = re.compile(f"^[.-]|[^{safe}.-]")
    return unsafe.sub(lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)
