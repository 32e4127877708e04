"""When a run solves one of the twelve practical problems, for score.py and drop_in.py."""

import numpy as np
from practical_problems import problems

__all__ = ["EQUALITY_TOL", "problems", "successes"]

EQUALITY_TOL = 1e-4


def successes(problem, values, feasible):
    """Count the runs that end feasible and within 0.1% of the optimum, or for a fit within 1e-6."""
    allowed = 1e-3 * abs(problem.optimum) or 1e-6
    return int(np.sum(np.asarray(feasible) & (np.asarray(values) <= problem.optimum + allowed)))
