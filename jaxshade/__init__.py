"""The SHADE family of differential evolution in JAX, batched over seeds."""

from jaxshade import parts, suites
from jaxshade.algorithms.arrde import arrde
from jaxshade.algorithms.auto import auto
from jaxshade.algorithms.de import de
from jaxshade.algorithms.ilshade import ilshade
from jaxshade.algorithms.jso import jso
from jaxshade.algorithms.lshade44 import lshade44
from jaxshade.algorithms.lshade50 import lshade50, lshade_cnepsin, lshade_spacma
from jaxshade.algorithms.lshade_rsp import lshade_rsp
from jaxshade.algorithms.lsrtde import lsrtde
from jaxshade.algorithms.nl_shade_lbc import nl_shade_lbc
from jaxshade.algorithms.pwi import pwi
from jaxshade.algorithms.rdex import rdex
from jaxshade.algorithms.shade import jade, lshade, shade
from jaxshade.algorithms.shade_ils import shade_ils
from jaxshade.api.compose import chain, restart
from jaxshade.api.contract import check_contract
from jaxshade.api.evaluations import Evaluations
from jaxshade.api.local_methods import lbfgsb, mts_ls1
from jaxshade.api.minimize import maximize, minimize
from jaxshade.api.result import Result
from jaxshade.api.solver import solver
from jaxshade.core.bounds import Bounds
from jaxshade.core.record import Status
from jaxshade.evolution.recipe import Recipe
from jaxshade.fitting.calls import fit, fit_many, least_squares
from jaxshade.fitting.data import FitStatus
from jaxshade.fitting.result import Fit
from jaxshade.methods.algorithm import local_search
from jaxshade.methods.result import LocalResult, LocalStatus
from jaxshade.problem.constraints import Constraint
from jaxshade.problem.host import host
from jaxshade.problem.variables.declarations import Choice, Integer, Real
from jaxshade.runtime.plan import Plan

__version__ = "0.3.0"

__all__ = [
    "Bounds",
    "Choice",
    "Constraint",
    "Evaluations",
    "Fit",
    "FitStatus",
    "Integer",
    "LocalResult",
    "LocalStatus",
    "Plan",
    "Real",
    "Recipe",
    "Result",
    "Status",
    "arrde",
    "auto",
    "chain",
    "check_contract",
    "de",
    "fit",
    "fit_many",
    "host",
    "ilshade",
    "jade",
    "jso",
    "lbfgsb",
    "least_squares",
    "local_search",
    "lshade",
    "lshade44",
    "lshade50",
    "lshade_cnepsin",
    "lshade_rsp",
    "lshade_spacma",
    "lsrtde",
    "maximize",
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
