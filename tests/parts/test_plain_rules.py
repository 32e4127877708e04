"""Whoever reads or writes a rule meets no speed trick."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "jaxshade"
TRICKS = {"by_device", "optimization_barrier", "fusion_barrier", "materialize", "look_up"}


def tricks_in(source):
    """Those that are imported, or reached through a module."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {node.name for node in nodes if isinstance(node, ast.alias)}
    return TRICKS & (imported | {node.attr for node in nodes if isinstance(node, ast.Attribute)})


def test_barriers_and_switches_by_device_are_only_in_ops():
    found = {
        str(path): tricks
        for path in PACKAGE.rglob("*.py")
        # The suites have their own elementary functions.
        if path.relative_to(PACKAGE).parts[0] not in ("ops", "suites", "tracing")
        and (tricks := tricks_in(path.read_text("utf-8")))
    }
    assert found == {}


@pytest.mark.parametrize(
    "line", ["jax.lax.optimization_barrier(x)", "from jaxshade.ops.rows import materialize as once"]
)
def test_each_way_to_use_one_is_seen(line):
    assert tricks_in(line)
