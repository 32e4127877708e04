"""Imports of the libraries that come with an extra."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with jaxshade's extra '{extra}'. Run pip install {package}, or in a "
            f'checkout of jaxshade: pip install ".[{extra}]"'
        ) from error
