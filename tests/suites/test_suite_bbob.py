"""BBOB against the package `ioh`."""

import jax
import numpy as np
import pytest
from helpers import slowly

from jaxshade import study, suites
from jaxshade.suites.sharing import share_program

FUNCTIONS = range(1, 25)


def check(problem, function, instance):
    theirs = pytest.importorskip("ioh").get_problem(function, instance, problem.dim)
    rng, optimum = np.random.default_rng(function), theirs.optimum
    near = optimum.x + np.logspace(-5, 0, 12)[:, None] * rng.standard_normal((12, problem.dim))
    points = np.vstack([optimum.x, near, *(rng.uniform(-edge, edge, (8, problem.dim)) for edge in (5, 7))])
    found = np.asarray(problem.evaluate_batch(points))
    assert problem.optimum_value == optimum.y
    expected = np.array([theirs(x) for x in points])
    # Only on the lowest step of F7 does ioh depart from COCO.
    kept = (expected > optimum.y) | (function != 7)
    errors = found[kept] - optimum.y, expected[kept] - optimum.y
    np.testing.assert_allclose(*errors, 1e-9, 1e-10, err_msg=problem.name)


def test_the_lowest_step_of_f7_slopes_along_a_unit_vector():
    """There the error is 0.1 × 1e-4 |ẑ₁|, and ẑ₁ is the offset from the optimum along a row of a rotation."""
    problem, optimum = suites.load("bbob", 7, 5), pytest.importorskip("ioh").get_problem(7, 1, 5).optimum
    offsets = np.vstack([np.eye(5), -np.eye(5)]) / 100
    errors = (problem.evaluate_batch(optimum.x + offsets) - optimum.y).reshape(2, 5)
    np.testing.assert_allclose(np.linalg.norm(errors, axis=1), 1e-7, rtol=1e-5)
    assert errors.min() > 0


@pytest.mark.accuracy
@pytest.mark.parametrize("dim", [10, *slowly(2, 3, 7, 40, 81)])
def test_every_function_in_a_shared_program(dim):
    cells = [(function, instance) for function in FUNCTIONS for instance in (1, 2, 77, 200_000)]
    problems = share_program(suites.load("bbob", f, dim, instance=instance) for f, instance in cells)
    assert len(set(map(jax.tree.structure, problems))) == 1
    for problem, cell in zip(problems, cells, strict=True):
        check(problem, *cell)


@pytest.mark.parametrize("function", [22, *slowly(*(f for f in FUNCTIONS if f != 22))])
def test_a_function_on_its_own_and_its_slope(function):
    problem = suites.load("bbob", function, 5)
    check(problem, function, 1)
    x, direction = np.random.default_rng(0).uniform(-4, 4, (2, 5))
    # F19 takes cosines of numbers near 1e5, whose last bit depends on whether a product and a sum are fused.
    rtol = 1e-10 if function == 19 else 1e-12
    np.testing.assert_allclose(problem.evaluate_batch(np.stack([x, x])), problem(x), rtol=rtol)
    slope = jax.grad(problem)(x) @ direction
    assert np.isfinite(slope)
    if function not in (16, 23):  # They are rough at every scale.
        rise = problem(x + 1e-8 * direction) - problem(x - 1e-8 * direction)
        np.testing.assert_allclose(slope, rise / 2e-8, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("bbob", 25, 2), {}, "functions 1 to 24"),
        (("bbob", 1, 1), {}, "dim of at least 2"),
        (("bbob", 1), {}, "dim of at least 2"),
        (("bbob", 1, 2), {"instance": 0}, "instance"),
        (("bbob", 1, 2), {"instance": 200_001}, "instance"),
        (("cec2017", 1, 10), {"instance": 2}, "Only bbob has instances"),
    ],
)
def test_what_does_not_exist_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        suites.load(*arguments, **options)


@pytest.mark.slow
def test_a_study_runs_in_any_dimension_and_keeps_instances_apart(tmp_path):
    options = {"runs": 2, "max_evals": 4000, "out": tmp_path}
    results = study.run("jso", "bbob", functions=[1, 21], dims=[4], **options)
    assert [(cell.key.function, cell.key.dim) for cell in results] == [(1, 4), (21, 4)]
    assert next(iter(results)).final.errors.max() < 1e-6
    with pytest.raises(ValueError, match="the definition of bbob F1"):
        study.run("jso", suites.load("bbob", 1, 4, instance=2), **options)
