"""The tables that need runs at milestones: running times and the U-score."""

import numpy as np

from jaxshade.names import counted
from jaxshade.study.reporting.markup import Formatted, Table, Value
from jaxshade.study.reporting.tables import fixed, left_out, span
from jaxshade.study.results import function_name
from jaxshade.study.statistics.scores import u_score
from jaxshade.study.statistics.targets import Field, running_times
from jaxshade.suites.suite_rules import RESOLUTION

_MOST_TARGETS = 7


def field_notes(field: Field) -> list[str]:
    notes = [f"From the {counted(len(field.functions), 'function')} that all have."]
    if relative := [function_name(function) for function, floor in field.floors.items() if floor]:
        notes.append(
            f"Targets are above the best value found where no optimum is known: {', '.join(relative)}."
        )
    return notes + left_out(field.block.algorithms, field.algorithms, "cells or checkpoints")


def running_time_tables(field: Field) -> list[Table]:
    """One for every second power of ten, or fewer if there are many."""
    exponents = field.exponents[::-1]
    targets = 10.0 ** np.array(exponents[:: max(2, -(-len(exponents) // _MOST_TARGETS))][::-1])
    rows: list[list[list[Value]]] = [[] for _ in targets]
    for function, floor in field.floors.items():
        cells = [field.cell(algorithm, function) for algorithm in field.algorithms]
        found = np.array([running_times(cell, floor + targets) for cell in cells])
        for table, (lower, upper, successes) in zip(rows, found.T, strict=True):
            # A rival that is known more coarsely must not lose for that.
            may_be_least = np.isfinite(upper) & (lower <= upper.min())
            marks = np.where(upper > RESOLUTION * lower, "≤", "")
            entries = (
                Formatted(f"{mark}{time:,.0f} ({count:.0f}/{cell.final.runs})" if count else "∞", time, bold)
                for cell, mark, time, count, bold in zip(
                    cells, marks, upper.tolist(), successes, may_be_least.tolist(), strict=True
                )
            )
            table.append([function_name(function), *entries])
    notes = [
        "The evaluations that all runs spend until they reach the target or end, divided by the number that reach it, "
        "which is in brackets. Each figure is at most 5% above the exact one, or is marked ≤ where the checkpoints "
        "are too far apart to tell. Each that may be the least is bold.",
        *field_notes(field),
    ]
    title, header = field.block.title, ["function", *field.algorithms]
    return [
        Table(
            f"{title} ert 1e{'-minus-' if target < 1 else ''}{abs(round(np.log10(target)))}",
            f"Expected running time to an error of {target:.0e} on {title}",
            header,
            table,
            notes,
        )
        for target, table in zip(targets, rows, strict=True)
    ]


def u_score_tables(field: Field) -> list[Table]:
    """The score's table, where at least two algorithms can be scored."""
    if len(field.algorithms) < 2:
        return []
    try:
        score = u_score(field.block.results)
    except ValueError:  # the budgets differ, which the comparison says
        return []
    columns = score.parts | {"total": score.total, "sum of ranks": score.rank_sums}
    rows: list = [[name, *(fixed(column[name], 1) for column in columns.values())] for name in score.total]
    milestones = span(min(len(field.cell(a, f).samples) for a in field.algorithms) for f in field.functions)
    notes = [
        f"By CEC2026's rule, whose winner has the least sum of ranks. Speed is read at {milestones} checkpoints.",
        field_notes(field)[0],
        *left_out(field.block.algorithms, field.algorithms, "cells or checkpoints"),
    ]
    title = field.block.title
    return [Table(f"{title} u score", f"U-score on {title}", ["algorithm", *columns], rows, notes)]
