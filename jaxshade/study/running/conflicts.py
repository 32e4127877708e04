"""Keeping a study's folder from mixing the results of different algorithms, settings or problems."""

import contextlib
import dataclasses
import functools
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.precision import searching
from jaxshade.storage.identity import version1
from jaxshade.storage.identity.contents import digests
from jaxshade.storage.identity.problem import Found, Identity, variables_of
from jaxshade.storage.identity.settings import describe_optimizer, setting_differences
from jaxshade.storage.migration import as_made, released_defaults
from jaxshade.study.results import Cell, Key
from jaxshade.study.running.grid import AlgorithmSpec, CellSpec, ProblemSpec
from jaxshade.study.running.store import Store

_OF_THE_PROBLEM = (
    "args",
    "bounds",
    "constraints",
    "equality_tol",
    "has_aux",
    "integrality",
    "maximize",
    "noisy",
    "x0",
)
_CHANGED = "its objective, bounds, data or options have changed"


class ConflictCheck:
    """Compares the cells to be run with a manifest, before any work and again whenever a cell is saved."""

    def __init__(self, store: Store, specs: Sequence[CellSpec], allow_changes: bool) -> None:
        self._store, self._allow_changes = store, allow_changes
        own = dict.fromkeys(spec.problem for spec in specs if spec.problem.is_own)
        # Taken before an objective first runs, so that its own logs and counters can be told from its data.
        self._before = {problem: digests({"args": problem.options["args"]}) for problem in own}
        self._identities: dict[ProblemSpec, Identity] = {}
        # The entry of the manifest that each algorithm and problem has been found to fit, since that may take time.
        self._accepted: dict[AlgorithmSpec | ProblemSpec, Any] = {}

    def manifest_entries(self, spec: CellSpec) -> dict[str, dict[str, Any]]:
        """The entries of the manifest that a finished cell relies on."""
        algorithm, problem = spec.algorithm, spec.problem
        entries = {
            "algorithms": {algorithm.label: {"name": algorithm.name, "settings": algorithm.settings}},
            "settings": spec.shared_settings(),
        }
        self._accepted.setdefault(algorithm, entries["algorithms"][algorithm.label])
        if problem.is_own:
            with self._identity(problem) as identity:
                entries["problems"] = {problem.title: identity.to_store() | {"defaults": problem.defaults}}
            self._accepted.setdefault(problem, entries["problems"][problem.title])
        return entries

    def refuse_conflicts(self, manifest: Mapping[str, Any], spec: CellSpec) -> None:
        algorithm, problem = spec.algorithm, spec.problem
        stored = manifest["algorithms"].get(algorithm.label)
        if stored is not None and self._accepted.get(algorithm) != stored:
            self._refuse_other_settings(stored, algorithm)
            self._accepted[algorithm] = stored
        for name, given in spec.shared_settings().items():
            if (stored := manifest["settings"].get(name, given)) != given:
                raise self._refusal(name, f"{stored} there and {given} now")
        # The first format kept a digest among the settings.
        definition = f"the definition of {problem.title}"
        stored = manifest["problems"].get(problem.title) or manifest["settings"].get(definition)
        if problem.is_own and stored is not None and self._accepted.get(problem) != stored:
            if difference := self._problem_difference(stored, problem, manifest["algorithms"]):
                raise self._refusal(definition, difference)
            self._accepted[problem] = stored

    def _refuse_other_settings(self, stored: Mapping[str, Any], algorithm: AlgorithmSpec) -> None:
        old, new = stored["settings"], algorithm.settings
        if algorithm.name is not None and algorithm.name == stored["name"]:
            # A later version may give a named algorithm more switches, or build it of other parts.
            shared = (old.keys() & new.keys()) - {"parts"}
            old, new = ({name: side[name] for name in shared} for side in (old, new))
        has_bytecode = any("#" in text for text in old.values())
        cells = (cell for cell in self._store.readable_cells() if cell.key.algorithm == algorithm.label)
        source = (
            f"the study in {self._store.folder}" if has_bytecode and _another_python_made(cells) else None
        )
        if differences := setting_differences(old, algorithm.recipe, new, source, self._allow_changes):
            listed = [f"{name} is {was} there and {now} now" for name, (was, now) in differences.items()]
            raise ValueError(
                f"The study in {self._store.folder} has other settings for {algorithm.label!r}: "
                f"{'; '.join(listed[:3])}. Use another label or another folder."
            )

    def _problem_difference(self, stored: Any, problem: ProblemSpec, labels: Iterable[str]) -> str | None:
        cells = _cells_of(problem, self._store, labels)
        with contextlib.ExitStack() as stack:
            try:
                identity = stack.enter_context(self._identity(problem))
            except (TypeError, ValueError, AttributeError):
                return _CHANGED  # `minimize` would refuse it now
            if isinstance(stored, str):
                now = version1.definition(
                    problem.fun, identity.problem.space.limits, problem.optimum, problem.options
                )
                if stored != now and not (self._allow_changes or _another_python_made(cells)):
                    return _CHANGED
            entry = None if isinstance(stored, str) else stored
            return identity.difference(entry, _best_points(cells, identity.problem), self._allow_changes)

    @contextlib.contextmanager
    def _identity(self, problem: ProblemSpec) -> Iterator[Identity]:
        """It must be used in the precision of its search."""
        options = as_made({"bounds": problem.bounds, **problem.options}, problem.defaults)
        given = {name: options[name] for name in _OF_THE_PROBLEM if name in options}
        with searching(functools.partial(CheckedProblem.of, problem.fun, **given)) as checked:
            if problem not in self._identities:
                options = {k: v for k, v in problem.options.items() if k not in ("args", "constraints")}
                if not isinstance(options.get("polish"), bool | None):
                    options["polish"] = describe_optimizer(options["polish"], checked.box)
                limits, variables = checked.space.limits, variables_of(checked)
                data = {
                    "bounds": (limits.lower, limits.upper, *([repr(variables)] if variables else [])),
                    "optimum_value": problem.optimum,
                    "options": options,
                    "the names of the options": sorted(options),
                }
                self._identities[problem] = Identity(checked, data, before=self._before[problem])
            yield self._identities[problem]

    def _refusal(self, name: str, change: str) -> ValueError:
        return ValueError(
            f"The study in {self._store.folder} differs in {name}: {change}. Use what is stored, or another folder."
        )


def with_stored_defaults(problem: ProblemSpec, store: Store, manifest: Mapping[str, Any]) -> ProblemSpec:
    """All cells of a problem are made in one precision and with one tolerance."""
    defaults = manifest["problems"].get(problem.title, {}).get("defaults")
    if problem.is_own and defaults is None and (cells := _cells_of(problem, store, manifest["algorithms"])):
        assert cells[0].record is not None
        defaults = released_defaults(cells[0].record["dtype"])
    return dataclasses.replace(problem, defaults=defaults) if defaults else problem


def _cells_of(problem: ProblemSpec, store: Store, labels: Iterable[str]) -> list[Cell]:
    keys = (Key(problem.suite, label, problem.function, problem.dim) for label in labels)
    return [cell for key in keys if (cell := store.find(key))]


def _best_points(cells: Sequence[Cell], problem: CheckedProblem) -> Found:
    rows = []
    for cell in cells:
        assert cell.x is not None and cell.final.errors is not None and cell.record is not None
        values = cell.final.errors + problem.sign * (cell.record["optimum_value"] or 0)
        points = problem.space.point_at(cell.x)
        rows += [(x, value, 0.0) for x, value in zip(points, values, strict=True) if np.isfinite(value)]
    return Found.of(rows, problem.box.dim)


def _another_python_made(cells: Iterable[Cell]) -> bool:
    ours = list(platform.python_version_tuple()[:2])
    return any(cell.record and cell.record["versions"]["python"].split(".")[:2] != ours for cell in cells)
