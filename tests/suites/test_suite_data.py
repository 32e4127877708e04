"""Finding, checking and fetching data files. The files here are made up, and the server is on loopback."""

import hashlib
import http.server
import io
import threading
import zipfile

import numpy as np
import pytest

from jaxshade import suites
from jaxshade.suites import data, fetch

SHIFT, MATRIX, SHUFFLE = "shift_data_6.txt", "M_6_D10.txt", "shuffle_data_6_D10.txt"


def text(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def instance(centre):
    """The files of the hybrid CEC2015 F6, with its minimum at (centre, ..., centre)."""
    return {SHIFT: text([[centre] * 100]), MATRIX: text(np.eye(10)), SHUFFLE: text([range(1, 11)])}


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def centre(**options):
    return suites.load("cec2015", 6, 10, **options)._objective.construction.transform.shift[0]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXSHADE_DATA", raising=False)
    monkeypatch.setattr(data.platformdirs, "user_cache_path", lambda name: tmp_path / "cache")
    return data.cache_folder("cec2015")


def test_data_dir_comes_before_the_environment_and_that_before_the_cache(tmp_path, cache, monkeypatch):
    with pytest.raises(FileNotFoundError, match="jaxshade data fetch cec2015"):
        centre()
    write(cache, instance(1))
    assert centre() == 1
    write(tmp_path / "named" / "cec2015", instance(2))
    monkeypatch.setenv("JAXSHADE_DATA", str(tmp_path / "named"))
    assert centre() == 2
    write(tmp_path / "own" / "cec2015", instance(3))
    assert centre(data_dir=tmp_path / "own") == centre(data_dir=str(tmp_path / "own" / "cec2015")) == 3
    with pytest.raises(FileNotFoundError, match="mistyped"):
        centre(data_dir=tmp_path / "mistyped")


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setattr(data.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(FileNotFoundError, match='extra "cec"'):
        suites.load("cec2017", 1, 10)


def test_a_missing_file_is_named(cache):
    write(cache, instance(1))
    (cache / SHUFFLE).unlink()
    with pytest.raises(FileNotFoundError, match=f"{SHUFFLE} is missing.*data fetch cec2015"):
        centre()


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        (MATRIX, "", "needs 10 lines"),
        (MATRIX, text(np.eye(10)[:9]), "needs 10 lines"),
        (MATRIX, text(np.eye(10))[:-2], "cut off"),
        (MATRIX, text(np.eye(30)), "needs 10 numbers but has 30"),
        (MATRIX, text(np.full((10, 10), np.nan)), "not finite"),
        (SHIFT, "<html>Not found</html>\n", "only numbers"),
        (SHIFT, b"\x80\x00\x81\n", "only numbers"),
        (SHIFT, "1,5 " * 100 + "\n", "only numbers"),
        (SHIFT, "1 2 3\n", "needs 10 numbers but has 3"),
        (SHUFFLE, text([range(10)]), "permutations of 1 to 10"),
        (SHUFFLE, text([range(1, 10)]), "needs 10 numbers but has 9"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_damaged_file_is_named(cache, name, content, fault):
    write(cache, instance(1) | {name: content})
    with pytest.raises(ValueError, match=f"{name} is damaged.*{fault}.*data fetch cec2015"):
        centre()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_windows_writes_them(cache, encoding):
    write(cache, instance(1) | {SHIFT: ("\r\n" + "\t-2.5e+001" * 100 + " \r\n\r\n").encode(encoding)})
    assert centre() == -25


@pytest.mark.parametrize(
    ("suite", "other"),
    [("cec2017", "cec2014"), ("cec2014", "cec2017"), ("cec2024", "cec2022"), ("cec2015", "cec2014")],
)
def test_the_folder_of_another_year_is_refused(suite, other):
    pytest.importorskip("minionpy")
    with pytest.raises(ValueError, match=rf"shift_data_3\.txt belongs to {other}"):
        suites.load(suite, 3, 10, data_dir=data.locate(other, None).path)


def test_only_cec2015_takes_instances_of_ones_own(tmp_path):
    write(tmp_path, instance(1))
    assert centre(data_dir=tmp_path) == 1
    with pytest.raises(ValueError, match="other numbers than the organizers' file"):
        suites.load("cec2017", 6, 10, data_dir=tmp_path)


def test_lsgo_group_sizes_are_checked(tmp_path):
    files = {"F4-xopt.txt": "0\n" * 1000, "F4-p.txt": text([range(1, 1001)]), "F4-s.txt": "25\n" * 7}
    write(tmp_path, files)
    with pytest.raises(ValueError, match=r"F4-s\.txt is damaged.*add up to 300"):
        suites.load("cec2013lsgo", 4, data_dir=tmp_path)


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path[1:])
        if content is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if self.server.cut_off else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    """Stands in for both repositories. It offers a made-up CEC2015 archive; LSGO keeps its real checksums."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        for name, content in instance(7).items():
            file.writestr(f"cec15-c-code/input_data/{name}", content)
        file.writestr("cec15-c-code/readme.txt", "not data")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.cut_off = {"cec15-c-code.zip": archive.getvalue()}, [], False
        checksums = {
            "cec2015": {"cec15-c-code.zip": hashlib.sha256(archive.getvalue()).hexdigest()},
            "cec2013lsgo": fetch.SOURCES["cec2013lsgo"].checksums,
        }
        url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setattr(
            fetch, "SOURCES", {name: fetch.Origin(url, sums) for name, sums in checksums.items()}
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_fetch_fills_the_cache_and_mends_it_without_downloading_again(server, cache):
    with pytest.raises(FileNotFoundError):
        centre()
    assert not server.requests
    assert fetch.fetch("cec2015") == cache
    assert {path.name for path in cache.iterdir()} == {SHIFT, MATRIX, SHUFFLE}
    (cache / SHIFT).write_text("damaged")
    fetch.fetch("cec2015")
    assert (centre(), len(server.requests)) == (7, 1)


@pytest.mark.parametrize("fault", ["cut off", "wrong file", "not found"])
def test_a_failed_download_leaves_nothing_and_can_be_repeated(server, tmp_path, fault):
    whole = server.files
    server.cut_off = fault == "cut off"
    server.files = {"wrong file": {"cec15-c-code.zip": b"something else"}, "not found": {}}.get(fault, whole)
    with pytest.raises(OSError, match=r"Could not fetch .*cec15-c-code\.zip"):
        fetch.fetch("cec2015")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    server.files, server.cut_off = whole, False
    fetch.fetch("cec2015")
    assert centre() == 7


def test_the_lsgo_checksums_are_those_of_the_official_files(server, shared):
    server.files = {path.name: path.read_bytes() for path in (shared / "data" / "cec2013lsgo").iterdir()}
    assert {path.name: path.read_bytes() for path in fetch.fetch("cec2013lsgo").iterdir()} == server.files
    assert suites.load("cec2013lsgo", 13).dim == 905


def test_other_suites_have_nothing_to_fetch(server):
    with pytest.raises(ValueError, match='extra "cec"'):
        fetch.fetch("cec2017")
