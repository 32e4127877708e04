"""The rules of classic differential evolution against their formulas."""

import numpy as np
import pytest
from test_rules import generation, over_generations, trials

import jaxshade as js
from jaxshade.parts.classic import ClassicMutation, GivenParameters
from jaxshade.parts.crossover import Binomial, Exponential

FORMULAS = {
    "rand1": lambda x, best, r, f: r[2] + f * (r[0] - r[1]),
    "rand2": lambda x, best, r, f: r[4] + f * (r[0] - r[1] + r[2] - r[3]),
    "best1": lambda x, best, r, f: best + f * (r[0] - r[1]),
    "best2": lambda x, best, r, f: best + f * (r[0] - r[1] + r[2] - r[3]),
    "currenttobest1": lambda x, best, r, f: x + f * (best - x + r[0] - r[1]),
    "randtobest1": lambda x, best, r, f: r[2] + f * (best - r[2] + r[0] - r[1]),
}


@pytest.mark.parametrize("mutant", FORMULAS)
def test_a_mutant_follows_its_formula(mutant):
    part, g = ClassicMutation(mutant=mutant), generation(8)
    x = np.asarray(g.population.points)
    donors = x[np.array(part.donors(generation(8)))]
    found = part.apply(None, g, trials(g, f=0.7)).points
    np.testing.assert_allclose(found, FORMULAS[mutant](x, x[0], donors, 0.7), atol=1e-14)


def test_donors_are_uniform_and_differ_from_the_parent_and_each_other():
    part = ClassicMutation(mutant="rand2")
    donors = np.array(over_generations(lambda number: part.donors(generation(7, number=number))))
    with_parent = np.concatenate([np.broadcast_to(np.arange(7), (1, *donors.shape[1:])), donors])
    assert np.all(np.diff(np.sort(with_parent, axis=0), axis=0) > 0)
    for rows in donors[:, :, 0]:
        np.testing.assert_allclose(np.bincount(rows) / len(rows), [0, *[1 / 6] * 6], atol=0.03)


def test_five_members_are_enough_for_five_donors():
    part = ClassicMutation(mutant="rand2")
    donors = np.array(over_generations(lambda number: part.donors(generation(5, number=number)), 100))
    assert set(donors.ravel()) == set(range(5))


def test_dither_draws_one_f_for_each_generation():
    def draw(number):
        g = generation(number=number)
        made = GivenParameters(f=0.5, dither=0.4, cr=0.2).apply(None, g, trials(g))
        return made.f, made.cr

    f, cr = over_generations(draw)
    assert np.all(f == f[:, :1])
    assert np.all(cr == 0.2)
    np.testing.assert_allclose(np.quantile(f[:, 0], [0, 0.5, 1]), [0.5, 0.7, 0.9], atol=0.02)


@pytest.mark.parametrize(("strategy", "crossover"), [("best2bin", Binomial), ("best2exp", Exponential)])
def test_a_strategy_names_the_mutant_and_the_crossover(strategy, crossover):
    recipe = js.de(strategy)
    assert recipe.settings()["mutant"] == "best2"
    assert isinstance(recipe.crossover[0], crossover)


def test_an_unknown_strategy_is_refused():
    with pytest.raises(ValueError, match="best1bin"):
        js.de("best3bin")
