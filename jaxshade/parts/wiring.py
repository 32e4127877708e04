"""Checking that parts are parts, and that each finds what it needs."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from jaxshade.core.settings import Configurable, configurables_in
from jaxshade.parts.part import Part
from jaxshade.parts.selection import Selection

# What a part gives without leaving a note, so that a user's need not declare it.
_UNNOTED = {"f", "cr", "mutants", "repair"}


def is_users(part: Any) -> bool:
    """Whether it, or a part within it, has a class or a method that is not ours."""
    classes = {kind for each in configurables_in(part) for kind in type(each).__mro__[:-1]}
    methods = (
        method
        for kind in classes
        for name, method in vars(kind).items()
        if callable(method) and name[:2] != "__"
    )
    return not all(_is_ours(each) for each in (*classes, *methods))


def _is_ours(definition: Any) -> bool:
    """A patch is a user's even where it has copied the name of what it wraps."""
    home = getattr(definition, "__module__", None) or ""
    return getattr(definition, "__globals__", {}).get("__name__", home).startswith("jaxshade.")


def name_of(part: Any) -> str:
    """The name of its class. A stand-in for a part bears that part's name."""
    return type(getattr(part, "_stands_for", part)).__name__


def check_kind(place: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        is_class = isinstance(value, type) and issubclass(value, kind)
        advice = f" Make one: {value.__name__}()." if is_class else ""
        raise TypeError(f"{place} takes a {kind.__name__} of jaxshade.parts, but got {value!r:.100}.{advice}")


def check_wiring(name: str, parts: Sequence[Part], selection: Selection) -> None:
    """Raise a ValueError if a part of the algorithm `name` needs what nothing gives it. Parts come in order.

    A user's part that does not say what it gives may give anything, until it is traced.
    """
    if is_users(selection) and not selection.gives:
        return
    given = set(selection.gives)
    for part in parts:
        require(f"In {name}, ", part, given)
        if is_users(part) and "gives" not in vars(type(part)):
            return
        given.update(part.gives, _UNNOTED if is_users(part) else ())


def check_whole(name: str, parts: Sequence[Part]) -> None:
    """Raise a ValueError unless these parts make mutants, and then bring them into the box."""
    if any(map(is_users, parts)):
        return
    steps = [step for part in parts for step in ("mutants", "repair") if step in part.gives]
    if not steps:
        raise ValueError(f"{name} has no mutation, so its trials would be their parents.{_advice('mutants')}")
    if steps[-1] != "repair":
        raise ValueError(
            f"{name} has no repair after its mutation, so its trials would leave the box.{_advice('repair')}"
        )


def require(where: str, part: Part, given: Collection[str]) -> None:
    for need in part.needs:
        if need not in given:
            raise ValueError(lacking(where, part, need))


def lacking(where: str, part: Any, need: str) -> str:
    nothing = "neither the selection nor an earlier part gives it"
    return f"{where}{type(part).__name__} needs {need!r}, but {nothing}.{_advice(need)}"


def _advice(need: str) -> str:
    """The parts that always give it."""

    def always(kind: type, declared: str) -> bool:
        return isinstance(words := getattr(kind, declared, ()), tuple) and need in words

    kinds = (kind for kind in _subclasses(Configurable) if kind.__module__.startswith("jaxshade.parts."))
    givers = {kind.__name__ for kind in kinds if always(kind, "gives") and not always(kind, "needs")}
    return f" It can come from {' or '.join(sorted(givers))}." if givers else ""


def _subclasses(base: type[object]) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)


def works_by_rows(part: Part | Selection) -> bool:
    """Whether it may be given some rows of the trials at a time."""
    return not is_users(part) and not any(each.needs_all_rows for each in configurables_in(part))  # type: ignore[attr-defined]
