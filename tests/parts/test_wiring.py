"""A recipe is refused, when it is made, exactly if one of its parts would miss something."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pytest

import jaxshade as js
from jaxshade.evolution import recipe
from jaxshade.hybrids.ils.sade import SadeMutation, SadeParameters
from jaxshade.hybrids.ils.shade import ArchiveToPbest, NormalHistory
from jaxshade.parts.cma import CmaHybrid
from jaxshade.parts.crossover import Exponential
from jaxshade.parts.memory import SuccessHistory
from jaxshade.parts.mutation import RandomLocalized
from jaxshade.parts.part import Part
from jaxshade.parts.scale import Limits, SinusoidalF
from jaxshade.parts.selection import OneToOne


def trace(algorithm):
    jax.eval_shape(lambda: js.minimize(jnp.sum, [(0, 1)] * 2, algorithm, max_evals=100).fun)


@pytest.mark.parametrize(
    ("factory", "parts", "message"),
    [
        (
            js.lshade_spacma,
            {"parameters": js.lsrtde().parameters},
            "CmaHybrid needs 'slot'.* or SuccessHistory",
        ),
        (js.jso, {"parameters": (SinusoidalF(), SuccessHistory())}, "SinusoidalF needs 'slot'.*earlier part"),
        (js.lshade44, {"parameters": (SuccessHistory(),)}, "Either needs 'strategy'.*from Competition"),
        (js.lsrtde, {"selection": OneToOne()}, "FrontToTop needs 'front'.*from FrontAndTop"),
        (js.jso, {"parameters": ()}, "CurrentToPbest needs 'f'.*SuccessHistory"),
        (js.jso, {"parameters": Limits(f_min=0.5)}, "Binomial needs 'cr'"),
        (js.jso, {"mutation": ()}, "Binomial needs 'mutants'.*CurrentToPbest"),
        (js.jso, {"mutation": (), "crossover": ()}, "jso has no mutation"),
        (js.jso, {"crossover": [Exponential()]}, "no repair after its mutation.*Midpoint"),
        (js.nl_shade_lbc, {"parameters": SuccessHistory()}, "Retry needs 'mean_f'"),
        (js.shade_ils, {"parts": (NormalHistory(), CmaHybrid())}, "In shade-ils, CmaHybrid needs 'slot'"),
    ],
)
def test_what_is_missing_is_named_with_what_gives_it(factory, parts, message):
    with pytest.raises(ValueError, match=message):
        factory(**parts)


@dataclass(frozen=True)
class Silent(NormalHistory):
    """It gives a slot without saying so."""


@dataclass(frozen=True)
class Demanding(Part):
    needs = ("luck",)


def test_a_users_part_is_held_only_to_what_it_declares():
    assert js.lshade_spacma(parameters=(Silent(),)).parameters == (Silent(),)
    with pytest.raises(ValueError, match=r"Demanding needs 'luck'.*gives it\.$"):
        js.jso(mutation=(Demanding(),))


def test_an_archive_that_is_needed_cannot_be_off():
    with pytest.raises(ValueError, match="archive_rate is 0"):
        trace(js.jso(mutation=(ArchiveToPbest(),), archive_rate=0))


def swaps():
    """Each published stage, and a few other parts, in the place of the same stage of three recipes."""
    recipes = [
        js.lshade44(),
        js.lshade_cnepsin(),
        js.lshade_spacma(),
        js.lsrtde(),
        js.rdex(),
        js.nl_shade_lbc(),
    ]
    recipes.append(js.lshade_rsp())
    others = {"parameters": [(SadeParameters(),)], "mutation": [(SadeMutation(),), (RandomLocalized(),)]}
    for stage in ("parameters", "mutation", "crossover", "selection"):
        for parts in dict.fromkeys([*(getattr(each, stage) for each in recipes), *others.get(stage, [])]):
            yield from ((each, {stage: parts}) for each in (recipes[0], *recipes[2:4]))


@pytest.mark.slow
def test_exactly_the_mixtures_that_would_fail_are_refused(monkeypatch):
    def succeeds(action, *errors):
        try:
            action()
        except errors:
            return False
        return True

    accepted = [succeeds(lambda b=base, p=parts: b.replace(**p), ValueError) for base, parts in swaps()]
    monkeypatch.setattr(recipe, "check_wiring", lambda *_: None)
    works = [
        succeeds(lambda b=base, p=parts: trace(b.replace(**p)), KeyError, AttributeError)
        for base, parts in swaps()
    ]
    assert accepted == works
    assert {*works} == {True, False}
