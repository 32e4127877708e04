"""Runs one cell, in this process or on a worker."""

import dataclasses
import datetime
import importlib.metadata
import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxshade
from jaxshade.api.minimize import minimize
from jaxshade.api.result import Result
from jaxshade.problem.host import Host
from jaxshade.runtime.plan import Plan, stored_fields
from jaxshade.storage.migration import as_made
from jaxshade.study.running.grid import CellSpec
from jaxshade.study.running.store import FinishedCell


@dataclasses.dataclass(frozen=True, eq=False)
class PlannedCell:
    """A cell with the way to run it.

    Attributes:
        plan: the plan that was asked for.
        stored_plans: for each kind of device, the plan that the cell's group has used on it.
        shared: each piece's objective, in the form that shares a compiled program with `repeats` others.
    """

    spec: CellSpec
    plan: Plan
    stored_plans: dict[str, dict[str, Any]]
    shared: list[Any]
    repeats: int

    @property
    def plan_here(self) -> Plan:
        """The plan that is stored for this process's kind of device, or else the one that was asked for."""
        stored = self.stored_plans.get(jax.default_backend())
        return self.plan if stored is None else dataclasses.replace(self.plan, **stored_fields(stored))


@dataclasses.dataclass(frozen=True)
class _Unstoppable:
    """Runs that the objective has cut short must not be stored as a finished cell."""

    fn: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        try:
            return self.fn(*args)
        except StopIteration as error:
            raise RuntimeError("The objective raised StopIteration, but a study needs whole runs.") from error


def _environment() -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"jaxshade": jaxshade.__version__, **versions, "python": platform.python_version()},
        "backend": jax.default_backend(),
        "device": jax.local_devices()[0].device_kind,
        "devices": jax.local_device_count(),
        "machine": f"{platform.system()} {platform.machine()}",
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }


def run_cell(planned: PlannedCell, progress: Callable[[float], object] | bool = False) -> FinishedCell:
    spec, plan, backend = planned.spec, planned.plan_here, jax.default_backend()
    shares = (plan.kind or backend) == "cpu"
    if shares and backend not in planned.stored_plans:
        plan = dataclasses.replace(plan, repeats=planned.repeats)
    start, pieces = time.perf_counter(), spec.problem.pieces
    results: list[Result] = []

    def advanced(share: float) -> object:
        return callable(progress) and progress((len(results) + share) / len(pieces))

    for (instance, problem), shared in zip(pieces.items(), planned.shared, strict=True):
        fun = shared if shares else problem.fun
        if isinstance(fun, Host):
            fun = dataclasses.replace(fun, fn=_Unstoppable(fun.fn))
        options = as_made({"bounds": problem.bounds, **problem.options}, problem.defaults)
        if problem.target is not None:
            options["target"] = problem.target
        options |= {"max_evals": problem.budget, "runs": problem.runs, "history": list(problem.milestones)}
        options |= {"seed": spec.seed + instance - 1, "progress": progress and advanced, "plan": plan}
        results.append(minimize(fun, algorithm=spec.algorithm.recipe, **options))
    return finished_cell(spec, results, time.perf_counter() - start)


def _errors(result: Result, optimum: float | None) -> np.ndarray:
    assert result.history is not None
    values = np.array(result.history.fun, dtype=float).T
    values[-1] = result.fun
    # A run that found nothing finite or nothing feasible must not rank by its value.
    return np.where(np.asarray(result.success), result._sign * (values - (optimum or 0.0)), np.inf)


def finished_cell(spec: CellSpec, results: list[Result], seconds: float) -> FinishedCell:
    problem, result = spec.problem, results[0]
    optima = [each.optimum for each in problem.pieces.values()]
    assert result.plan is not None
    record = {
        "algorithm_name": spec.algorithm.name,
        "algorithm_settings": spec.algorithm.settings,
        "seed": spec.seed,
        "optimum_value": problem.optimum,
        "checkpoints": list(problem.checkpoints),
        "dtype": str(result.fun.dtype),
        "plan": {**dataclasses.asdict(result.plan), "threads": None},
        "seconds": round(seconds, 3),
        **_environment(),
    }
    if problem.by_instance:
        record |= {"instances": list(problem.by_instance), "optimum_value": optima}
    errors, x = np.hstack(list(map(_errors, results, optima))), np.vstack([each._numbers for each in results])
    nfev = np.hstack([each.nfev for each in results])
    return FinishedCell(spec.key, record, np.array(problem.milestones), errors, nfev, x)
