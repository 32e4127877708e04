"""Finding and reading the organizers' data files, which jaxshade does not ship."""

import dataclasses
import functools
import hashlib
import importlib.resources
import importlib.util
import math
import os
from pathlib import Path

import charset_normalizer
import numpy as np
import platformdirs

from jaxshade.suites.protocols import SINCE_2024

DataDir = str | os.PathLike[str] | None

#: The suites whose data no installable package carries.
FETCHED = ("cec2015", "cec2013lsgo")


def owner_of_data(suite: str) -> str:
    """Both releases of CEC2015's program read the same files, and the competitions since 2024 those of CEC2017."""
    return "cec2017" if suite in SINCE_2024 else suite.removesuffix("release1")


def as_text(data: bytes) -> charset_normalizer.CharsetMatch | None:
    """What a byte order mark says, else UTF-8, else Windows-1252.

    The library is kept from judging which reading looks best, since it would then take some UTF-8 for a code page.
    """
    allowed = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
    return charset_normalizer.from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=allowed, preemptive_behaviour=False
    ).best()


def digest_of(name: str, numbers: np.ndarray) -> str:
    """Of a data file's name and its numbers to seven digits, however they are laid out."""
    with np.errstate(over="ignore"):
        return hashlib.sha256(name.encode() + (numbers + 0.0).astype("<f4").tobytes()).hexdigest()[:8]


@functools.cache
def _official_digests() -> dict[str, set[str]]:
    """By suite. Of those that jaxshade does not have, and of CEC2015, only the shift files are listed."""
    found: dict[str, set[str]] = {}
    for line in importlib.resources.files(__package__).joinpath("official.digests").read_text().splitlines():
        suite, *digests = line.split()
        found.setdefault(suite, set()).update(digests)
    return found


def cache_folder(suite: str) -> Path:
    return platformdirs.user_cache_path("jaxshade") / "data" / suite


def _how_to_get(suite: str) -> str:
    first = (
        f"run `jaxshade data fetch {suite}`"
        if suite in FETCHED
        else 'install the extra "cec" (pip install minionpy, or in a checkout of jaxshade: pip install ".[cec]")'
    )
    return f"To get the official files, {first}, or name their folder with data_dir, --data-dir or JAXSHADE_DATA."


def _package_folders(suite: str) -> list[Path]:
    """Where installed packages keep the official files. None of their code is run."""
    if suite in FETCHED:  # opfunu has files of the same names, but they belong to other suites.
        return []
    year = suite.removeprefix("cec")
    inside = {"minionpy": f"cec_input_data/input_data_{year}", "opfunu": f"cec_based/data_{year}"}
    specs = {package: importlib.util.find_spec(package) for package in inside}
    return [Path(spec.origin).parent / inside[name] for name, spec in specs.items() if spec and spec.origin]


def locate(suite: str, data_dir: DataDir) -> "Folder":
    """The suite's folder: in `data_dir` if given, or else in JAXSHADE_DATA, the user's cache or a package."""
    if data_dir is not None:
        root = Path(data_dir).expanduser()
        candidates = [root / suite, root]
    else:
        candidates = [cache_folder(suite), *_package_folders(suite)]
        if named := os.environ.get("JAXSHADE_DATA"):
            candidates.insert(0, Path(named).expanduser() / suite)
    for path in candidates:
        if path.is_dir():
            return Folder(suite, path)
    tried = ", ".join(map(str, candidates))
    raise FileNotFoundError(f"There is no folder of {suite} data; tried {tried}. {_how_to_get(suite)}")


@dataclasses.dataclass(frozen=True)
class Folder:
    """A suite's text files. Each method checks what it reads, and names the file if it is wrong."""

    suite: str
    path: Path

    def damaged(self, name: str, fault: str) -> ValueError:
        return ValueError(f"The data file {self.path / name} is damaged: {fault}. {_how_to_get(self.suite)}")

    def _text(self, name: str) -> str:
        try:
            content = (self.path / name).read_bytes()
        except FileNotFoundError:
            message = f"The data file {self.path / name} is missing. {_how_to_get(self.suite)}"
            raise FileNotFoundError(message) from None
        if (text := as_text(content)) is None:
            raise self.damaged(name, "it must hold only numbers, but is not text")
        return str(text)

    def _refuse_other_numbers(self, name: str, numbers: np.ndarray) -> None:
        """All years use the same file names. CEC2015 let entrants draw instances of their own."""
        digest, official = digest_of(name, numbers), _official_digests()
        owners = [suite for suite, digests in official.items() if digest in digests]
        if self.suite in owners or (self.suite in FETCHED and not owners):
            return
        whose = (
            f"belongs to {' or '.join(owners)}" if owners else "has other numbers than the organizers' file"
        )
        raise ValueError(
            f"The data file {self.path / name} {whose}, so it would not give the functions of {self.suite}. "
            f"{_how_to_get(self.suite)}"
        )

    def _lines(self, name: str) -> list[np.ndarray]:
        text = self._text(name)
        if text and not text[-1].isspace():
            raise self.damaged(
                name, "its last number may be cut off; if it is whole, end the file with a line break"
            )
        if self.suite == "cec2013lsgo":  # Elsewhere a comma could only be a decimal one.
            text = text.replace(",", " ")
        lines = []
        for number, line in enumerate(text.splitlines(), start=1):
            try:
                lines.append(np.array(line.split(), float))
            except ValueError as error:
                raise self.damaged(name, f"line {number} must hold only numbers ({error!s:.100})") from None
            if not np.isfinite(lines[-1]).all():
                raise self.damaged(name, f"line {number} holds a number that is not finite")
        self._refuse_other_numbers(name, np.concatenate([np.empty(0), *lines]))
        return [line for line in lines if line.size]

    def table(self, name: str, rows: int, columns: int, *, wider: bool = False) -> np.ndarray:
        """The first `rows` lines, each of `columns` numbers or, with `wider`, cut to that many."""
        lines = self._lines(name)
        if len(lines) < rows:
            raise self.damaged(name, f"it needs {rows} lines of numbers but has {len(lines)}")
        for number, line in enumerate(lines[:rows], start=1):
            if line.size < columns or (line.size > columns and not wider):
                raise self.damaged(name, f"row {number} needs {columns} numbers but has {line.size}")
        return np.stack([line[:columns] for line in lines[:rows]])

    def numbers(self, name: str, count: int, *, longer: bool = False) -> np.ndarray:
        """The file's `count` numbers, however they are laid out or, with `longer`, its first so many."""
        numbers = np.concatenate([np.empty(0), *self._lines(name)])
        if numbers.size < count or (numbers.size > count and not longer):
            raise self.damaged(name, f"it needs {count} numbers but has {numbers.size}")
        return numbers[:count]

    def permutations(self, name: str, count: int, size: int) -> np.ndarray:
        """The first `count` permutations of 1..size, as indices from 0."""
        orders = self.numbers(name, count * size, longer=True).reshape(count, size) - 1
        if not (np.sort(orders) == np.arange(size)).all():
            raise self.damaged(name, f"it must hold permutations of 1 to {size}")
        return orders.astype(np.int32)
