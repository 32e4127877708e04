"""Imports point one way, down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxshade"):
            yield from node.module.split(".")[1:2] or (name.name for name in node.names)


def test_no_module_imports_from_a_layer_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    depth = {name: level for level, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    upward = [
        (str(path.relative_to(ROOT)), target)
        for path in (ROOT / "jaxshade").rglob("[!_]*.py")
        for target in imported_folders(path)
        if depth[target] < depth[path.relative_to(ROOT / "jaxshade").parts[0].removesuffix(".py")]
    ]
    assert upward == []
