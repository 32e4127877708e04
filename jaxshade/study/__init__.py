"""Studies: many runs of many algorithms, stored, compared and reported."""

from jaxshade.study.published.criterion import check
from jaxshade.study.reporting.plots import (
    plot_convergence,
    plot_critical_difference,
    plot_distributions,
    plot_targets,
)
from jaxshade.study.reporting.report import report
from jaxshade.study.results import Results
from jaxshade.study.running.driver import run
from jaxshade.study.running.grid import Problem
from jaxshade.study.sources import export, load
from jaxshade.study.statistics.ranking import friedman
from jaxshade.study.statistics.scores import cec2017_score, formula_one_score, u_score
from jaxshade.study.statistics.significance import compare
from jaxshade.study.statistics.targets import expected_running_time

__all__ = [
    "Problem",
    "Results",
    "cec2017_score",
    "check",
    "compare",
    "expected_running_time",
    "export",
    "formula_one_score",
    "friedman",
    "load",
    "plot_convergence",
    "plot_critical_difference",
    "plot_distributions",
    "plot_targets",
    "report",
    "run",
    "u_score",
]
