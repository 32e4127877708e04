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
    shade_ils,
)
from jaxshade.bounds import Bounds
from jaxshade.driver.local_search import lbfgsb, mts_ls1
from jaxshade.driver.minimize import minimize
from jaxshade.driver.plan import Plan
from jaxshade.driver.result import Result
from jaxshade.driver.solver import solver
from jaxshade.engine.recipe import Recipe
from jaxshade.engine.record import Status
from jaxshade.host import host
from jaxshade.local.result import LocalResult, LocalStatus

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "LocalResult",
    "LocalStatus",
    "Plan",
    "Recipe",
    "Result",
    "Status",
    "host",
    "ilshade",
    "jade",
    "jso",
    "lbfgsb",
    "lshade",
    "lshade44",
    "lshade50",
    "lshade_cnepsin",
    "lshade_spacma",
    "lsrtde",
    "minimize",
    "mts_ls1",
    "pwi",
    "shade",
    "shade_ils",
    "solver",
    "suites",
]
