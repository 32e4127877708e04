"""A paper's experiment: which cells belong to it, and running those that are missing."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from jaxshade.names import counted, squeezed
from jaxshade.runtime.plan import Plan
from jaxshade.study.published import figures
from jaxshade.study.published.papers import THRESHOLD_SETTINGS, Paper, get_paper
from jaxshade.study.results import Cell, PathLike, ProblemKey, Results
from jaxshade.study.running import grid
from jaxshade.study.running.driver import Study
from jaxshade.study.running.store import Store
from jaxshade.suites import load, suite_rules
from jaxshade.suites.data import DataDir, owner_of_data

# An evaluation's time on one CPU core, algorithm included, is roughly proportional to the dimension.
_SECONDS_PER_COORDINATE = 30e-9
# Most of CEC2011 is evaluated outside JAX, one point at a time.
_TIMES_AS_DEAR = {"cec2011": 6}


def _all_settings(paper: Paper) -> dict[str, str]:
    return {**paper.settings, **(THRESHOLD_SETTINGS if paper.name == "pwi" else {})}


class _PaperGrid:
    """Which problems a paper used, and the settings of each of its algorithms on each."""

    def __init__(self, paper: Paper):
        self._settings = _all_settings(paper)
        self._printed = {p.cell.key: p.settings for p in figures.printed_errors() if p.paper is paper}

        def place(problem: ProblemKey) -> tuple:
            dim = problem.dim if paper.dims[problem.suite] else 0
            return list(paper.dims).index(problem.suite), dim, problem.function

        self.problems = sorted(dict.fromkeys(key.problem for key in self._printed), key=place)

    def settings(self, name: str, problem: ProblemKey) -> tuple[str, ...]:
        return self._printed.get(problem.key(name)) or (self._settings[name],)


def _choose(given: Iterable[str] | None, known: Iterable[str], what: str) -> list[str]:
    known = list(known)
    by_spelling = {squeezed(name): name for name in known}
    for name in given or ():
        if squeezed(name) not in by_spelling:
            raise ValueError(f"The paper has no {what} {name!r}. It has {', '.join(known)}.")
    return list(dict.fromkeys(by_spelling[squeezed(name)] for name in given or known))


def _check_present(wanted: Iterable[int], present: set, what: str) -> None:
    if unknown := [value for value in wanted if value not in present]:
        choices = ", ".join(map(str, sorted(present)))
        raise ValueError(f"The paper has no {what} {unknown[0]} here. It has {choices}.")


def _cut_down(problems: list[ProblemKey], functions: Any, dims: Any) -> list[ProblemKey]:
    """The problems that are asked for. `dims` does not apply where each function has its own."""
    if functions is not None:
        _check_present(functions, {p.function for p in problems}, "function")
        problems = [p for p in problems if p.function in functions]
    if dims is not None:
        shared = {p.dim for p in problems if suite_rules.shared_dims(p.suite)}
        _check_present(dims, shared or {p.dim for p in problems}, "dimension")
        problems = [p for p in problems if p.dim in dims or not suite_rules.shared_dims(p.suite)]
    return problems


class Experiment:
    """A paper's runs, or a part of them.

    Cells are stored under their settings' names, so `run` and `reproduce` can continue each other's studies.
    """

    def __init__(
        self,
        paper: str,
        *,
        algorithms: Sequence[str] | None = None,
        suites: Sequence[str] | None = None,
        functions: Sequence[int] | None = None,
        dims: Sequence[int] | None = None,
        runs: int | None = None,
        max_evals: int | None = None,
        seed: int = 0,
        thresholds: bool = False,
        out: PathLike | None = None,
        plan: str | Plan | None = None,
        data_dir: DataDir = None,
    ):
        self.paper = get_paper(paper)
        if thresholds and self.paper.name != "pwi":
            raise ValueError("Only the paper 'pwi' has a study of thresholds.")
        seed = grid.as_seed(seed)
        offered = _all_settings(self.paper) if thresholds else self.paper.settings
        names = _choose(algorithms, offered, "algorithm")
        if thresholds:
            variants = (name for name in THRESHOLD_SETTINGS if name.partition(" (")[0] in names)
            names = list(dict.fromkeys([*names, *variants]))
        # "cec2015" stands for the release that the paper used.
        releases = {owner_of_data(suite): suite for suite in self.paper.dims}
        suites = suites and [releases.get(squeezed(suite), suite) for suite in suites]
        self.suites = _choose(suites, self.paper.dims, "suite")
        paper_grid, problem_specs = _PaperGrid(self.paper), {}
        for problem in _cut_down([p for p in paper_grid.problems if p.suite in self.suites], functions, dims):
            loaded = load(problem.suite, int(problem.function), problem.dim, data_dir=data_dir)
            problem_specs[problem] = grid.suite_spec(loaded, runs or self.paper.runs, max_evals)
        algorithm_spec = functools.cache(grid.AlgorithmSpec.of)
        self._names, specs = [], []
        for name in names:
            for problem, problem_spec in problem_specs.items():
                spellings = paper_grid.settings(name, problem)
                if out is not None and len(spellings) > 1:
                    # Where one setting can be named in several ways, a stored cell decides.
                    spellings = tuple(s for s in spellings if Store(out).find(problem.key(s))) or spellings
                specs.append(grid.CellSpec(algorithm_spec(spellings[0]), problem_spec, seed))
                self._names.append(name)
        self._study = Study(specs, out, plan)

    def estimate(self) -> str:
        cells, missing = self._study.specs, self._study.missing
        evaluations = sum(spec.evaluations for spec in missing)
        cost = sum(spec.cost * _TIMES_AS_DEAR.get(spec.key.suite, 1) for spec in missing)
        hours = cost * _SECONDS_PER_COORDINATE / 3600
        duration = f"{hours:,.1f} hours" if hours >= 1 else counted(math.ceil(60 * hours), "minute")
        return (
            f"{self.paper.citation}\n"
            f"Algorithms: {'; '.join(dict.fromkeys(self._names))}\n"
            f"Problems: {'; '.join(dict.fromkeys(c.problem.block for c in cells))}\n"
            f"{counted(len(cells), 'cell')} of {counted(cells[0].problem.runs, 'run')}, "
            f"of which {len(cells) - len(missing):,} are done. "
            f"To do: at most {evaluations:,} evaluations, or roughly {duration} on one CPU core."
        )

    def run(self, client: Any = None, progress: bool = False) -> Results:
        """The cells, under the names that the paper gives its algorithms."""
        results = self._study.run(client, progress)
        named = zip(self._study.specs, self._names, strict=True)
        cells = [cell.labelled(name) for spec, name in named if (cell := results.get(spec.key))]
        return Results(cells, results.failures)


def has_official_budget(cell: Cell) -> bool:
    suite = suite_rules.find(cell.key.suite)
    return suite is not None and cell.budget == suite.budget(cell.key.dim)
