"""Every function against the values of the organizers' programs."""

import functools
import pickle

import jax
import numpy as np
import pytest

import jaxshade as js
from jaxshade import suites
from jaxshade.suites.sharing import share_program

pytestmark = pytest.mark.accuracy

SMALL = ("cec2014", "cec2015", "cec2017", "cec2022")
BATCH = 96  # Every function's points are repeated up to this many, so that each program compiles once.


def load(shared, suite, function, dim=None):
    return suites.load(
        suite, function, dim, data_dir=shared / "data" if suite in suites.data.FETCHED else None
    )


@functools.cache
def read(path):
    with np.load(path) as file:
        return dict(file)


def check(shared, suite, function, problem, atol=1e-8):
    table, dim = read(shared / "reference" / "cec" / f"{suite}.npz"), problem.dim
    row = list(table[f"functions_D{dim}"]).index(function)
    bias, lower, upper = (table[key][function - 1] for key in ("bias", "lower", "upper"))
    points, values = [table[f"xnear_D{dim}"][row]], [table[f"fnear_D{dim}"][row], table[f"f_D{dim}"][row]]
    if suite in SMALL:
        own = table[f"kextra_D{dim}"] == function
        points += [table[f"x_D{dim}"], table[f"xextra_D{dim}"][own]]
        values += [table[f"fextra_D{dim}"][own]]
    else:
        points += [upper * table[f"u_D{dim}"]]
    points, values = np.concatenate(points), np.concatenate(values)
    assert len(points) <= BATCH
    found = np.asarray(problem.evaluate_batch(np.resize(points, (BATCH, dim))))[: len(points)]
    np.testing.assert_allclose(found - bias, values - bias, rtol=1e-10, atol=atol, err_msg=problem.name)
    assert problem.optimum_value == (None if (suite, function) == ("cec2013lsgo", 14) else bias)
    np.testing.assert_array_equal(
        [problem.bounds.lower, problem.bounds.upper], [[lower] * dim, [upper] * dim]
    )


@pytest.mark.parametrize(
    ("names", "dim"),
    [
        (SMALL[:3], 10),
        (SMALL[3:], 20),
        *(pytest.param(SMALL[:3], dim, marks=pytest.mark.slow) for dim in (30, 50, 100)),
        pytest.param(SMALL[3:], 10, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_function_in_a_shared_program(shared, names, dim):
    cells = [(suite, function) for suite in names for function in suites.get(suite).functions]
    problems = share_program(load(shared, *cell, dim) for cell in cells)
    for cell, problem in zip(cells, problems, strict=True):
        check(shared, *cell, problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suite", "function", "dim"),
    [
        *(("cec2017", function, 10) for function in range(1, 31)),
        ("cec2017", 6, 50),
        ("cec2017", 7, 100),
        ("cec2017", 26, 100),
        ("cec2014", 24, 30),
        ("cec2015", 13, 50),
        ("cec2022", 9, 20),
    ],
)
def test_a_function_on_its_own(shared, suite, function, dim):
    check(shared, suite, function, load(shared, suite, function, dim))


@pytest.mark.parametrize("function", range(1, 16))
def test_lsgo(shared, function):
    check(shared, "cec2013lsgo", function, load(shared, "cec2013lsgo", function), atol=1e-7)


@pytest.mark.parametrize(
    ("function", "dim", "key"), [*((f, None, f"f{f:02}") for f in range(1, 23)), (12, 216, "f12p")]
)
def test_cec2011(shared, function, dim, key):
    table = read(shared / "reference" / "cec2011" / "values.npz")
    problem = pickle.loads(pickle.dumps(suites.load("cec2011", function, dim)))
    points, values = table[f"{key}_points"], table[f"{key}_values"]
    if function == 21:  # A nearly parabolic orbit, on which the organizers' Kepler iteration is chaotic.
        points, values = np.delete(points, 22, axis=0), np.delete(values, 22)
    rtol, atol = {1: (1e-9, 1e-12), 3: (1e-6, 0), 4: (1e-7, 0)}.get(function, (1e-9, 0))
    np.testing.assert_allclose(problem.evaluate_batch(points), values, rtol=rtol, atol=atol, equal_nan=True)
    np.testing.assert_allclose(problem.bounds.lower, table[f"{key}_lower"], rtol=1e-15)
    np.testing.assert_allclose(problem.bounds.upper, table[f"{key}_upper"], rtol=1e-15)
    assert isinstance(problem.bounds, js.Bounds)
    assert problem.max_evals == 150_000


@pytest.mark.parametrize("function", [*range(1, 8), 10])
def test_a_point_of_cec2011_has_the_same_value_alone(shared, function):
    points = read(shared / "reference" / "cec2011" / "values.npz")[f"f{function:02}_points"]
    check_alone(suites.load("cec2011", function), points)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suite", "dim"),
    [
        ("cec2014", 10),
        ("cec2015", 10),
        ("cec2017", 10),
        ("cec2017", 30),
        ("cec2022", 20),
        ("cec2013lsgo", None),
    ],
)
def test_a_point_of_any_other_suite_has_the_same_value_alone(shared, suite, dim):
    problems = [load(shared, suite, function, dim) for function in suites.get(suite).functions]
    for problem in problems + (share_program(problems) if dim else []):
        lower, upper = problem.bounds.lower, problem.bounds.upper
        check_alone(problem, np.random.default_rng(0).uniform(lower, upper, (BATCH, problem.dim)))


def check_alone(problem, points):
    together = problem.evaluate_batch(points)
    for alone in ([problem(x) for x in points], [problem.evaluate_batch(x[None])[0] for x in points]):
        np.testing.assert_allclose(alone, together, rtol=1e-9, atol=1e-12, err_msg=problem.name)


def test_minionpy_agrees_outside_the_box():
    """Far out every weight of a composition underflows, and Schwefel's function folds many times."""
    minionpy = pytest.importorskip("minionpy")
    points = np.random.default_rng(0).uniform(-1, 1, (BATCH, 10)) * np.geomspace(100, 1e5, BATCH)[:, None]
    for function in (10, 22):
        expected = minionpy.CEC2017Functions(function, 10)(points.tolist())
        np.testing.assert_allclose(
            suites.load("cec2017", function, 10).evaluate_batch(points), expected, rtol=1e-10
        )


@pytest.mark.parametrize("function", [4, 8, 9, 12, 15])
def test_the_first_release_of_cec2015_differs_only_in_its_compositions(shared, function):
    first, final = (
        suites.load(suite, function, 10, data_dir=shared / "data")._objective.construction
        for suite in ("cec2015release1", "cec2015")
    )
    if function < 9:
        jax.tree.map(np.testing.assert_array_equal, first, final)
        return
    numbers = np.loadtxt(shared / "data" / "cec2015" / f"shift_data_{function}.txt").ravel()
    shifts = np.concatenate([component.transform.shift for component in first.components])
    np.testing.assert_array_equal(shifts, numbers[: len(shifts)])
    pairs = zip(first.roles, final.roles, strict=True)
    changed = {k: ours.height for k, (ours, theirs) in enumerate(pairs) if ours.height != theirs.height}
    assert changed == {9: {}, 12: {3: 5e-4}, 15: {7: 5e-6}}[function]
