"""The drop-in's answer and verdict under constraints, in any units."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from jaxshade.scipy import differential_evolution

BOX = [(-2, 2)] * 2
#: Of Rosenbrock's function on the unit circle.
MINIMUM = 0.04567480872


def circle(unit=1.0, constant=0.0):
    return NonlinearConstraint(lambda x: unit * (x @ x - 1 + constant), unit * constant, unit * constant)


@pytest.mark.parametrize(
    "constraint",
    [circle(), circle(1e10), NonlinearConstraint(lambda x: x @ x, 1 - 1e-8, 1 + 1e-8)],
    ids=["an equality", "a large one", "a thin band"],
)
@pytest.mark.slow
def test_it_does_not_stop_at_the_first_feasible_points(constraint):
    found = [differential_evolution(rosen, BOX, constraints=constraint, rng=seed) for seed in range(8)]
    assert sum(each.success and each.fun == pytest.approx(MINIMUM) for each in found) >= 7


@pytest.mark.parametrize("seed", range(8))
def test_units_change_neither_the_answer_nor_the_verdict(seed):
    rng = np.random.default_rng(seed)
    x_units, row_units, (f_unit, _) = 10 ** rng.uniform(-12, 12, (3, 2))
    constants, widths = rng.choice([0, 1, 1e4], 2), 2 * 10 ** rng.uniform(0, 6, (2, 1))

    def solve(least_x, **options):
        """x + y on the unit circle, where x is at least `least_x`."""
        constraint = NonlinearConstraint(
            lambda x: row_units * np.add([np.sum((x / x_units) ** 2), x[0] / x_units[0]], constants),
            row_units * np.add([1, least_x], constants),
            row_units * np.add([1, np.inf], constants),
        )
        box = widths * x_units[:, None] * [-1, 1]
        return differential_evolution(
            lambda x: f_unit * np.sum(x / x_units), box, constraints=constraint, rng=seed, **options
        )

    result = solve(-0.6)
    assert result.success
    np.testing.assert_allclose(result.x / x_units, [-0.6, -0.8], rtol=1e-7)
    assert "does not satisfy" in solve(1.00001, maxiter=10, polish=False).message


@pytest.mark.parametrize("most", [1, 1e6])
def test_a_can_in_metres_holds_its_volume(most):
    volume = NonlinearConstraint(lambda x: np.pi * x[0] ** 2 * x[1], 330e-6, 330e-6)
    result = differential_evolution(lambda x: x[0] * x.sum(), [(0, most)] * 2, constraints=volume, rng=0)
    assert result.success
    assert volume.fun(result.x) == pytest.approx(330e-6, rel=1e-9, abs=0)
    # The area is as exact as the volume. The shape is only as exact as the square root of that.
    assert result.fun == pytest.approx(3 * (330e-6 / 2 / np.pi) ** (2 / 3), rel=1e-9, abs=0)


def test_a_tiny_right_side_is_met():
    total = LinearConstraint([1, 1], 8e-10, 8e-10)
    result = differential_evolution(lambda x: x @ x, BOX, constraints=total, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, 4e-10, rtol=1e-5)


def test_equalities_of_very_different_scales_are_both_met():
    both = NonlinearConstraint(lambda x: [1e12 * (x @ x - 5), 1e-12 * (x[0] - 2 * x[1])], 0, 0)
    result = differential_evolution(np.sum, np.multiply(BOX, 2), constraints=both, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, [-2, -1], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_an_equality_of_integers_allows_for_rounding_alone(unit):
    total = NonlinearConstraint(lambda x: unit * (0.1 * x[0] + 0.2 * x[1] - 0.3), 0, 0)
    result = differential_evolution(lambda x: x @ x, BOX, constraints=total, integrality=True, rng=0)
    assert (result.success, result.x.tolist()) == (True, [1, 1])


def test_a_jump_does_not_meet_an_equality():
    jump = NonlinearConstraint(lambda x: np.floor(x[0]), 0.5, 0.5)
    assert (
        not differential_evolution(rosen, BOX, constraints=jump, x0=[1, 1], maxiter=3, polish=False).fun
        < np.inf
    )


@pytest.mark.slow
def test_an_equality_in_float32_is_met():
    total = NonlinearConstraint(lambda x: np.float32(x.sum()), 0.3, 0.3)
    result = differential_evolution(lambda x: x @ x, BOX, constraints=total, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, 0.15, atol=1e-4)
