"""The rules of LSHADE-RSP, NL-SHADE-LBC and RDEx, and the draws that they rest on."""

import ast
import dataclasses
import inspect

import jax.numpy as jnp
import numpy as np
import pytest
from test_rules import KEY, generation, members, outcome, over_generations, trials

import jaxshade as js
from jaxshade import parts, study
from jaxshade.algorithms.nl_shade_lbc import RatedArchive
from jaxshade.ops.devices import Form, in_form
from jaxshade.ops.random import Random
from jaxshade.parts.archive import Archive
from jaxshade.parts.front import Front


def shares(drawn, count):
    return np.bincount(np.ravel(drawn), minlength=count) / np.size(drawn)


@pytest.mark.parametrize("factory", [js.lshade_rsp, js.nl_shade_lbc, js.rdex])
def test_they_are_written_with_public_names(factory):
    """But for the two decorators that make their signatures."""
    tree = ast.parse(inspect.getsource(inspect.getmodule(factory)))
    imports = (node for node in tree.body if isinstance(node, ast.ImportFrom) and "jaxshade" in node.module)
    used = {name.name for node in imports for name in node.names}
    used |= {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "parts"
    }
    assert used - {*js.__all__, *parts.__all__} <= {"shows_settings", "shown_by_name"}


@pytest.mark.parametrize("pressure", [None, 4.0])
@pytest.mark.parametrize(
    ("excluded", "among"), [((), None), ((0, 3, 3), None), ((5, 1, 4), None), ((1, 5), 3)]
)
def test_ranks_are_drawn_by_their_weights(pressure, excluded, among):
    random, ranks = Random(KEY, 1, 40_000, np.float32), np.arange(6)
    drawn = random.rank(
        6, *(jnp.full(40_000, rank, jnp.int32) for rank in excluded), pressure=pressure, among=among
    )
    weights = 6.0 - ranks if pressure is None else np.exp(-pressure * ranks / 6)
    weights[np.isin(ranks, excluded) | (ranks >= (among or 6))] = 0
    assert shares(drawn, 6) == pytest.approx(weights / weights.sum(), abs=0.01)
    assert not shares(drawn, 6)[weights == 0].any()


def test_cauchy_has_its_quartiles_at_one():
    assert np.quantile(Random(KEY, 1, 40_000, np.float32).cauchy(), [0.25, 0.5, 0.75]) == pytest.approx(
        [-1, 0, 1], abs=0.04
    )


def test_the_general_lehmer_mean():
    values, weights = jnp.array([0.2, 0.8, 0.0]), jnp.array([1.0, 3, 0])
    assert parts.lehmer_mean(values, weights, 1, gap=1.5) == pytest.approx(2.6 / (0.2**-0.5 + 3 * 0.8**-0.5))
    assert parts.lehmer_mean(values, weights + 1, 1, gap=1.5) == 0
    assert parts.lehmer_mean(values, weights * 0) == 0


def test_rsp_sizes():
    assert [js.lshade_rsp().population.initial_size(dim, 10**6) for dim in (10, 30, 50, 100)] == [
        348,
        724,
        1017,
        1615,
    ]


def test_rsp_draws_a_sixth_from_the_fixed_slot_and_learns_a_half_from_ties():
    history, g = js.lshade_rsp(initial_cr=0.1).parameters[0], generation(6000)
    state = history.init(g)
    assert np.mean(history.apply(state, g, trials(g)).cr > 0.5) == pytest.approx(1 / 6, abs=0.015)
    learnt = history.learn(state, g, trials(g, f=0.9), outcome(g, np.zeros(6000), ties=True))
    assert learnt.f.values == pytest.approx([0.4, 0.3, 0.3, 0.3, 0.3])


def test_rsp_donors():
    archive = Archive(points=jnp.zeros((30, 3)), filled=jnp.int32(10))
    mutation = js.lshade_rsp().mutation[0]
    drawn = over_generations(
        lambda number: mutation.donors(generation(30, t=0.4, number=number, archive=archive)), 500
    )
    pbest, r1, r2 = map(np.asarray, drawn)
    assert set(pbest.flat) == {0, 1, 2}
    assert not np.any((pbest == np.arange(30)) | (r1 == pbest) | (r2 == pbest) | (r2 == r1))
    assert np.mean(r2 >= 30) == pytest.approx(10 / 40, abs=0.015)
    assert np.mean(r1 >= 15) == pytest.approx(120 / (465 - 29), abs=0.015)


def test_lbc_deals_cr_by_rank_and_resets_a_slot_without_success():
    history, g = js.nl_shade_lbc().parameters[0], generation(8, size=6, t=0.5)
    state = history.init(g)
    assert np.all(np.diff(history.apply(state, g, trials(g)).cr[:6]) >= 0)
    tried = trials(g, f=[0.2, 0.8] * 4)
    failed, won = (history.learn(state, g, tried, outcome(g, gain)) for gain in ([0] * 8, [1, 3] + [0] * 6))
    assert (len(state.f), failed.cr[0], failed.slot, won.slot) == (60, 0.5, 0, 1)
    assert won.f[0] == pytest.approx((0.5 + (0.2**2.5 + 3 * 0.8**2.5) / (0.2 + 3 * 0.8)) / 2)


def test_lbc_parents_displace_only_worse_points_and_not_each_other():
    g = generation(40, values=np.arange(40.0))
    held = members(np.full((40, 3), 9.0), np.repeat([-1.0, 99.0], 20))
    g = dataclasses.replace(g, archive=RatedArchive(held.points, held.fitness, jnp.int32(40)))
    wins = g.rows < 3
    _, archive = js.nl_shade_lbc().selection.select(
        g, members(-g.population.points, g.rows - 0.5), wins, wins, g.size
    )
    assert sorted(archive.fitness.value.tolist()) == [-1] * 20 + [0, 1, 2] + [99] * 17
    assert np.array_equal(archive.points[np.argmax(archive.fitness.value == 1)], g.population.points[1])


@dataclasses.dataclass(frozen=True)
class Scatter(parts.Part):
    """Half of its trials are outside."""

    def apply(self, state, generation, trials):
        f = generation.random.uniform()
        return trials.with_(points=trials.points * 0 + 2 * f[:, None], f=f)


def test_a_retry_keeps_the_first_attempt_inside_and_does_so_alike_on_a_gpu():
    def retried():
        g = generation(4000)
        first = Scatter().apply(None, g, trials(g))
        return first, parts.Retry((Scatter(),), attempts=3).apply(None, g, first)

    first, last = retried()
    assert np.array_equal(last.f[first.f <= 0.5], first.f[first.f <= 0.5])
    assert np.array_equal(last.points[:, 0], 2 * last.f)
    assert np.mean(last.f > 0.5) == pytest.approx(1 / 8, abs=0.015)
    with in_form(Form.GPU):
        assert np.array_equal(retried()[1].points, last.points)


def test_rdex_jitters_what_came_from_the_parent_and_stays_inside():
    g = generation(4000, points=np.tile([0.0, 0.0, 1.0], (4000, 1)))
    points = np.asarray(js.rdex().crossover[-1].apply(None, g, trials(g, points=[0.5, 0.0, 1.0])).points)
    assert (points[:, 0] == 0.5).all() and (np.abs(points) <= 1).all()
    assert np.mean(points[:, 1] != 0) == pytest.approx(0.4, abs=0.025)
    assert np.median(np.abs(points[points[:, 1] != 0, 1])) == pytest.approx(0.1 / 100, rel=0.15)


@pytest.mark.parametrize(("t", "grows", "share"), [(0.69, False, 0), (0.7, False, 0.7), (0.7, True, 1)])
def test_rdex_orders_three_donors_late_in_a_run(t, grows, share):
    def at_start():
        g = generation(t=t, points=np.arange(2000.0)[:, None])
        front = members(g.population.points + 0.5, g.rows + 0.5)
        return dataclasses.replace(g, archive=Front(members=front, slots=g.rows, pointer=jnp.int32(0)))

    part, g = js.rdex(ordered_share_grows=grows).mutation[1], at_start()
    state, x = part.init(g), g.population.points[:, 0]
    made = part.apply(state, g, trials(g, cr_memory=np.full((1, 5), 0.5)))
    a, b, c = np.sort([donor.points[:, 0] for donor in part.donors(at_start())], axis=0)
    is_ordered = made.notes["is_ordered"]
    assert made.points[:, 0] == pytest.approx(np.where(is_ordered, x + made.f * (a - x + b - c), x))
    assert np.mean(is_ordered) == pytest.approx(share, abs=0.03)
    gain = np.where(is_ordered, 1.0, 9.0)
    expected = np.sum(is_ordered) / gain.sum() if 0 < share < 1 else 0.7
    assert part.learn(state, g, made, outcome(g, gain)).share == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "suite", "functions"),
    [("LSHADE-RSP", "cec2017", [5, 7, 8, 16]), ("NL-SHADE-LBC", "cec2022", [2, 4, 6, 8])],
)
def test_they_agree_with_their_authors_runs(shared, name, suite, functions):
    ours = study.run(name.lower(), suite, functions=functions, dims=10, runs=20)
    (verdict,) = study.check(study.load(ours, shared / f"reference/competition/{suite}_{name}.csv"))
    assert (len(verdict.judged), verdict.differing) == (4, [])
