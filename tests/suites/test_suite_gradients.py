"""Reverse-mode gradients are finite, and right where finite differences can tell."""

import jax
import numpy as np
import pytest

from jaxshade import suites
from jaxshade.suites import basic
from jaxshade.suites.sharing import share_program

SMOOTH = """elliptic cigar discus powers zakharov rosenbrock ackley griewank rastrigin schwefel happycat hgbat
grierosen schaffer6 schaffer7 levy2017 levy2022 lunacek""".split()  # noqa: SIM905


@jax.jit
def values_and_gradients(problem, points):
    values, pull_back = jax.vjp(problem.evaluate_batch, points)
    return values, pull_back(np.ones(len(points)))[0]


def check(evaluate, x, step, *special, rtol=1e-4):
    """Compare the slope at `x` along one direction with a central difference; `special` need only be finite."""
    direction = np.random.default_rng(1).normal(size=x.shape)
    values, gradients = evaluate(np.stack([x, x + step * direction, x - step * direction, *special]))
    assert np.isfinite(gradients).all()
    np.testing.assert_allclose(gradients[0] @ direction, (values[1] - values[2]) / (2 * step), rtol=rtol)


def check_problem(problem, x, *args):
    check(lambda points: values_and_gradients(problem, points), x, *args)


@pytest.mark.parametrize("name", [*SMOOTH, "weierstrass", "katsuura"])
def test_basic_functions(name):
    @jax.jit
    def evaluate(points):
        values, pull_back = jax.vjp(getattr(basic, name), points.T)
        return values, pull_back(np.ones(len(points)))[0].T

    # Roots vanish at the origin, and Schwefel's where its own argument is 0.
    special = np.zeros(3), np.array([0, 0, 1.0]), np.full(3, -420.9687462275036)
    step, rtol = (1e-6, 1e-4) if name in SMOOTH else (1e-12, 1e-2)  # The other two have ripples of 1e-10.
    check(evaluate, np.array([0.1 * np.pi, -0.5 * np.e, np.sqrt(0.5)]), step, *special, rtol=rtol)


def test_compositions_alone_and_in_a_shared_program():
    pytest.importorskip("minionpy")
    problems = [suites.load("cec2017", function, 10) for function in (21, 5)]
    x = np.random.default_rng(0).uniform(-100, 100, 10)
    centres = [component.transform.shift for component in problems[0]._objective.construction.components]
    for problem in (problems[0], *share_program(problems)):
        check_problem(problem, x, 1e-5, *centres, 1e3 * x)


def test_just_before_the_weights_underflow():
    pytest.importorskip("minionpy")
    points = np.linspace(300, 1500, 7)[:, None] * np.ones(10)
    assert np.isfinite(values_and_gradients(suites.load("cec2017", 21, 10), points)[1]).all()


@pytest.mark.parametrize("function", [1, 2, 3, 7, 12])
def test_lsgo(shared, function):
    problem = suites.load("cec2013lsgo", function, data_dir=shared / "data")
    optimum = np.loadtxt(shared / "data" / "cec2013lsgo" / f"F{function}-xopt.txt")
    x = optimum + np.random.default_rng(0).uniform(-1, 1, problem.dim)
    check_problem(problem, x, 1e-7, optimum, problem.bounds.upper)


@pytest.mark.parametrize("function", [1, 2, 3, 4, 5, 6, 7, 10])
def test_cec2011(function):
    problem = suites.load("cec2011", function)
    x = np.random.default_rng(0).uniform(problem.bounds.lower, problem.bounds.upper)
    # The atoms are drawn together so that they interact.
    check_problem(problem, 0.35 * x if function in (2, 5, 6) else x, 1e-7)
