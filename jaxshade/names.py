"""Matching the names that users type, and wording the answers."""

import difflib
import re
from collections.abc import Iterable


def bare(name: str) -> str:
    """Without case, hyphens and underscores. Other marks stay, since "jSO*" in a table is not jSO."""
    return name.strip().lower().replace("-", "").replace("_", "")


def squeezed(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub("[^a-z0-9]", "", text.lower())


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, with a space before it, or nothing."""
    return "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(name, known, 1))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
