"""Which algorithm made a cell, whatever its label."""

import functools
import json

from jaxshade.algorithms.registry import resolve
from jaxshade.storage.identity.settings import describe_settings
from jaxshade.study.results import Cell


@functools.cache
def of_name(name: str) -> str | None:
    """The whole settings that an algorithm's name stands for, or None if it names none of ours."""
    try:
        return json.dumps(describe_settings(resolve(name)), sort_keys=True)
    except (ValueError, TypeError):
        return None


def of_cell(cell: Cell) -> str | None:
    """The whole settings behind a cell. A file gives only a name, which is read as `minimize` would."""
    if cell.record is None:
        return of_name(cell.label_in_source)
    # A stored name is resolved again, since a later version may describe the same recipe in other words.
    name = cell.record["algorithm_name"]
    if name and (settings := of_name(name)):
        return settings
    # A setting that did not exist then has the default of the recipe of that name.
    stored = cell.record["algorithm_settings"]
    defaults = json.loads(of_name(stored.get("name", "").strip("'")) or "{}")
    return json.dumps(defaults | stored, sort_keys=True)
