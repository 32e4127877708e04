"""SHADE-ILS as an algorithm: its settings, and the search that they make."""

from dataclasses import dataclass

import numpy as np

from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.declarations import integer
from jaxshade.core.search import Search
from jaxshade.core.task import Task
from jaxshade.evolution.extra_steps import steps_among
from jaxshade.evolution.search import Evolution
from jaxshade.hybrids.ils.exploration import Exploration
from jaxshade.hybrids.ils.ihdels import IhdelsSearch
from jaxshade.hybrids.ils.search import IteratedSearch
from jaxshade.hybrids.ils.settings import Rules
from jaxshade.methods.algorithm import refuse_autodiff_under_noise
from jaxshade.methods.differences import Differences, even_rows
from jaxshade.methods.lbfgsb import Lbfgsb
from jaxshade.methods.mts import Mts
from jaxshade.methods.search import CoordinateSearch, GradientSearch
from jaxshade.parts.part import Part
from jaxshade.parts.population import InAnyDimension, Population, constant_size
from jaxshade.parts.selection import Selection
from jaxshade.parts.wiring import check_wiring

_SMALLEST_POPULATION = 5  # SaDE's rand/2 has five distinct donors
_AUTHORS_DIFFERENCE_STEP = 1e-8


@dataclass(frozen=True, repr=False)
class ShadeIls(Algorithm):
    """Made by `shade_ils`."""

    name: str
    parts: tuple[Part, ...]
    selection: Selection
    rules: Rules
    population_size: int | None = integer(
        None,
        _SMALLEST_POPULATION,
        "The number of members, or None for 100, or a quarter of a budget below 400.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wiring(self.name, self.parts, self.selection)

    def search(self, context: Context) -> Search:
        box, rules, given_rows = context.box, self.rules, context.given_rows
        if given_rows is not None and given_rows < _SMALLEST_POPULATION:
            raise ValueError(
                f"x0 must be one point or at least {_SMALLEST_POPULATION} rows, but has {given_rows}."
            )
        default = min(100, max(context.max_evals // 4, _SMALLEST_POPULATION))
        sizes = Population(self.population_size or InAnyDimension(default), constant_size)
        size = sizes.initial_size(box.dim, context.max_evals, given_rows)
        evolution = Evolution(sizes, self.parts, self.selection, context.stop_rules, size, capacity=size)
        # It puts its incumbent among the members itself, and counts its evaluations by generations.
        task = Task(box, np.int32(context.max_evals))  # type: ignore[arg-type]
        if steps_among(self.parts) or evolution.member_rows(task):
            raise ValueError(f"{self.name} takes no ExtraStep, and no part that keeps a row for each member.")

        lbfgsb = Lbfgsb(box.lower, box.upper, unit=box.unit, absolute=rules.absolute)
        differences = None
        refuse_autodiff_under_noise(rules.gradient, context)
        if rules.gradient != "autodiff":
            step = _AUTHORS_DIFFERENCE_STEP if rules.absolute else None
            differences = Differences.in_box(box, even_rows(box.dim, most=size), step)
        searches = (
            CoordinateSearch(Mts.in_box(box, rules.mts_step, absolute=rules.absolute)),
            GradientSearch(lbfgsb, differences, rules.gradient_cost, coarsens=False),
            Exploration(evolution),
        )
        return (IhdelsSearch if rules.iteration == "ihdels" else IteratedSearch)(rules, searches)
