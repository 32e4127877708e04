"""The rules of differential evolution, and the protocol for writing one. `jaxshade.Recipe` puts them together.

The names in `__all__` are public, and this package's modules are not.
"""

from jaxshade.core.declarations import choice, flag, integer, number, schedule
from jaxshade.core.fitness import Members
from jaxshade.ops.rows import choose_rows, take
from jaxshade.parts.classic import ClassicMutation, GivenParameters
from jaxshade.parts.cma import CmaHybrid
from jaxshade.parts.crossover import Binomial, Exponential
from jaxshade.parts.eigenbasis import EigenbasisCrossover
from jaxshade.parts.front import FrontAndTop, FrontToTop, SuccessRateControl
from jaxshade.parts.inertia import Inertia
from jaxshade.parts.memory import SuccessHistory, lehmer_mean
from jaxshade.parts.mutation import CurrentToPbest, RandomLocalized
from jaxshade.parts.part import ExtraStep, Generation, Outcome, Part, Trials
from jaxshade.parts.population import (
    PerDimension,
    Population,
    constant_size,
    floored_reduction,
    linear_reduction,
)
from jaxshade.parts.repair import Clip, Midpoint, Mirror, Redraw, Retry
from jaxshade.parts.scale import EarlyUniformF, Limits, SinusoidalF
from jaxshade.parts.schedules import Linear, Schedule, Steps, value_at
from jaxshade.parts.selection import OneToOne, Selection, best_first

__all__ = [
    "Binomial",
    "ClassicMutation",
    "Clip",
    "CmaHybrid",
    "CurrentToPbest",
    "EarlyUniformF",
    "EigenbasisCrossover",
    "Exponential",
    "ExtraStep",
    "FrontAndTop",
    "FrontToTop",
    "Generation",
    "GivenParameters",
    "Inertia",
    "Limits",
    "Linear",
    "Members",
    "Midpoint",
    "Mirror",
    "OneToOne",
    "Outcome",
    "Part",
    "PerDimension",
    "Population",
    "RandomLocalized",
    "Redraw",
    "Retry",
    "Schedule",
    "Selection",
    "SinusoidalF",
    "Steps",
    "SuccessHistory",
    "SuccessRateControl",
    "Trials",
    "best_first",
    "choice",
    "choose_rows",
    "constant_size",
    "flag",
    "floored_reduction",
    "integer",
    "lehmer_mean",
    "linear_reduction",
    "number",
    "schedule",
    "take",
    "value_at",
]
