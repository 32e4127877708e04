"""Each rule against a worked case or a plain NumPy statement of it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import search_of
from scipy import stats

import jaxshade as js
from jaxshade.core.bounds import as_box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.search import Start
from jaxshade.core.task import Task
from jaxshade.evolution.epsilon import epsilon_at, initial_epsilon, share_under_equality
from jaxshade.ops.random import Random, positive_cauchy_quantile
from jaxshade.parts import cma
from jaxshade.parts.archive import Archive
from jaxshade.parts.clock import Clock
from jaxshade.parts.competition import Competition
from jaxshade.parts.crossover import Binomial, Exponential
from jaxshade.parts.eigenbasis import EigenbasisCrossover
from jaxshade.parts.front import Front, FrontAndTop, FrontToTop, SuccessRateControl
from jaxshade.parts.inertia import Inertia
from jaxshade.parts.memory import SuccessHistory
from jaxshade.parts.mutation import CurrentToPbest, RandomLocalized
from jaxshade.parts.part import Generation, Outcome, Trials
from jaxshade.parts.repair import Midpoint, Mirror, Redraw
from jaxshade.parts.scale import EarlyUniformF, SinusoidalF
from jaxshade.parts.selection import OneToOne

KEY = jnp.array([1, 2], jnp.uint32)


def members(points, values=None):
    values = np.arange(len(points)) if values is None else values
    return Members(points=jnp.asarray(points, float), fitness=Fitness.of(jnp.asarray(values, float)))


def generation(rows=6, dim=3, *, size=None, t=0.0, number=1, archive=None, points=None, values=None):
    """In the box [-1, 1]. Equal arguments give equal draws."""
    points = np.random.default_rng(0).uniform(-1, 1, (rows, dim)) if points is None else np.asarray(points)
    rows, dim = points.shape
    clock = Clock.start(size or rows, jnp.int32(1000), np.float64)
    clock = dataclasses.replace(clock, generation=jnp.int32(number), t=jnp.float64(t))
    return Generation(
        box=as_box([(-1, 1)] * dim),
        clock=clock,
        population=members(points, values),
        archive=archive,
        epsilon=None,
        random=Random(KEY, number, rows, np.float64),
        count_generations=lambda: jnp.int32(100),
    )


def trials(g, points=None, f=0.5, cr=0.5, **notes):
    f, cr = (jnp.broadcast_to(jnp.asarray(value, float), g.rows.shape) for value in (f, cr))
    points = (
        g.population.points
        if points is None
        else jnp.broadcast_to(jnp.asarray(points), g.population.points.shape)
    )
    return Trials(parents=g.population, points=points, f=f, cr=cr, notes=jax.tree.map(jnp.asarray, notes))


def outcome(g, gain, ties=False):
    gain = jnp.asarray(gain, float)
    return Outcome(
        success=gain > 0,
        not_worse=(gain > 0) | jnp.asarray(ties),
        gain=gain,
        survivors=g.population,
        next_clock=g.clock,
    )


def over_generations(draw, count=3000):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(jnp.arange(1, count + 1)))


@pytest.mark.parametrize("location", [0.01, 0.5, 1.0])
def test_f_is_cauchy_redrawn_while_not_positive_and_capped(location, branch):
    uniform = np.linspace(1e-6, 1 - 1e-9, 500)
    law = stats.cauchy(location, 0.1)
    expected = np.minimum(law.ppf(law.cdf(0) + uniform * law.sf(0)), 1)
    found = positive_cauchy_quantile(
        jnp.asarray(uniform), jnp.array([location]), 0.1, jnp.zeros(500, jnp.int32)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def remember(part, state=None, f=(0.2, 0.8, 0.9, 0.9), cr=(0.4, 0.1, 1, 1), gain=(1, 3, 0, 0)):
    g = generation(4)
    return part.learn(state or part.init(g), g, trials(g, f=f, cr=cr), outcome(g, gain))


@pytest.mark.parametrize(
    ("settings", "f", "cr"),
    [
        ({}, 1.96 / 2.6, 0.19 / 0.7),
        ({"cr_mean": "arithmetic"}, 1.96 / 2.6, 0.7 / 4),
        ({"learning_rate": 0.5}, (0.5 + 1.96 / 2.6) / 2, (0.5 + 0.19 / 0.7) / 2),
        ({"learning_rate": 0.1, "weighted": False, "cr_mean": "arithmetic"}, 0.45 + 0.068, 0.45 + 0.025),
    ],
)
def test_a_memory_slot_takes_the_mean_of_the_successes(settings, f, cr):
    state = remember(SuccessHistory(memory_size=2, **settings))
    np.testing.assert_allclose([state.f.values, state.cr.values], [[f, 0.5], [cr, 0.5]])
    assert state.f.pointer[0] == 1


def test_without_a_success_the_memory_stays():
    state = remember(SuccessHistory(memory_size=2), gain=(0, 0, 0, 0))
    assert (list(state.f.values), state.f.pointer[0]) == ([0.5, 0.5], 0)


@pytest.mark.parametrize(
    ("terminal", "then", "later"),
    [("sticky", -1, -1), ("transient", -1, 0.19 / 0.7), ("none", 0, 0.19 / 0.7)],
)
def test_the_terminal_value(terminal, then, later):
    part = SuccessHistory(memory_size=1, terminal=terminal)
    state = remember(part, cr=(0, 0, 1, 1))
    assert state.cr.values[0] == then
    g = generation(50)
    assert bool(part.apply(state, g, trials(g)).cr.any()) == (terminal == "none")
    assert remember(part, state).cr.values[0] == pytest.approx(later)


def test_the_last_slot_of_ilshade_loses_its_update():
    part = SuccessHistory(memory_size=2, last_slot=0.9)
    state = remember(part, remember(part))
    assert (state.f.values[1], state.cr.values[1], state.f.pointer[0]) == (0.9, 0.9, 0)


@pytest.mark.parametrize(
    ("recipe", "t", "f", "cr"),
    [
        (js.jso(), 0.24, 0.7, 0.7),
        (js.jso(), 0.25, 0.7, 0.6),
        (js.jso(), 0.6, 1, 0),
        (js.ilshade(), 0.3, 0.8, 0.25),
        (js.ilshade(), 0.74, 0.9, 0),
        (js.lshade50(), 0.49, 0.5, 0),
        (js.lshade50(), 0.5, 1, 0),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_caps_and_floors(recipe, t, f, cr):
    g = generation(t=t)
    limited = recipe.parameters[1].apply(None, g, trials(g, f=1, cr=0))
    assert (limited.f[0], limited.cr[0]) == (f, cr)


@pytest.mark.parametrize(
    ("size", "filled", "share", "best"), [(4, 0, 0.05, 2), (4, 3, 0.05, 2), (25, 10, 0.1, 3)]
)
def test_donors_are_distinct_and_live(size, filled, share, best):
    archive = Archive(points=jnp.zeros((40, 3)), filled=jnp.int32(filled))
    part = CurrentToPbest(pbest_share=share)
    drawn = over_generations(
        lambda number: part.donors(generation(30, size=size, number=number, archive=archive)), 500
    )
    pbest, r1, r2 = (rows[:, :size] for rows in drawn)
    for target in range(size):
        assert set(pbest[:, target]) == set(range(best))
        assert set(r1[:, target]) == set(range(size)) - {target}
        assert set(r2[:, target]) == set(range(size + filled)) - {target}
    assert (r1 != r2).all()


@pytest.mark.parametrize(("t", "may_be_itself"), [(0.49, False), (0.5, True)])
def test_jso_keeps_pbest_from_the_target_early_on(t, may_be_itself):
    pbest = over_generations(
        lambda number: js.jso().mutation[0].donors(generation(4, t=t, number=number))[0], 50
    )
    assert (pbest == np.arange(4)).any() == may_be_itself


def test_weighted_current_to_pbest_with_archived_donors():
    archive = Archive(points=jnp.asarray(np.random.default_rng(1).normal(size=(30, 3))), filled=jnp.int32(20))
    part, f = js.jso().mutation[0], np.linspace(0.1, 1, 12)
    pbest, r1, r2 = map(np.asarray, part.donors(generation(12, t=0.3, archive=archive)))
    g = generation(12, t=0.3, archive=archive)
    x = np.asarray(g.population.points)
    expected = (
        x + 0.8 * f[:, None] * (x[pbest] - x) + f[:, None] * (x[r1] - np.vstack([x, archive.points])[r2])
    )
    assert (r2 >= 12).any()
    np.testing.assert_allclose(part.apply(None, g, trials(g, f=f)).points, expected)


def test_randrl_starts_from_the_best_of_three_others():
    base, plus, minus = over_generations(
        lambda number: RandomLocalized().donors(generation(4, number=number))
    )
    everyone = np.sort([base, plus, minus, np.broadcast_to(np.arange(4), base.shape)], axis=0)
    assert (everyone == np.arange(4)[:, None, None]).all()
    assert (base < np.minimum(plus, minus)).all()
    assert np.mean(plus < minus) == pytest.approx(0.5, abs=0.02)
    fixed = over_generations(lambda number: RandomLocalized("fixed").donors(generation(4, number=number)))
    np.testing.assert_array_equal(fixed, np.sort([base, plus, minus], axis=0))


@pytest.mark.parametrize(("size", "best"), [(4, 1), (12, 3)])
def test_a_distinct_pbest_is_none_of_the_other_three(size, best):
    part = CurrentToPbest(pbest_share=0.25, pbest_minimum=1, pbest_distinct=True)
    drawn = over_generations(lambda number: part.donors(generation(size, number=number)), 300)
    four = np.sort([*drawn, np.broadcast_to(np.arange(size), drawn[0].shape)], axis=0)
    assert (np.diff(four, axis=0) > 0).all() and four.max() == size - 1
    for target in range(size):
        assert set(drawn[0][:, target]) == (set(range(best)) - {target} or {1})


def crossed(part, cr, dim=10):
    g = generation(5000, dim)
    return np.asarray(part.apply(None, g, trials(g, points=7.0, cr=cr)).points == 7)


@pytest.mark.parametrize(("forced", "extra"), [("always", 0.9), ("if-none", 0.9**10), ("never", 0)])
def test_binomial_crossover(forced, extra):
    counts = crossed(Binomial(forced), 0.1).sum(axis=1)
    assert counts.mean() == pytest.approx(1 + extra, abs=0.05)
    assert counts.min() == (forced != "never")


def test_exponential_crossover_copies_one_cyclic_stretch():
    mask = crossed(Exponential(), 0.7)
    assert ((mask & ~np.roll(mask, 1, axis=1)).sum(axis=1) == ~mask.all(axis=1)).all()
    np.testing.assert_allclose(mask.mean(axis=0), (1 - 0.7**10) / (10 * 0.3), atol=0.03)
    assert crossed(Exponential(), 1).all()
    assert (crossed(Exponential(), 0).sum(axis=1) == 1).all()
    assert crossed(Exponential(mutation_probability=True), 0.55).mean() == pytest.approx(0.55, abs=0.02)


def test_repairs():
    def repaired(part):
        g = generation(points=np.full((4, 5), 0.5))
        return np.asarray(part.apply(None, g, trials(g, points=[1.25, -3.5, 0.3, 1.0, np.nan])).points)

    np.testing.assert_allclose(repaired(Midpoint())[0], [0.75, -0.25, 0.3, 1, 0.75])
    np.testing.assert_allclose(repaired(Mirror())[0], [0.75, 0.5, 0.3, 1, 0])
    redrawn = repaired(Redraw())
    assert (redrawn[:, 2:4] == [0.3, 1]).all()
    assert len(set(redrawn[:, [0, 1, 4]].ravel())) == 12
    assert (np.abs(redrawn) <= 1).all()


def test_the_archive_takes_points_as_if_one_at_a_time(branch):
    rng = np.random.default_rng(0)
    archive, expected = Archive(points=jnp.zeros((9, 2)), filled=jnp.int32(0)), []
    for limit in (8, 8, 8, 7, 5):
        points, wanted = rng.normal(size=(6, 2)), rng.random(6) < 0.6
        slots = np.asarray(generation(6).random.index(limit))
        del expected[limit:]
        for point, slot in zip(points[wanted], slots[wanted], strict=True):
            expected[slot : slot + 1] = [point] if len(expected) == limit else expected[slot : slot + 1]
            expected += [point] * (len(expected) < limit)
        archive = archive.limited_to(limit).add(
            jnp.asarray(points), jnp.asarray(wanted), limit, generation(6)
        )
        np.testing.assert_array_equal(archive.points[: archive.filled], expected)


@pytest.mark.parametrize(
    ("ties", "content", "population", "archived"),
    [("trial", "parent", [13, 0, 11, 2], 3), ("parent", "trial", [13, 0, 1, 2], 13)],
)
def test_one_to_one_selection(ties, content, population, archived):
    part, parents = OneToOne(ties, 1.0, content), np.arange(4.0)[:, None]
    g = generation(points=parents, archive=part.init(members(parents)))
    flags = jnp.array([False, False, False, True]), jnp.array([False, True, False, True])
    survivors, archive = part.select(g, members(parents + 10, [5, 1, 7, -1]), *flags, jnp.int32(4))
    assert list(survivors.points[:, 0]) == population
    assert list(archive.points[: archive.filled, 0]) == [archived]


@pytest.mark.parametrize(("dim", "generations"), [(10, 2163), (30, 2745), (50, 3022), (100, 3401)])
def test_the_schedule_has_the_generation_counts_that_cnepsin_hard_codes(dim, generations):
    search = search_of(js.lshade_cnepsin(), dim)
    task = Task(as_box([(-1, 1)] * dim), jnp.int32(10_000 * dim))
    assert (
        jax.jit(lambda: search.init(task, Start(key=KEY, budget=task.max_evals)).parts[1].generations)()
        == generations
    )


def test_initial_sizes():
    assert [search_of(js.jso(), dim).traits.rows for dim in (10, 30, 50, 100)] == [182, 466, 692, 1151]
    assert search_of(js.lshade44(cec2015_function=3), 30).traits.rows == 270


def test_the_schedule_holds_for_budgets_that_overflow_a_product():
    clock = dataclasses.replace(
        Clock.start(1800, jnp.int32(2 * 10**9), np.float32), evals=jnp.int32(10**9 - 1800)
    )
    assert js.lshade().population.tick(clock, clock.trials, 1800).size == 902


def test_strategies_compete_and_remember_apart():
    part, g = Competition(SuccessHistory(memory_size=2), strategies=4), generation(6)
    tried = trials(g, f=[0.3, 0.3, 0.9, 0.1, 0.1, 0.1], strategy=np.array([0, 0, 1, 2, 3, 3]))
    results = outcome(g, [1, 2, 1, 0, 0, 0], ties=[False, False, False, True, False, False])
    state = part.learn(part.init(g), g, tried, results)
    np.testing.assert_allclose(part.probabilities(state.wins), np.array([4, 3, 3, 2]) / 12)
    np.testing.assert_allclose(state.memories.f.values[:, 0], [0.3, 0.9, 0.5, 0.5])
    many = generation(6000)
    drawn = part.apply(state, many, trials(many)).notes["strategy"]
    np.testing.assert_allclose(np.bincount(drawn) / 6000, np.array([4, 3, 3, 2]) / 12, atol=0.02)
    for wins, resets in ((28, False), (29, True)):
        later = part.learn(dataclasses.replace(state, wins=jnp.array([wins, 0.0, 0, 0])), g, tried, results)
        assert (later.wins.sum() == 0) == resets


@pytest.mark.parametrize(
    ("settings", "moves"),
    [
        ({}, True),
        ({"inertia_share": 0.5}, False),
        ({"inertia_count": 1}, True),
        ({"inertia_count": 2}, False),
    ],
)
def test_inertia_is_the_mean_successful_move(settings, moves):
    part, g = Inertia(**settings), generation(points=np.ones((4, 2)))
    state = part.learn(
        part.init(g), g, trials(g, [[2, 1], [9, 9], [4, 0], [9, 9.0]]), outcome(g, [1, 0, 50, 0])
    )
    np.testing.assert_allclose(
        part.apply(state, g, trials(g, f=0.5)).points[0], [2, 0.75] if moves else [1, 1]
    )


def test_early_uniform_f():
    early, late = (
        EarlyUniformF().apply(None, g, trials(g, f=0.9)).f
        for g in (generation(500, t=0.5), generation(t=0.51))
    )
    np.testing.assert_allclose([early.min(), early.max()], [0.45, 0.55], atol=2e-3)
    assert (late == 0.9).all()


def test_the_sinusoidal_rule_with_more_success_is_taken():
    part, g = SinusoidalF(), generation(number=30, t=0.2)
    for rising_was_used, gain, rises in (
        (True, [1] * 5 + [0], True),
        (True, [1] + [0] * 5, False),
        (False, [1] * 6, False),
    ):
        tried = trials(g, rising=rising_was_used, frequency=np.full(6, 0.2))
        state = part.learn(part.init(g), g, tried, outcome(g, gain))
        assert state.frequency.values[0] == pytest.approx(0.2)
        made = part.apply(state, g, trials(g, slot=np.zeros(6, np.int32)))
        wave = np.sin(2 * np.pi * made.notes["frequency"] * 30) * 30 / 100
        np.testing.assert_allclose(made.f, 0.5 * (1 + rises * wave))


def test_crossover_in_the_eigenbasis_of_the_nearest_half():
    part = EigenbasisCrossover(eigenbasis_probability=1.0, repair_after_rotation=False)
    g = generation(30, size=21)
    x = np.asarray(g.population.points)
    nearest = x[np.argsort(np.linalg.norm(x[:21] - x[0], axis=1))[:11]]
    basis = np.linalg.eigh(np.cov(nearest.T))[1]
    made = np.asarray(part.apply(None, g, trials(g, points=0.1, cr=0.3)).points) @ basis
    from_mutant, from_parent = np.isclose(made, np.full(3, 0.1) @ basis), np.isclose(made, x @ basis)
    assert (from_mutant ^ from_parent).all()
    assert from_mutant.any(axis=1).all()
    assert from_parent.any()


def test_the_cma_update():
    dim, size, evals = 3, 11, 40
    g = generation(14, dim, size=14)
    old = cma.adapt(
        cma.CmaHybrid().init(g).gaussian, g.population.points[7:], jnp.float64(14), 20.0, np.ones(dim, bool)
    )
    new = cma.adapt(old, g.population.points[:7], jnp.float64(size), float(evals), np.ones(dim, bool))

    def weights(n):
        raw = np.log(n / 2 + 0.5) - np.log(np.arange(1, n // 2 + 1))
        return raw / raw.sum()

    mu0, w = 1 / np.sum(weights(14) ** 2), weights(size)
    mu = 1 / np.sum(w**2)
    cc, cs = (4 + mu0 / dim) / (dim + 4 + 2 * mu0 / dim), (mu0 + 2) / (dim + mu0 + 5)
    c1 = 2 / ((dim + 1.3) ** 2 + mu0)
    cmu = min(1 - c1, 2 * (mu0 - 2 + 1 / mu0) / ((dim + 2) ** 2 + mu0))
    ys = (np.asarray(g.population.points[:5]) - old.mean) / old.sigma
    y = w @ ys
    values, vectors = np.linalg.eigh(old.covariance)
    ps = (1 - cs) * old.sigma_path + np.sqrt(cs * (2 - cs) * mu) * vectors @ np.diag(
        values**-0.5
    ) @ vectors.T @ y
    h = float(ps @ ps / (dim * (1 - (1 - cs) ** (2 * evals / size))) < 2 + 4 / (dim + 1))
    pc = (1 - cc) * old.covariance_path + h * np.sqrt(cc * (2 - cc) * mu) * y
    rank_one = np.outer(pc, pc) + (1 - h) * cc * (2 - cc) * old.covariance
    chi = np.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    damping = 1 + cs + 2 * max(0, np.sqrt((mu0 - 1) / (dim + 1)) - 1)
    np.testing.assert_allclose(new.mean, old.mean + old.sigma * y)
    np.testing.assert_allclose(
        new.covariance, (1 - c1 - cmu) * old.covariance + c1 * rank_one + cmu * ys.T @ np.diag(w) @ ys
    )
    np.testing.assert_allclose(new.sigma, old.sigma * np.exp(cs / damping * (np.linalg.norm(ps) / chi - 1)))


def test_the_de_share_follows_the_gain_and_a_broken_cma_stays_off():
    part, g = cma.CmaHybrid(), generation(4)
    tried, results = trials(g, from_de=np.array([True, False, False, True])), outcome(g, [1, 3, 0, 0])
    start = part.init(g)
    assert part.learn(start, g, tried, results).de_share.values[0] == pytest.approx(0.8 * 0.5 + 0.2 * 0.25)
    broken = dataclasses.replace(start, gaussian=dataclasses.replace(start.gaussian, sigma=jnp.float64(0)))
    off = part.learn(broken, g, tried, results)
    many = generation(100)
    assert part.apply(off, many, trials(many, slot=np.zeros(100, np.int32))).notes["from_de"].all()


def test_lsrtde_overwrites_its_front_in_turn():
    # By slot, the front holds 3, 0, 4, 1, 2; the two successes go to slots 4 and 0.
    points = np.arange(5.0)[:, None]
    front = Front(members=members(points), slots=jnp.array([1, 3, 4, 0, 2], jnp.int32), pointer=jnp.int32(4))
    g = generation(points=points - 1, values=np.arange(5) - 1, archive=front)
    values, won = np.array([9, 0.5, 9, 3.5, 9]), jnp.array([False, True, False, True, False])
    top, front = FrontAndTop().select(g, members(values[:, None], values), won, won, jnp.int32(4))
    assert list(top.points[:4, 0]) == [-1, 0, 0.5, 1]
    assert list(front.members.points[np.argsort(front.slots[:4]), 0]) == [3.5, 0, 1, 0.5]
    assert front.pointer == 1


def test_lsrtde_draws_by_rank_and_keeps_slots_apart():
    slots = np.array([2, 0, 1, 5, 4, 3], np.int32)
    front = Front(members=members(np.zeros((6, 3))), slots=jnp.asarray(slots), pointer=jnp.int32(0))
    target, pbest, r1, r2 = over_generations(
        lambda number: FrontToTop().donors(generation(number=number, archive=front), 0.1)
    )
    assert set(pbest.ravel()) == {0, 1}
    assert set(r2.ravel()) == set(target.ravel()) == set(range(6))
    assert ((pbest != slots[target]) & (slots[r1] != pbest) & (r2 != pbest) & (r2 != slots[r1])).all()
    weights = np.exp(-3 * np.arange(6) / 6) * (slots != 0)
    np.testing.assert_allclose(
        np.bincount(r1[pbest == 0]) / np.sum(pbest == 0), weights / weights.sum(), atol=0.02
    )


def test_lsrtde_follows_the_success_rate():
    part, g, many = SuccessRateControl(), generation(4), generation(4000)
    state = part.learn(
        part.init(g), g, trials(g, realised_cr=np.array([0.4, 1, 1, 1])), outcome(g, [2, 0, 0, 0])
    )
    assert state.cr.values[0] == pytest.approx(0.7)
    made = part.apply(state, many, trials(many))
    np.testing.assert_allclose([made.f.mean(), made.f.std()], [0.4 + 0.25 * np.tanh(1.25), 0.02], atol=2e-3)
    assert made.notes["pbest_share"] == pytest.approx(0.7 * np.exp(-1.75))


def test_the_tolerance_for_violations_shrinks_to_nothing():
    epsilon = initial_epsilon(jnp.arange(10.0, 0, -1), jnp.int32(10))
    live = jnp.arange(4) < 3
    over_time = [
        epsilon_at(epsilon, t, jnp.array([0, 1, 2, 9.0]), live, False, 1) for t in (0, 0.25, 0.5, 0.9)
    ]
    assert over_time == [3, 3 / 32, 0, 0]
    # With no feasible member, the range of the live and finite violations limits it, however early it is.
    for lowest, has_equality, limit in [(0.2, False, 0.69), (0.5, False, 0), (0.5, True, 1.2), (1, True, 0)]:
        violations = jnp.array([lowest, 2.5, jnp.inf, 0])
        assert epsilon_at(epsilon, 0, violations, live, has_equality, 0.6) == pytest.approx(limit)
    assert epsilon_at(epsilon, 0, jnp.full(4, jnp.inf), live, False, 1) == 3
    for allowed, shrinks, share in [(1, True, 1), (1, False, 0.55), (0.4, True, 0.4), (0.4, False, 0.4)]:
        assert share_under_equality([1.0, allowed], shrinks) == pytest.approx(share)
