"""What several folders of tests share."""

import importlib.util
from pathlib import Path

import pytest

from jaxshade.algorithms import FACTORIES

# Between them, these hold every part.
COVERING = ("jso", "lshade44", "lshade-cnepsin", "lshade-spacma", "lsrtde", "shade-ils")


def every_algorithm(*more, but=None, quick=COVERING):
    """Parameters for a sweep. Those that add no part to the quick ones are left to the slow tests."""
    names = [name for name in (*FACTORIES, *more) if name != but]
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


def benchmark(name):
    spec = importlib.util.spec_from_file_location(name, Path(__file__).parents[1] / f"benchmarks/{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
