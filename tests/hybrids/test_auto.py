"""`auto`: its rules on worked cases, and what each of its searches is there for."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxshade as js
from jaxshade.api.preparation import prepare
from jaxshade.core.bounds import as_box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.hybrids.portfolio.basin_hopping import BasinHopping
from jaxshade.hybrids.portfolio.initialization import at_any_scale
from jaxshade.hybrids.portfolio.regimes import WITH_DIFFERENCES, Allocation, Regime
from jaxshade.methods.bfgs import updated_inverse
from jaxshade.methods.cma_es import Rates, folded, unfolded
from jaxshade.methods.parabolic_search import Line
from jaxshade.problem.checked import CheckedProblem

DIM = 6
BOUNDS = np.array([(-5.0, 5)] * DIM)
RNG = np.random.default_rng(0)
CENTRE, ROTATION = RNG.uniform(-3, 3, DIM), np.linalg.qr(RNG.standard_normal((DIM, DIM)))[0]
WITHOUT_GRADIENTS = js.auto(gradient="finite-differences")


def test_a_line_search_finds_the_vertex_of_a_parabola_from_either_side():
    for first in (0.5, 3.0, 20.0):
        line, predicted_reduction = Line.start(jnp.array(-4.0), jnp.array(first)).told(
            jnp.array(first**2 - 4 * first)
        )
        assert line.trial == pytest.approx(2)
        assert first == 20 or predicted_reduction == pytest.approx((first - 2) ** 2)
        line, predicted_reduction = line.told(jnp.array(-4.0))
        assert (line.gain, predicted_reduction) == pytest.approx((4, 0))


def test_a_line_search_backs_away_from_infinity():
    line, _ = Line.start(jnp.array(-1.0), jnp.array(1.0)).told(jnp.array(jnp.inf))
    assert (line.gain, line.trial) == (0, 0.25)


def test_the_update_is_that_of_bfgs_unless_the_curvature_is_negative():
    old, step, change = ROTATION * np.arange(1, 7) @ ROTATION.T, CENTRE, CENTRE * np.arange(1, 7)
    v = np.eye(DIM) - np.outer(step, change) / (step @ change)
    new, has_learnt = updated_inverse(old, step, change, False, 1.0)
    old_scaled = old * max(1, step @ change / (change @ old @ change))
    np.testing.assert_allclose(new, v @ old_scaled @ v.T + np.outer(step, step) / (step @ change))
    same, has_learnt_again = updated_inverse(old, step, -change, False, 1.0)
    np.testing.assert_array_equal(same, old)
    assert has_learnt and not has_learnt_again


def test_a_fresh_inverse_of_the_right_shape_is_exact_after_one_step():
    inverse = ROTATION * np.logspace(0, 4, DIM) @ ROTATION.T
    new, _ = updated_inverse(1e7 * inverse, inverse @ CENTRE, CENTRE, True, 1.0)
    np.testing.assert_allclose(new, inverse)


def test_a_start_at_any_scale_is_logarithmic_only_between_bounds_of_one_sign():
    box = as_box([(1e-3, 1e5), (-1e4, -1), (0, 8), (-4, 4), (-8, 0), (3, 3)])
    (x, stretch), (further, _) = (at_any_scale(box, jnp.full(6, share)) for share in (0.25, 0.25 + 1e-8))
    np.testing.assert_allclose(x, [0.1, -1e3, 2, -2, -6, 3])
    np.testing.assert_allclose(stretch[:5], (further - x)[:5] / box.width[:5] / 1e-8, rtol=1e-5)


def test_a_walker_averages_the_shapes_nearby_and_takes_that_of_a_new_place():
    hopping, inverse = BasinHopping.at(jnp.zeros(2)), jnp.diag(jnp.array([300.0, 100]))
    yes, no = jnp.bool_(True), jnp.bool_(False)
    for case, diagonal in [
        ((inverse, yes, no), [1.1, 0.9]),
        ((inverse, no, yes), [1.5, 0.5]),
        ((inverse, no, no), [1, 1]),
        ((inverse * np.inf, no, yes), [1, 1]),
    ]:
        np.testing.assert_allclose(hopping.taught(*case).shape, np.diag(diagonal), atol=2e-3)


def test_the_weights_of_cma_do_not_depend_on_dead_rows():
    rates = Rates.of(jnp.array(10.0), 16, 10)
    raw = np.log(5.5 / np.arange(1, 6))
    np.testing.assert_allclose(rates.weights[:5], raw / raw.sum())
    assert (rates.weights[5:10] < 0).all() and not rates.weights[10:].any()
    assert rates.parents == pytest.approx(3.167, abs=1e-3)
    # With these negative weights the covariance does not decay.
    assert rates.rank_one + rates.rank_mu * rates.weights.sum() == pytest.approx(0, abs=1e-12)


def test_folding_is_smooth_reaches_the_bounds_and_leaves_the_inside_alone():
    box = as_box([(2, 12), (3, 3)])
    line = np.linspace(-40, 40, 80_001)
    points = np.asarray(folded(box, jnp.stack([line, line], axis=1)))
    assert (points[:, 0].min(), points[:, 0].max()) == pytest.approx((2, 12)) and (points[:, 1] == 3).all()
    assert np.abs(np.diff(points[:, 0], 2)).max() < 1e-5
    np.testing.assert_array_equal(points[(line > 3) & (line < 11), 0], line[(line > 3) & (line < 11)])
    for x in (2, 2.1, 7, 11.9, 12):
        np.testing.assert_allclose(folded(box, unfolded(box, jnp.array([x, 3.0]))[None]), [[x, 3]])


def test_the_regime_that_found_the_best_point_gets_more_turns():
    def spent(finder):
        def turn(allocation, _):
            allocation = replace(allocation, current=allocation.next_in_turn(WITH_DIFFERENCES, {}))
            return allocation.after(jnp.int32(10), allocation.current == finder), None

        return jax.lax.scan(turn, Allocation.start(Regime.FIRST), length=400)[0].spent

    usual, favoured = spent(-1), spent(Regime.HOP.value)
    assert usual[:3].all() and usual[:3].sum() + usual[Regime.EVOLVE] == 4000
    assert favoured[Regime.EVOLVE] == pytest.approx(usual[Regime.EVOLVE], abs=20)
    assert favoured[Regime.HOP] > 1.4 * usual[Regime.HOP]


def test_a_walker_goes_down_always_and_up_by_luck_and_hops_further_after_falling_back():
    hopping = replace(BasinHopping.at(jnp.zeros(1)), value=jnp.array(10.0), rise=jnp.array(1.0))

    def hop(value, luck, least=10.0):
        found = Members(points=jnp.ones(1), fitness=Fitness(value=jnp.array(value)))
        return hopping.after_hop(found, least, luck)

    assert [hop(*case).value for case in ((9.0, 0.999), (10.5, 0.9), (10.5, 1e-9), (np.nan, 1e-9))] == [
        9,
        10,
        10.5,
        10,
    ]
    # No luck takes it to more than a typical rise above the best value, and it may always go down.
    assert [hop(value, 1e-9, least=8.5).value for value in (10.5, 9.9)] == [10, pytest.approx(9.9)]
    assert hop(11.0, 0.5).step_size < hopping.step_size < hop(10.0, 0.5).step_size
    # Far above the best value, descents into one minimum end further apart.
    assert hop(10.05, 0.5).step_size < hopping.step_size < hop(10.05, 0.5, least=5.0).step_size


def landscape(x, kind, scale, offset, unit):
    """Its minimum is `offset`. The kind is data, so that all kinds share a program."""
    y = x / unit - CENTRE
    z = ROTATION @ y
    kinds = [
        jnp.sum(jnp.logspace(0, 6, DIM) * z**2),
        jnp.sum(jnp.abs(z) * jnp.arange(1, DIM + 1)),
        jnp.sum(y**2 + 10 - 10 * jnp.cos(2 * np.pi * y)),
        jnp.sum(jnp.round(8 * z) ** 2),
        jnp.sum(5 * unit - x) / unit,
    ]
    return offset + scale * jnp.stack(kinds)[kind[0].astype(int)]


KINDS = ["ill-conditioned", "kinked", "separable", "stepped", "cornered"]


@pytest.mark.parametrize(
    "algorithm", [WITHOUT_GRADIENTS, pytest.param("auto", marks=pytest.mark.slow)], ids=str
)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("scale", "offset", "unit"), [(1.0, 0.0, 1.0), (1e-90, -1e-87, 1e12), (1e90, 1e93, 1e-12)]
)
def test_a_small_budget_solves_each_kind_of_problem_in_any_units(algorithm, kind, scale, offset, unit):
    args = np.array([KINDS.index(kind)], float), scale, offset, unit
    result = js.minimize(landscape, BOUNDS * unit, algorithm, args=args, runs=5, max_evals=800 * DIM)
    assert np.median((result.fun - offset) / scale) < 1e-6
    assert (result.nfev == 800 * DIM).all()
    assert (result.njev > 0).all() == (algorithm == "auto")


@pytest.mark.slow
def test_a_narrow_well_near_a_bound_that_is_decades_away_is_found():
    def well(x):
        return -jnp.exp(-jnp.sum(jnp.log(x / 1e-3) ** 2) / 2) + 0.1 * jnp.sum((x / 1e4 - 0.5) ** 2)

    assert np.median(js.minimize(well, [(1e-5, 1e4)] * 3, "auto", runs=5).fun) < -0.9


@pytest.mark.slow
def test_a_misleading_gradient_costs_only_evaluations():
    def bowl(x):
        value = jnp.sum((x - CENTRE) ** 2)
        return jax.lax.stop_gradient(2 * value) - value

    assert js.minimize(bowl, BOUNDS, "auto", max_evals=800 * DIM).fun < 1e-8


@pytest.mark.parametrize(
    ("steps", "dim", "gradient", "is_differentiated"),
    [(10, 3, "auto", True), (600, 3, "auto", False), (600, 50, "auto", True), (600, 3, "autodiff", True)],
)
def test_a_long_unrolled_objective_is_not_differentiated(steps, dim, gradient, is_differentiated):
    @jax.jit
    def unrolled(x):
        for _ in range(steps):
            x = x + jnp.sin(x)
        return x.sum()

    setup = prepare(js.auto(gradient=gradient), CheckedProblem.of(unrolled, [(0, 1)] * dim), max_evals=1000)
    assert bool(setup.search.traits.needs) == is_differentiated


@pytest.mark.parametrize(("steps", "rows", "loops"), [(10, 3, False), (600, 3, True), (600, 16, False)])
def test_a_cpu_takes_a_few_points_of_a_long_unrolled_objective_one_by_one(steps, rows, loops):
    def unrolled(x):
        for _ in range(steps):
            x = 0.999 * x + 0.01
        return x.sum()

    objective, points = CheckedProblem.of(unrolled, [(0, 1)] * 2).objective, np.linspace([0, 1], [1, 1], rows)
    lowered = jax.jit(lambda points: objective.evaluate(points)).lower(points)
    assert ("while" in lowered.as_text()) == loops
    if loops:
        np.testing.assert_allclose(lowered.compile()(points).value, [unrolled(x) for x in points])


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [1, 2, 3, 4, 11])
def test_a_tiny_budget_is_spent_exactly_and_begins_at_x0(max_evals):
    result = js.minimize(lambda x: jnp.sum((x - CENTRE) ** 2), BOUNDS, "auto", x0=CENTRE, max_evals=max_evals)
    assert (result.nfev, result.fun) == (max_evals, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (1, {}),
        (1000, {}),
        (3, {"x0": np.linspace(-4, 4, 30).reshape(10, 3)}),
        (3, {"integrality": [True, False, False]}),
        (3, {"constraints": LinearConstraint(np.ones(3), 0, np.inf)}),
    ],
)
def test_other_sizes_and_kinds_of_problem(dim, options):
    result = js.minimize(
        lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * dim, "auto", max_evals=20_000, **options
    )
    assert result.fun < 1e-10


@pytest.mark.slow
def test_a_checkpoint_resumes_to_the_same_end(tmp_path):
    args = np.array([2.0]), 1.0, 0.0, 1.0
    options = {"args": args, "runs": 2, "max_evals": 3000 * DIM}
    whole = js.minimize(landscape, BOUNDS, "auto", **options)
    options["checkpoint"] = tmp_path / "saved.npz"
    cut = js.minimize(landscape, BOUNDS, "auto", callback=lambda so_far: so_far.nfev.min() > 6000, **options)
    assert cut.nfev.max() < 3000 * DIM
    resumed = js.minimize(landscape, BOUNDS, "auto", **options)
    np.testing.assert_array_equal(resumed.njev, whole.njev)
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.slow
def test_the_minimum_can_be_differentiated():
    def minimizer(a):
        return js.minimize(lambda x: jnp.sum((x - a**2) ** 2), [(-5, 5)] * 2, "auto", max_evals=200).x[0]

    assert jax.grad(minimizer)(1.5) == pytest.approx(3)
