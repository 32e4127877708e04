"""Every example in the docs and notebooks runs, and every link leads somewhere."""

import contextlib
import importlib.metadata
import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import distributed
import nbclient
import nbformat
import pytest

import jaxshade as js
from jaxshade.cli import commands as cli_commands
from jaxshade.cli.parser import build_parser
from jaxshade.suites.data import FETCHED

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
every_notebook = pytest.mark.parametrize(
    "path", sorted((ROOT / "colab").glob("*.ipynb")), ids=lambda path: path.stem
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def examples(page):
    """Each match holds a Python block, and the `output` block directly after it or None."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?"
    return list(re.finditer(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL))


def pages_with(found):
    return pytest.mark.parametrize("page", list(filter(found, PAGES)), ids=lambda page: page.name)


@pytest.mark.slow
@pages_with(lambda page: blocks(page, "python"))
def test_python_examples_run(page, tmp_path, monkeypatch, float32_only):
    """With JAX's default precision, unless the page itself turns float64 on. An `output` block must be true."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "example"}
    for example in examples(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], page.name, "exec"), namespace)
        assert example[2] in (None, printed.getvalue()), printed.getvalue()


@pages_with(lambda page: blocks(page, "python"))
def test_examples_that_print_show_their_output(page):
    for example in examples(page):
        assert example[2] or "print(" not in example[1], example[1]
    checked = [example[2] for example in examples(page) if example[2] is not None]
    assert checked == blocks(page, "output"), "An output block must directly follow its example."


def commands(page, program):
    lines = (re.sub(r"^(\w+=\S+ )+", "", line) for line in "".join(blocks(page, "sh")).splitlines())
    return [words[1:] for line in lines if (words := shlex.split(line, comments=True))[:1] == [program]]


@every_page
def test_make_targets_exist(page):
    for target, *_ in commands(page, "make"):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.fixture
def scheduler(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
@pages_with(lambda page: commands(page, "jaxshade"))
def test_commands_run_at_a_small_size(page, tmp_path, monkeypatch, request):
    """Each keeps its first dimension, and gets one function, two runs and a small budget."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli_commands, "_configure_jax", lambda keep_programs: None)
    (tmp_path / "rivals").mkdir()
    for name in ("rivals.csv", "rivals/one.csv", "authors-runs.csv"):
        (tmp_path / name).write_text("suite,algorithm,function,dim,error\n" + "cec2017,DES,1,10,0.5\n" * 2)
    for words in commands(page, "jaxshade"):
        arguments = build_parser().parse_args(words)
        if words[0] == "data":
            assert arguments.suite in FETCHED
            continue
        if words[0] in ("run", "reproduce", "complexity"):
            arguments.dim = (arguments.dim or [])[:1] or None
            arguments.functions, arguments.runs, arguments.quiet = [1], 2, True
            # The competitions' files need the whole budget, which for one function at D = 10 is small.
            arguments.max_evals = 2000 if "shade-ils" in words else None
        if {"shade-ils", "lshade44", *FETCHED} & set(words):
            arguments.data_dir = request.getfixturevalue("shared") / "data"
        if "--scheduler" in words:
            arguments.scheduler, arguments.dim = request.getfixturevalue("scheduler"), [10]
            arguments.functions = [3]
        assert arguments.command(arguments) == 0, words


def anchors(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_public_name_is_documented():
    named = set(re.findall(r"`(\w+)[`(.]", (ROOT / "docs/api.md").read_text("utf-8")))
    assert set(js.__all__) - named == set()


@every_notebook
def test_notebooks_install_from_their_source_and_keep_jax(path, tmp_path, monkeypatch):
    """As in Colab, a checkout in the working folder can be imported, as an empty namespace, before any install."""
    (tmp_path / "jaxshade").mkdir()
    setting, install = (cell.source for cell in nbformat.read(path, as_version=4).cells[1:3])
    present = [SimpleNamespace(name=name, version="0.7.2") for name in ("jax", "jaxlib")]
    monkeypatch.setattr(importlib.metadata, "distributions", lambda: present)
    calls = []
    monkeypatch.setattr(
        subprocess, "run", lambda words, **_: calls.append(words) or SimpleNamespace(returncode=0)
    )
    assert setting.splitlines()[-1].startswith("SOURCE = ")
    exec(install, {"SOURCE": str(tmp_path / "jaxshade")})
    (pip,) = calls
    assert pip[-3:] == [f"jaxshade[cec,report] @ {tmp_path.as_uri()}/jaxshade", "jax==0.7.2", "jaxlib==0.7.2"]
    with pytest.raises(FileNotFoundError, match="set SOURCE"):
        exec(install, {"SOURCE": str(tmp_path / "nothing")})


@pytest.mark.slow
@every_notebook
def test_notebooks_run_at_a_small_size(path, tmp_path, monkeypatch):
    kernel = tmp_path / "kernels" / "tests"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": command, "display_name": "tests", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("JAXSHADE_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), kernel_name="tests", timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("Device:" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
