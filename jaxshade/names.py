"""Matching the names that users type, and wording the answers."""

import codecs
import collections
import difflib
import functools
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from jaxshade.pytree import is_traced

#: The name of an error handler, for a console that lacks ≈ or č.
LOOKALIKES = "jaxshade-lookalikes"
_PLAIN_SIGNS = {"≈": "~", "−": "-", "–": "-", "±": "+-", "→": "->"}
F = TypeVar("F", bound=Callable[..., Any])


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


def in_words(status: Any, messages: Mapping[Any, str], noun: str = "run") -> str:
    """The message for one status, or a line for each of those in an array, the most frequent first."""
    if is_traced(status):
        return "The status is traced, so it is not known yet. Read this outside jit, vmap and grad."
    if np.ndim(status) == 0:
        return messages[int(status)]
    counts = collections.Counter(np.ravel(status).tolist())
    return "\n".join(
        f"{n:,} of {counted(counts.total(), noun)}: {messages[code]}" for code, n in counts.most_common()
    )


def shown_by_name(function: F) -> F:
    """For a function that is a setting's default, so that a signature shows its name and no address."""
    return cast(F, _Named(function))


class _Named:
    __name__: str
    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*args, **keywords)

    def __repr__(self) -> str:
        return self.__name__

    def __reduce__(self) -> str:
        return self.__name__  # pickled as a function is, by its name in its module


def for_console(text: str) -> str:
    """Text that `print` can write."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, LOOKALIKES).decode(encoding)


def _lookalike(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _PLAIN_SIGNS.get(character) or unaccented or escaped, error.start + 1


codecs.register_error(LOOKALIKES, _lookalike)
