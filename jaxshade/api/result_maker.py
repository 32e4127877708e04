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
from jaxshade.problem.arguments import signed
from jaxshade.problem.ends import Probe, ends_of
from jaxshade.problem.gauge import Gauge
from jaxshade.problem.precision import Caller
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import array_module, held_constant, is_traced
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
        space: By default, only the box of the search.
        sign: -1 where the user maximizes.
        probe, gauge: Evaluate the objective and the constraints near the best points, once the search has ended.
    """

    setup: Setup
    algorithm: str
    caller: Caller
    runs: int | None = None
    plan: Plan | None = None
    aux: Callable[[Record], Any] | None = None
    violations: Callable[[Record], Any] | None = None
    flaws: Callable[[Any, Any], tuple[Any, Any]] | None = None
    space: Space | None = None
    sign: int = 1
    probe: Probe | None = None
    gauge: Gauge | None = None

    def __call__(
        self, records: Record, ended: ArrayLike = Status.BUDGET_SPENT.value, is_sound: bool = True
    ) -> Result:
        """`ended` is the status of the runs that have none of their own. Unless it `is_sound`, none succeeds."""
        aux, found, task = self.aux(records) if self.aux else None, records.best, self.setup.task
        space = self.space or Space.of_box(task.box)
        flaws = self.flaws(found.points, found.fitness.value) if self.flaws and is_sound else (False, False)
        on_bound, has_run_off = ends_of(space, found, self.probe)
        flaws = *flaws, has_run_off
        xp = array_module(task, records, ended, flaws)
        flaws = tuple(xp.broadcast_to(xp.asarray(flaw), records.nfev.shape) for flaw in flaws)
        amounts = found.fitness.violation
        if amounts is None:
            amounts = xp.zeros_like(found.fitness.value)
        elif self.violations and (xp is not np or np.any((amounts > 0) & (amounts < np.inf))):
            amounts = xp.where(
                (amounts > 0) & (amounts < np.inf), xp.asarray(self.violations(records)), amounts
            )
        points = space.rounded(found.points)
        reports = None
        if self.gauge and (is_traced(points) or not np.isnan(points).any()):
            reports = self.gauge.reports(points, xp.asarray(amounts) > 0)
        numbers, positions = (
            space.numbers_as_evaluated(points),
            held_constant(space).positions(held_constant(points)),
        )
        if records.population is not None and not is_traced(records):
            sizes = np.sum(~np.isnan(records.population.points[..., 0]), axis=-1)
            in_use = int(sizes.max())
            records = replace(
                records, population=jax.tree.map(lambda rows: rows[:, :in_use], records.population)
            )
        if self.runs is None:
            each_run = records, aux, flaws, amounts, reports, on_bound, numbers, positions
            records, aux, flaws, amounts, reports, on_bound, numbers, positions = first_row(each_run)
        best = records.best.fitness
        violation = xp.zeros_like(best.value) if best.violation is None else best.violation
        if self.setup.search.traits.is_local:
            # A local search has converged if it has ended with budget to spare.
            has_left = records.nfev + self.setup.search.traits.gradient_cost < task.max_evals
            records = replace(records, converged=has_left & (ended == Status.BUDGET_SPENT.value))
        status = _status(xp, records, violation, ended, *flaws)
        history, population, cut = records.history, records.population, space.box.layout.cut
        points_of_members = population and space.numbers_as_evaluated(space.rounded(population.points))
        in_users_terms = {
            "x": space.x_of(cut(numbers)),
            "population": population and space.x_of(cut(points_of_members)),
        }
        result = Result(
            **(dict.fromkeys(in_users_terms) if space.gives_scalars else in_users_terms),
            fun=signed(self.sign, best.value),
            violation=amounts,
            nfev=records.nfev,
            njev=records.njev,
            nit=records.nit,
            status=status,
            success=xp.isin(status, _SUCCESSES) & is_sound,
            history=None if history is None else History(task.milestones, signed(self.sign, history)),  # type: ignore[arg-type]
            population_fun=None if population is None else signed(self.sign, population.fitness.value),
            algorithm=self.algorithm,
            runs=self.runs,
            plan=self.plan,
            on_bound=space.spread(on_bound, False),
            constraints=reports,
            _numbers=numbers,
            _positions=positions,
            _sign=self.sign,
            _gives_scalars=space.gives_scalars,
        )
        # What a host objective is given, or returns, need not fit on a device.
        return replace(self.caller.arrays(result), aux=aux, **(in_users_terms if space.gives_scalars else {}))


def _status(
    xp: Any, record: Record, violation: Any, ended: ArrayLike, is_spoilt: Any, is_out: Any, has_run_off: Any
) -> Any:
    # A point that `keep_feasible` has barred has a violation, and infinity in place of a value.
    is_barred = (violation > 0) & (violation < np.inf)
    status = xp.asarray(ended, np.int32)
    for applies, reason in (
        (record.converged, Status.CONVERGED),
        (record.stop == Status.TARGET_REACHED.value, Status.TARGET_REACHED),
        (violation > 0, Status.INFEASIBLE),
        (is_spoilt, Status.LOW_PRECISION),
        (has_run_off & (violation == 0), Status.UNBOUNDED),
        (is_out, Status.INDEX_OUT_OF_RANGE),
        (record.best.fitness.value == -np.inf, Status.UNBOUNDED),
        (~(record.best.fitness.value < np.inf) & ~is_barred, Status.NO_FINITE_VALUE),
        (record.stop == Status.INVALID_INPUT.value, Status.INVALID_INPUT),
    ):
        status = xp.where(applies, np.int32(reason), status)
    return status
