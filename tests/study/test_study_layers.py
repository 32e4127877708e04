"""Imports within `jaxshade.study` point one way."""

import ast
from pathlib import Path

import pytest

from jaxshade import study

FOLDER = Path(study.__file__).parent
MODEL = {"precision", "results", "identity"}
MAY_IMPORT = {
    "precision": set(),
    "results": {"precision"},
    "identity": {"results"},
    "running": MODEL,
    "formats": MODEL,
    "statistics": MODEL,
    "published": MODEL | {"running", "formats", "statistics"},
    "sources": MODEL | {"running", "formats"},
    "reporting": MODEL | {"running", "formats", "statistics", "published", "sources"},
}


def forbidden_imports(layer, source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    paths = [f"{name}.__init__".split(".") for name in names]
    return {path[2] for path in paths if path[:2] == ["jaxshade", "study"]} - {layer, *MAY_IMPORT[layer]}


def test_no_module_imports_from_a_layer_above_or_beside_it():
    for path in set(FOLDER.rglob("*.py")) - {FOLDER / "__init__.py"}:
        layer = path.relative_to(FOLDER).parts[0].removesuffix(".py")
        assert not forbidden_imports(layer, path.read_text("utf-8")), path


@pytest.mark.parametrize(
    "line",
    [
        "import jaxshade.study.running.store",
        "from jaxshade import study",
        "from jaxshade.study import load",
        "def late():\n    from jaxshade.study.reporting import plots",
    ],
)
def test_each_way_to_import_another_layer_is_seen(line):
    assert forbidden_imports("statistics", line)


def test_no_public_name_hides_a_module():
    assert not {path.stem for path in FOLDER.iterdir()} & set(study.__all__)
