"""JAX's cache of compiled programs, as the commands use it."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


def folder() -> str:
    return os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(
        platformdirs.user_cache_path("jaxshade") / "compiled"
    )


@contextlib.contextmanager
def mending() -> Iterator[None]:
    """JAX warns of a damaged entry, but never replaces it. This removes it, so that JAX writes it again.

    The warning names only the program, so its other entries go too.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend_or_show(message: Any, *details: Any, **more: Any) -> None:
            if found := re.match(_UNREADABLE, str(message)):
                with contextlib.suppress(OSError):
                    if entries := list(Path(folder()).glob(f"{glob.escape(found[1])}-*")):
                        for entry in entries:
                            entry.unlink(missing_ok=True)
                        return
            show(message, *details, **more)

        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = mend_or_show
        yield
