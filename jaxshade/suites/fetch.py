"""Downloading the data that no package carries. Only `jaxshade data fetch` calls this."""

import dataclasses
import importlib.resources
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import pooch

from jaxshade.files import atomic_write
from jaxshade.suites.data import FETCHED, cache_folder, owner_of_data
from jaxshade.suites.protocols import get


@dataclasses.dataclass(frozen=True)
class Origin:
    """A folder of the organizers' repository at one commit, and the SHA-256 of the files wanted from it."""

    url: str
    checksums: dict[str, str]


def _checksums(name: str) -> dict[str, str]:
    lines = importlib.resources.files(__package__).joinpath(name).read_text().splitlines()
    return dict(line.split() for line in lines)


SOURCES = {
    "cec2015": Origin(
        "https://raw.githubusercontent.com/P-N-Suganthan/CEC2015-Learning-Based/"
        "244ce94f90a407fb928730d64734c3385670560c/",
        {"cec15-c-code.zip": "cc982e02b5804df0fe2cef3230680f29a2ae6338c904c61306212321ac8d62e1"},
    ),
    "cec2013lsgo": Origin(
        "https://raw.githubusercontent.com/dmolina/cec2013lsgo/"
        "12ad8573947156458902e5dcde3a73cb10f4f14a/cec2013lsgo/cdatafiles/",
        _checksums("cec2013lsgo.sha256"),
    ),
}


def _download(source: Origin, folder: Path) -> list[Path]:
    """Fetch each file that is not in `folder` with the right checksum. One that fails the check is not kept."""
    store = pooch.Pooch(folder, source.url, dict(source.checksums))
    paths = []
    for name in source.checksums:
        try:
            paths.append(Path(store.fetch(name, downloader=pooch.HTTPDownloader(timeout=60))))
        except (OSError, ValueError) as error:
            raise OSError(
                f"Could not fetch {source.url}{name}: {error}\nRun the command again to go on from this file, "
                "or get the files another way and name their folder with data_dir or JAXSHADE_DATA."
            ) from error
    return paths


def _data_files(download: Path) -> Iterator[tuple[str, bytes]]:
    if download.suffix != ".zip":
        yield download.name, download.read_bytes()
        return
    with zipfile.ZipFile(download) as archive:
        for member in archive.namelist():
            if PurePosixPath(member).match("cec15-c-code/input_data/*.txt"):
                yield PurePosixPath(member).name, archive.read(member)


def fetch(suite: str) -> Path:
    """Put a suite's official files in the user's cache, mending any that are damaged, and return their folder."""
    suite = owner_of_data(get(suite).name)
    if suite not in FETCHED:
        raise ValueError(
            f"Only {' and '.join(FETCHED)} have data to fetch. What {suite} needs comes with the extra "
            '"cec": in a checkout of jaxshade, run pip install ".[cec]"'
        )
    folder = cache_folder(suite)
    downloads = _download(SOURCES[suite], folder.with_name("downloads") / suite)
    folder.mkdir(parents=True, exist_ok=True)
    for download in downloads:
        for name, content in _data_files(download):
            with atomic_write(folder / name) as file:
                file.write(content)
    return folder
