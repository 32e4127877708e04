"""CEC2020, and the competitions that reuse CEC2017."""

import numpy as np
import pytest
from helpers import slowly

from jaxshade import suites
from jaxshade.suites import data
from jaxshade.suites.protocols import problems_of
from jaxshade.suites.sharing import share_program

minionpy = pytest.importorskip("minionpy")


def rotated(number, points):
    folder, dim = data.locate("cec2020", None).path, points.shape[1]
    shift = np.loadtxt(folder / f"shift_data_{number}.txt", ndmin=2)[0, :dim]
    return (points - shift) @ np.loadtxt(folder / f"M_{number}_D{dim}.txt").T


def f4(points):
    a = 0.05 * rotated(7, points) + 1
    t = 100 * (a**2 - np.roll(a, -1, axis=1)) ** 2 + (a - 1) ** 2
    return np.sum(t**2 / 4000 - np.cos(t) + 1, axis=1) + 1900


def f6(points):
    dim = points.shape[1]
    order = np.loadtxt(data.locate("cec2020", None).path / f"shuffle_data_16_D{dim}.txt", int) - 1
    lengths = {5: (1, 1, 1), 10: (2, 2, 3), 15: (2, 3, 5), 20: (4, 4, 6)}[dim]
    a, b, c, d = np.split(rotated(16, points)[:, order].T, np.cumsum(lengths))
    q, b, c, t = a**2 + np.roll(a, -1, axis=0) ** 2, 0.05 * b - 1, 0.02048 * c + 1, 10 * d + 420.9687462275036
    schaffer = (0.5 + (np.sin(np.sqrt(q)) ** 2 - 0.5) / (1 + 0.001 * q) ** 2).sum(0)
    squares, plain = (b**2).sum(0), b.sum(0)
    hgbat = np.sqrt(abs(squares**2 - plain**2)) + (squares / 2 + plain) / len(b) + 0.5
    rosenbrock = (100 * (c[:-1] ** 2 - c[1:]) ** 2 + (c[:-1] - 1) ** 2).sum(0)
    folded, beyond = np.where(abs(t) > 500, 500 - abs(t) % 500, abs(t)), np.maximum(abs(t) - 500, 0)
    waves = np.sign(t) * folded * np.sin(np.sqrt(folded)) - beyond**2 / (10_000 * len(t))
    return schaffer + hgbat + rosenbrock + (418.9828872724338 - waves).sum(0) + 1600


@pytest.mark.parametrize("dim", [5, *slowly(10, 15, 20)])
def test_every_function(dim):
    """minionpy agrees with the organizers' program but on F4 and F6, which are therefore written out."""
    points = np.random.default_rng(0).uniform(-100, 100, (32, dim))
    functions = [function for function, _ in problems_of(suites.get("cec2020"), None, [dim])]
    assert len(functions) == 10 - (dim == 5)
    problems = share_program(suites.load("cec2020", function, dim) for function in functions)
    for function, problem in zip(functions, problems, strict=True):
        own = {4: f4, 6: f6}.get(function)
        expected = own(points) if own else minionpy.CEC2020Functions(function, dim)(points.tolist())
        np.testing.assert_allclose(problem.evaluate_batch(points), expected, 1e-10, err_msg=problem.name)


def test_the_protocol_of_2020():
    suite = suites.get("cec2020")
    assert (suite.runs, [suite.budget(dim) for dim in suite.dims]) == (30, [5e4, 1e6, 3e6, 1e7])
    assert suite.checkpoints(5)[::5] == (400, 2000, 10_000, 50_000)
    with pytest.raises(ValueError, match="F7 needs dim=10 or 15 or 20"):
        suites.load("cec2020", 7, 5)


@pytest.mark.parametrize("name", ["cec2024", "cec2025", "cec2026"])
def test_later_competitions_run_cec2017_by_their_own_protocol(name):
    suite, problem = suites.get(name), suites.load(name, 5, 30)
    assert (suite.dims, suite.runs, suite.functions) == ((30,), 25, (1, *range(3, 31)))
    assert suite.checkpoints(30) == tuple(range(300, 300_001, 300))
    assert (problem.name, problem.max_evals) == (f"{name} F5", 300_000)
    assert problem(np.ones(30)) == suites.load("cec2017", 5, 30)(np.ones(30))
    with pytest.raises(ValueError, match="without the withdrawn F2"):
        suites.load(name, 2, 30)
