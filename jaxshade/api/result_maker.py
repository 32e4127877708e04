"""From the records of some runs to a `Result`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxshade.api.evaluations import Rows, as_evaluations
from jaxshade.api.result import History, Result
from jaxshade.core.record import Record, Status
from jaxshade.ops.rows import first_row
from jaxshade.problem.arguments import signed
from jaxshade.problem.ends import Probe, ends_of
from jaxshade.problem.gauge import Gauge
from jaxshade.problem.precision import Caller
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import Deferred, array_module, held_constant, is_traced
from jaxshade.runtime.evaluation_log import EvaluationLog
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
        Status.FOUND_AGAIN,
        Status.SEPARABLE,
        Status.STALLED,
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
        log, given: A host objective's calls, and the evaluations that the search was given.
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
    log: EvaluationLog | None = None
    given: Rows | None = None

    def __call__(
        self, records: Record, ended: ArrayLike = Status.BUDGET_SPENT.value, is_sound: bool = True
    ) -> Result:
        """`ended` is the status of the runs that have none of their own. Unless it `is_sound`, none succeeds."""
        task, best, traits = self.setup.task, records.best, self.setup.search.traits
        space = self.space or Space.of_box(task.box)
        aux, points = self.aux(records) if self.aux else None, space.rounded(best.points)
        on_bound, has_run_off = ends_of(space, best, self.probe)
        flaws = self.flaws(best.points, best.fitness.value) if self.flaws and is_sound else (False, False)
        flaws = *flaws, has_run_off
        xp = array_module(task, records, ended, flaws)
        flaws = tuple(xp.broadcast_to(xp.asarray(flaw), records.nfev.shape) for flaw in flaws)
        violation = (
            xp.zeros_like(best.fitness.value) if best.fitness.violation is None else best.fitness.violation
        )
        amounts, is_measured = violation, (violation > 0) & (violation < np.inf)
        if self.violations and (xp is not np or np.any(is_measured)):
            amounts = xp.where(is_measured, xp.asarray(self.violations(records)), violation)
        if traits.is_local:
            # A local search has converged if it has ended with budget to spare.
            has_left = records.nfev + traits.gradient_cost < task.max_evals
            records = replace(records, converged=has_left & (ended == Status.BUDGET_SPENT.value))
        if records.verdict is not None:
            has_left = records.nfev < task.max_evals  # which a later search in a chain may have spent
            ended = xp.where(has_left & (records.verdict != Status.RUNNING.value), records.verdict, ended)
        status = _status(xp, records, violation, ended, *flaws)
        population = records.population
        if population is not None and not is_traced(records):
            in_use = int(np.sum(~np.isnan(population.points[..., 0]), axis=-1).max())
            population = jax.tree.map(lambda rows: rows[:, :in_use], population)
        is_evaluated = is_traced(points) or not np.isnan(points).any()
        fields = self._of_the_runs(
            {
                "fun": signed(self.sign, best.fitness.value),
                "violation": amounts,
                "nfev": records.nfev,
                "nfailed": self.log.nfailed.copy() if self.log else xp.zeros_like(records.nfev),
                "njev": records.njev,
                "nit": records.nit,
                "status": status,
                "success": xp.isin(status, _SUCCESSES) & is_sound,
                "history": signed(self.sign, records.history),
                "population": population and space.numbers_as_evaluated(space.rounded(population.points)),
                "population_fun": population and signed(self.sign, population.fitness.value),
                "constraints": self.gauge.reports(points, violation > 0)
                if self.gauge and is_evaluated
                else None,
                "_numbers": space.numbers_as_evaluated(points),
                "_positions": held_constant(space).positions(held_constant(points)),
            }
        )
        members, history = fields.pop("population"), fields.pop("history")
        x = [
            None if each is None else space.x_of(task.box.layout.cut(each))
            for each in (fields["_numbers"], members)
        ]
        fields["history"] = None if history is None else History(task.milestones, history)  # type: ignore[arg-type]
        # What a host objective is given, or returns, need not fit on a device.
        fields, converted = self.caller.arrays((fields, None if space.gives_scalars else x))
        x = converted or x
        return Result(
            **fields,
            x=x[0],
            population=x[1],
            aux=self._of_the_runs(aux),
            on_bound=self._on_bound(space, on_bound),
            first_failure=self.log.first_failure if self.log else None,
            evaluations=self._evaluations(space),
            algorithm=self.algorithm,
            runs=self.runs,
            plan=self.plan,
            _sign=self.sign,
            _gives_scalars=space.gives_scalars,
        )

    def _evaluations(self, space: Space) -> Any:
        if not (self.log and self.log.keeps_all):
            return None
        self.log.kept = [self.log.joined(self.log.kept)]
        own = Rows.logged(self.log.kept[0], space)
        return as_evaluations([self.given, own] if self.given else [own], space, self.sign)

    def _of_the_runs(self, tree: Any) -> Any:
        return first_row(tree) if self.runs is None else tree

    def _on_bound(self, space: Space, flat: Any) -> Any:
        search = Caller.now()

        def flags() -> Any:
            with search.entered():
                found = space.spread(self._of_the_runs(flat() if callable(flat) else flat), False)
                # Beside a number of the search's dtype, they become arrays of the kind that `fun` is.
                return self.caller.arrays((found, np.zeros((), space.box.dtype)))[0]

        return Deferred(flags) if callable(flat) else flags()


def _status(
    xp: Any, record: Record, violation: Any, ended: ArrayLike, is_spoilt: Any, is_out: Any, has_run_off: Any
) -> Any:
    # A point that `keep_feasible` has barred has a violation, and infinity in place of a value.
    is_barred = (violation > 0) & (violation < np.inf)
    status = xp.asarray(ended, np.int32)
    for applies, reason in (
        (record.converged, Status.CONVERGED),
        (record.stop == Status.STALLED.value, Status.STALLED),
        (record.stop == Status.TARGET_REACHED.value, Status.TARGET_REACHED),
        (violation > 0, Status.INFEASIBLE),
        (is_spoilt, Status.LOW_PRECISION),
        (has_run_off & (violation == 0), Status.UNBOUNDED),
        (is_out, Status.INDEX_OUT_OF_RANGE),
        (record.best.fitness.value == -np.inf, Status.UNBOUNDED),
        (~(record.best.fitness.value < np.inf) & ~is_barred, Status.NO_FINITE_VALUE),
        (ended == Status.TOO_MANY_FAILURES.value, Status.TOO_MANY_FAILURES),
        (record.stop == Status.INVALID_INPUT.value, Status.INVALID_INPUT),
    ):
        status = xp.where(applies, np.int32(reason), status)
    return status
