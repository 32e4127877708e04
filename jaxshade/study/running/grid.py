"""What a study is made of: algorithms by problems, one cell for each pair."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxshade import suites
from jaxshade.algorithms.registry import resolve
from jaxshade.checks import check_number
from jaxshade.core.algorithm import Algorithm
from jaxshade.core.bounds import Bounds
from jaxshade.names import bare
from jaxshade.problem.arguments import as_budget, as_count
from jaxshade.problem.host import Host
from jaxshade.problem.variables.reading import read_space
from jaxshade.pytree import PyTree, float64_on_within
from jaxshade.storage.identity.settings import describe_settings
from jaxshade.study.results import Function, Key, ProblemKey, block_title, listed
from jaxshade.suites import suite_rules
from jaxshade.suites.data import DataDir
from jaxshade.suites.protocols import problems_of

_DEFAULT_RUNS = 51
# A run stops this far inside the cut-off, so that rounding near a large optimum cannot leave it outside.
_TARGET_SHARE = 0.99
_SET_BY_THE_STUDY = frozenset(
    ("algorithm", "args", "max_evals", "runs", "seed", "history", "progress", "plan", "checkpoint")
)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A problem of your own, for a study.

    Attributes:
        name: its name in tables.
        fun, bounds, args, max_evals: as `minimize` takes them.
        optimum_value: errors are measured from it. Without it, the error is the value itself.
        suite: the name of the set of problems that are compared together.
        options: further keywords of `minimize`, such as `constraints`. With `maximize`, an error is the
            optimum less the value.

    >>> study.Problem("sphere", lambda x: x @ x, [(-5, 5)] * 2, optimum_value=0).suite
    'custom'
    """

    name: str
    fun: Callable[..., ArrayLike]
    bounds: "Bounds | scipy.optimize.Bounds | Sequence[Sequence[float]] | ArrayLike | PyTree"
    _: dataclasses.KW_ONLY
    args: tuple = ()
    max_evals: int | None = None
    optimum_value: float | None = None
    suite: str = "custom"
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_label(self.name, "A problem's name")
        _check_label(self.suite, "A suite's name")
        if not callable(self.fun):
            raise TypeError(f"The objective of {self.name!r} must be callable, but got {self.fun!r}.")
        if suite_rules.find(suite_rules.canonical_name(self.suite)):
            raise ValueError(f"{self.suite!r} is a competition's suite. Give your own problems another name.")
        if taken := sorted(_SET_BY_THE_STUDY & set(self.options)):
            raise ValueError(f"The study sets {', '.join(taken)} itself, so a problem's options cannot.")
        if self.max_evals is not None:
            as_count("max_evals", self.max_evals)


def _check_label(label: object, what: str) -> None:
    if not isinstance(label, str):
        raise TypeError(f"{what} must be a string, but got {label!r}.")
    if not label or label != label.strip() or not label.isprintable():
        raise ValueError(f"{what} must be one line of text with no space around it, but got {label!r}.")


def as_seed(seed: Any) -> int:
    """A study stores its seed as a number, so a JAX key will not do."""
    check_number("A study's seed", seed, 0, whole=True)
    return int(seed)


@dataclasses.dataclass(frozen=True, eq=False)
class AlgorithmSpec:
    """An algorithm under its label. `name` is set where it was given as a string."""

    label: str
    recipe: Algorithm
    settings: dict[str, str]
    name: str | None
    is_labelled: bool

    @classmethod
    def of(cls, algorithm: str | Algorithm, label: str | None = None) -> "AlgorithmSpec":
        recipe = resolve(algorithm)
        name = algorithm.strip() if isinstance(algorithm, str) else None
        text = (name or recipe.name) if label is None else label
        _check_label(text, "An algorithm's label")
        return cls(text, recipe, describe_settings(recipe), name, label is not None)


def algorithm_specs(given: Any) -> list[AlgorithmSpec]:
    """Specs from one algorithm, several, or a mapping from labels to algorithms."""
    if isinstance(given, Mapping):
        found = [AlgorithmSpec.of(algorithm, label) for label, algorithm in given.items()]
    else:
        found = [a if isinstance(a, AlgorithmSpec) else AlgorithmSpec.of(a) for a in listed(given)]
    labels = [algorithm.label for algorithm in found]
    if not found:
        raise ValueError("A study needs at least one algorithm.")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"Two algorithms are called {repeated[0]!r}. Give each its own label.")
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class ProblemSpec:
    """A problem with everything that a run needs.

    `instance` tells a suite's problem from another of the same name, and is None for one of the user's own.
    """

    suite: str
    function: Function
    dim: int
    fun: Callable[..., Any]
    bounds: Any
    optimum: float | None
    budget: int
    runs: int
    options: Mapping[str, Any]
    instance: str | None
    #: Those of the release that made its stored cells, where they differ from today's.
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    #: Where the runs are spread over BBOB's instances, the problem on each.
    by_instance: Mapping[int, "ProblemSpec"] = dataclasses.field(default_factory=dict)

    @property
    def pieces(self) -> Mapping[int, "ProblemSpec"]:
        """Each takes one call of `minimize`."""
        return self.by_instance or {1: self}

    @property
    def is_own(self) -> bool:
        return self.instance is None

    @property
    def target(self) -> float | None:
        """The value at which the competition's rules end a run."""
        cutoff = suite_rules.cutoff(self.suite)
        return None if cutoff is None else (self.optimum or 0.0) + _TARGET_SHARE * cutoff

    @property
    def checkpoints(self) -> tuple[int, ...]:
        return suite_rules.milestones(self.suite, self.dim, self.budget)

    @property
    def milestones(self) -> tuple[int, ...]:
        return suite_rules.dense_milestones(self.checkpoints)

    @property
    def title(self) -> str:
        return str(ProblemKey(self.suite, self.function, self.dim))

    @property
    def block(self) -> str:
        """The title of the table that it belongs in."""
        return block_title(self.suite, self.dim if suite_rules.shared_dims(self.suite) else None)


def suite_spec(problem: suites.Problem, runs: int | None, max_evals: int | None) -> ProblemSpec:
    name, function = problem.name.split(" F")
    instance = "the official data"
    if name in ("cec2015", "cec2015release1", "bbob"):
        # These suites have many instances, and one value tells two instances apart.
        instance = f"data that give {float(problem(np.linspace(-50, 50, problem.dim))):.6e} at a test point"
    budget, runs = max_evals or problem.max_evals, runs or suites.get(name).runs
    dim, bounds, optimum = problem.dim, problem.bounds, problem.optimum_value
    return ProblemSpec(name, int(function), dim, problem, bounds, optimum, budget, runs, {}, instance)


def _over_instances(
    load: Callable[..., Any], instances: list, runs: int, max_evals: int | None
) -> ProblemSpec:
    pieces = {as_count("An instance", i): suite_spec(load(instance=i), runs, max_evals) for i in instances}
    if not pieces or len(pieces) < len(instances):
        raise ValueError(
            f"Name each instance once, and repeat them with runs, but got instances={instances}."
        )
    first, named = pieces[instances[0]], f"the instances {list(pieces)}"
    return dataclasses.replace(first, runs=runs * len(pieces), instance=named, by_instance=pieces)


@float64_on_within
def _own_spec(problem: Problem, runs: int | None, max_evals: int | None) -> ProblemSpec:
    fun, bounds, runs = problem.fun, problem.bounds, runs or _DEFAULT_RUNS
    dim = read_space(bounds, x0=problem.options.get("x0"), on_host=isinstance(fun, Host)).box.dim
    budget = as_budget(max_evals or problem.max_evals, dim, fun)
    options = {"args": problem.args, **problem.options}
    optimum = None if problem.optimum_value is None else float(problem.optimum_value)
    return ProblemSpec(problem.suite, problem.name, dim, fun, bounds, optimum, budget, runs, options, None)


def problem_specs(
    problems: Any,
    functions: Any,
    dims: Any,
    runs: Any,
    max_evals: Any,
    data_dir: DataDir,
    instances: Any = None,
) -> list[ProblemSpec]:
    """Specs from suites' names, their problems and users' own. All data is loaded now, to fail early."""
    runs = None if runs is None else as_count("runs", runs)
    max_evals = None if max_evals is None else as_count("max_evals", max_evals)
    problems = listed(problems)
    functions, dims = (None if each is None else listed(each) for each in (functions, dims))
    if (functions is not None or dims is not None) and not any(isinstance(item, str) for item in problems):
        raise ValueError("functions and dims choose from a suite that is given by its name, and none is.")
    if instances is not None and not all(isinstance(item, str) and bare(item) == "bbob" for item in problems):
        raise ValueError("Only the suite 'bbob', given by its name, has instances to choose from.")
    found, instances = [], None if instances is None else listed(instances)
    for item in problems:
        if isinstance(item, str):
            for function, dim in problems_of(suites.get(item), functions, dims):
                load = functools.partial(suites.load, item, function, dim, data_dir=data_dir)
                if instances is None:
                    found.append(suite_spec(load(), runs, max_evals))
                else:
                    found.append(_over_instances(load, instances, runs or 1, max_evals))
        elif isinstance(item, suites.Problem):
            found.append(suite_spec(item, runs, max_evals))
        elif isinstance(item, Problem):
            found.append(_own_spec(item, runs, max_evals))
        else:
            raise TypeError(
                f"Expected a suite's name, one of its problems or a study.Problem, but got {item!r}."
            )
    names = [problem.title for problem in found]
    if not found:
        raise ValueError("A study needs at least one problem.")
    if len(set(names)) < len(names):
        raise ValueError(f"The problem {max(names, key=names.count)} is given twice.")
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class CellSpec:
    """One cell to run."""

    algorithm: AlgorithmSpec
    problem: ProblemSpec
    seed: int

    @functools.cached_property
    def key(self) -> Key:
        return Key(self.problem.suite, self.algorithm.label, self.problem.function, self.problem.dim)

    @property
    def evaluations(self) -> int:
        return self.problem.runs * self.problem.budget

    @property
    def cost(self) -> int:
        """The coordinates that it evaluates, to which its time is roughly proportional."""
        return self.evaluations * self.problem.dim

    @functools.cached_property
    def group(self) -> str:
        """Names the cells that can share a compiled program, and so a plan."""
        is_shared = suite_rules.shared_dims(self.problem.suite)
        return f"{self.algorithm.label} on {self.problem.block}" if is_shared else str(self.key)

    def shared_settings(self) -> dict[str, Any]:
        """What must be the same for every cell of a study that shares it."""
        problem = self.problem
        shares_budget = problem.block if suite_rules.find(problem.suite) else problem.title
        settings: dict[str, Any] = {
            "the seed": self.seed,
            f"the runs of {self.algorithm.label} on {problem.block}": problem.runs,
            f"the budget of {shares_budget}": problem.budget,
        }
        if not problem.is_own:
            settings[f"the definition of {problem.title}"] = problem.instance
        return settings
