"""How often an algorithm solves the 24 constrained problems of CEC2006, as `pymoo` has them.

A run solves a problem if it ends feasible and within 1e-4 of the best known value. G20 has no known feasible point.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.gradient
from pymoo.problems import get_problem
from scipy.optimize import NonlinearConstraint

import jaxshade as js

NAMES = [f"g{number}" for number in range(1, 25)]


def load(name):
    """The best known value, and the arguments of `minimize`."""
    problem = get_problem(name)
    best = float(np.min(problem.pareto_front()))

    def output(key):
        def evaluate(x):
            found = {}
            pymoo.gradient.activate("jax")
            try:
                problem._evaluate(x[None], found)
            finally:
                pymoo.gradient.deactivate()
            return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(found[key])])

        return evaluate

    constraints = [NonlinearConstraint(output("G"), -np.inf, 0)] if problem.n_ieq_constr else []
    constraints += [NonlinearConstraint(output("H"), 0, 0)] if problem.n_eq_constr else []
    # The competition's rule for equalities, which its best known values rely on.
    options = {"constraints": constraints, "equality_tol": 1e-4 if problem.n_eq_constr else None}
    return best, {"fun": output("F"), "bounds": js.Bounds(problem.xl, problem.xu), **options}


def solved_runs(name, algorithm, **options):
    """How many runs solve it, and how many end feasible."""
    best, problem = load(name)
    result = js.minimize(**problem, algorithm=algorithm, **options)
    return int(np.sum(result.success & (result.fun <= best + 1e-4))), int(np.sum(result.success))
