"""Imports of the libraries that come with an extra."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with jaxshade's extra '{extra}'. "
            f'In a checkout of jaxshade, run: pip install ".[{extra}]"'
        ) from error
