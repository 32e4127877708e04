"""From the records of some runs to a `Result`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxshade.api.result import History, Result
from jaxshade.core.record import Record, Status
from jaxshade.ops.rows import first_row
from jaxshade.problem.precision import Caller
from jaxshade.pytree import array_module, is_traced
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup

_SUCCESSES = np.array(
    [
        Status.BUDGET_SPENT,
        Status.TARGET_REACHED,
        Status.CONVERGED,
        Status.STOPPED_BY_CALLBACK,
        Status.RUNNING,
        Status.TIME_SPENT,
    ],
    np.int32,
)


@dataclass(frozen=True)
class ResultMaker:
    """Given records in NumPy arrays, it compiles nothing.

    Attributes:
        runs: With None, there is one run and the result has no axis for it.
        aux: Gives the aux of each run's best point.
        violations: Gives the violations in the constraints' own units, from the records.
        flaws: From the best points and their values to `flaws_of` them.
    """

    setup: Setup
    algorithm: str
    caller: Caller
    runs: int | None = None
    plan: Plan | None = None
    aux: Callable[[Record], Any] | None = None
    violations: Callable[[Record], Any] | None = None
    flaws: Callable[[Any, Any], tuple[Any, Any]] | None = None

    def __call__(
        self, records: Record, ended: ArrayLike = Status.BUDGET_SPENT.value, is_sound: bool = True
    ) -> Result:
        """`ended` is the status of the runs that have none of their own. Unless it `is_sound`, none succeeds."""
        aux, found = self.aux(records) if self.aux else None, records.best
        flaws = self.flaws(found.points, found.fitness.value) if self.flaws and is_sound else (False, False)
        xp = array_module(self.setup.task, records, ended, flaws)
        flaws = tuple(xp.broadcast_to(xp.asarray(flaw), records.nfev.shape) for flaw in flaws)
        amounts = found.fitness.violation
        if amounts is None:
            amounts = xp.zeros_like(found.fitness.value)
        elif self.violations and (xp is not np or np.any((amounts > 0) & (amounts < np.inf))):
            amounts = xp.where(
                (amounts > 0) & (amounts < np.inf), xp.asarray(self.violations(records)), amounts
            )
        if records.population is not None and not is_traced(records):
            sizes = np.sum(~np.isnan(records.population.points[..., 0]), axis=-1)
            in_use = int(sizes.max())
            records = replace(
                records, population=jax.tree.map(lambda rows: rows[:, :in_use], records.population)
            )
        if self.runs is None:
            records, aux, flaws, amounts = first_row((records, aux, flaws, amounts))
        task, best = self.setup.task, records.best.fitness
        violation = xp.zeros_like(best.value) if best.violation is None else best.violation
        if self.setup.search.traits.is_local:
            # A local search has converged if it has ended with budget to spare.
            has_left = records.nfev + self.setup.search.traits.gradient_cost < task.max_evals
            records = replace(records, converged=has_left & (ended == Status.BUDGET_SPENT.value))
        status = _status(xp, records, violation, ended, *flaws)

        def as_given(points: Any) -> Any:
            return task.box.layout.unflatten(self.setup.objective.rounded(points))

        result = Result(
            x=as_given(records.best.points),
            fun=best.value,
            violation=amounts,
            nfev=records.nfev,
            njev=records.njev,
            nit=records.nit,
            status=status,
            success=xp.isin(status, _SUCCESSES) & is_sound,
            history=None if records.history is None else History(task.milestones, records.history),  # type: ignore[arg-type]
            population=records.population and as_given(records.population.points),
            population_fun=None if records.population is None else records.population.fitness.value,
            algorithm=self.algorithm,
            runs=self.runs,
            plan=self.plan,
        )
        # A host objective's aux need not fit on a device.
        return replace(self.caller.arrays(result), aux=aux)


def _status(xp: Any, record: Record, violation: Any, ended: ArrayLike, is_spoilt: Any, is_out: Any) -> Any:
    # A point that `keep_feasible` has barred has a violation, and infinity in place of a value.
    is_barred = (violation > 0) & (violation < np.inf)
    status = xp.asarray(ended, np.int32)
    for applies, reason in (
        (record.converged, Status.CONVERGED),
        (record.stop == Status.TARGET_REACHED.value, Status.TARGET_REACHED),
        (violation > 0, Status.INFEASIBLE),
        (is_spoilt, Status.LOW_PRECISION),
        (is_out, Status.INDEX_OUT_OF_RANGE),
        (record.best.fitness.value == -np.inf, Status.UNBOUNDED),
        (~(record.best.fitness.value < np.inf) & ~is_barred, Status.NO_FINITE_VALUE),
        (record.stop == Status.INVALID_INPUT.value, Status.INVALID_INPUT),
    ):
        status = xp.where(applies, np.int32(reason), status)
    return status
