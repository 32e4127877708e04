"""The SHADE family of differential evolution in JAX, batched over seeds."""

from jaxshade import parts, suites
from jaxshade.algorithms.factories import (
    arrde,
    auto,
    de,
    ilshade,
    jade,
    jso,
    lshade,
    lshade44,
    lshade50,
    lshade_cnepsin,
    lshade_rsp,
    lshade_spacma,
    lsrtde,
    nl_shade_lbc,
    pwi,
    rdex,
    shade,
    shade_ils,
)
from jaxshade.api.compose import chain, restart
from jaxshade.api.contract import check_contract
from jaxshade.api.local_methods import lbfgsb, mts_ls1
from jaxshade.api.minimize import minimize
from jaxshade.api.result import Result
from jaxshade.api.solver import solver
from jaxshade.core.bounds import Bounds
from jaxshade.core.record import Status
from jaxshade.evolution.recipe import Recipe
from jaxshade.execution.plan import Plan
from jaxshade.local.algorithm import local_search
from jaxshade.local.result import LocalResult, LocalStatus
from jaxshade.problem.host import host

__version__ = "0.2.0"

__all__ = [
    "Bounds",
    "LocalResult",
    "LocalStatus",
    "Plan",
    "Recipe",
    "Result",
    "Status",
    "arrde",
    "auto",
    "chain",
    "check_contract",
    "de",
    "host",
    "ilshade",
    "jade",
    "jso",
    "lbfgsb",
    "local_search",
    "lshade",
    "lshade44",
    "lshade50",
    "lshade_cnepsin",
    "lshade_rsp",
    "lshade_spacma",
    "lsrtde",
    "minimize",
    "mts_ls1",
    "nl_shade_lbc",
    "parts",
    "pwi",
    "rdex",
    "restart",
    "shade",
    "shade_ils",
    "solver",
    "suites",
]
