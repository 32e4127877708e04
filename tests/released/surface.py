"""The names, arguments and flags that the package offers. At a release, run this file to record them."""

import argparse
import dataclasses
import enum
import inspect
from pathlib import Path

import jaxshade as js
from jaxshade import parts, scipy, study
from jaxshade.algorithms.registry import FACTORIES
from jaxshade.cli.parser import build_parser

RECORD = Path(__file__).with_name("surface.txt")
# Classes of which the manual offers only these members.
DOCUMENTED = {
    "Recipe": "name settings replace",
    "Part": "init apply learn needs gives",
    "Selection": "init select archive_rows",
    "Generation": "population size rows live t number is_first box random archive archived "
    "members_or_archived scalar share_of_size ascending epsilon",
    "Members": "points fitness",
    "Trials": "parents points f cr notes with_",
    "Outcome": "success not_worse gain survivors next_size next_t",
}


def _arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{name}(argument {place}: {argument.name}{default})"
        if argument.kind in (argument.KEYWORD_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{name}({argument.name}{default})"
        if argument.kind is argument.VAR_POSITIONAL:
            yield f"{name}(*)"


def _members(name, thing, only=""):
    yield name
    if isinstance(thing, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in only.split() or {*dir(thing), *fields}:
            if not member.startswith("_") and (member in fields or hasattr(thing, member)):
                yield from _members(f"{name}.{member}", getattr(thing, member, None))
    elif inspect.isfunction(thing):
        yield from _arguments(name, thing)


def _flags(command, parser):
    yield command
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, below in action.choices.items():
                yield from _flags(f"{command} {name}", below)
            continue
        for flag in action.option_strings or [action.metavar]:
            yield f"{command} {flag}, by default {action.default!r}"
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def _parts():
    """Of a ready-made part only the constructor is public."""
    for name in parts.__all__:
        piece, path = getattr(parts, name), f"jaxshade.parts.{name}"
        if name in DOCUMENTED:
            yield from _members(path, piece, DOCUMENTED[name])
            continue
        yield path
        if dataclasses.is_dataclass(piece) or inspect.isfunction(piece):
            yield from _arguments(path, piece)


def offered():
    for module in (js, js.suites, study, scipy):
        for name in module.__all__:
            yield from _members(f"{module.__name__}.{name}", getattr(module, name), DOCUMENTED.get(name, ""))
    yield from _parts()
    for made_by_users in (js.Bounds, js.Plan, study.Problem):
        yield from _arguments(made_by_users.__name__, made_by_users)
    yield from _members("solver", type(js.solver("jso", [(0, 1)])))
    yield from (f"suite {name}" for name in js.suites.NAMES)
    for name, recipe in {
        **{name: make() for name, make in FACTORIES.items()},
        "pwi": js.pwi(js.jso()),
    }.items():
        for setting, value in recipe.settings().items():
            yield f"{name}:{setting}" + ("" if callable(value) else f"={value!r}")
    yield from _flags("$ jaxshade", build_parser())


if __name__ == "__main__":
    earlier = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("".join(f"{line}\n" for line in sorted({*earlier, *offered()})))
