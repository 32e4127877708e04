"""The SHADE family of differential evolution in JAX, batched over seeds."""

from jaxshade import suites
from jaxshade.algorithms import (
    ilshade,
    jade,
    jso,
    lshade,
    lshade44,
    lshade50,
    lshade_cnepsin,
    lshade_spacma,
    lsrtde,
    pwi,
    shade,
)
from jaxshade.bounds import Bounds
from jaxshade.driver.minimize import minimize
from jaxshade.driver.plan import Plan
from jaxshade.driver.result import Result
from jaxshade.driver.solver import solver
from jaxshade.engine.recipe import Recipe
from jaxshade.engine.record import Status
from jaxshade.host import host

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Plan",
    "Recipe",
    "Result",
    "Status",
    "host",
    "ilshade",
    "jade",
    "jso",
    "lshade",
    "lshade44",
    "lshade50",
    "lshade_cnepsin",
    "lshade_spacma",
    "lsrtde",
    "minimize",
    "pwi",
    "shade",
    "solver",
    "suites",
]
