"""The problems of held_out.py. No algorithm may be tuned on them.

Each objective takes one point, or points in rows.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import practical_problems

import jaxshade as js
from jaxshade.suites.problem import HostProblem


class Problem(NamedTuple):
    """A black box, with the budgets at which it is judged.

    Attributes:
        group: Problems of a group are also ranked apart from the others.
        unit: Values below this size tie as if they were of this size, so that 1e-20 does not beat 1e-15.
        error: What is stored for the best point, where that is not its value.
    """

    fun: Callable
    lower: np.ndarray
    upper: np.ndarray
    budgets: tuple[int, ...]
    integrality: np.ndarray | None = None
    group: str = ""
    unit: float = 1.0
    error: Callable | None = None


def _problem(fun, bounds, per_dim, **more):
    lower, upper = np.array(bounds, float).T.copy()
    return Problem(fun, lower, upper, tuple(count * len(lower) for count in per_dim), **more)


def _cec2011(function):
    problem = js.suites.load("cec2011", function)
    one = problem if isinstance(problem, HostProblem) else jax.jit(lambda x: problem(x))

    def fun(x):
        if x.ndim == 1:
            return np.asarray(one(x))[()]
        # Batches of few sizes, since JAX compiles for each.
        padding = 0 if one is problem else -len(x) % 64
        return np.asarray(problem.evaluate_batch(np.pad(x, ((0, padding), (0, 0)), "edge")))[: len(x)]

    return _problem(fun, np.transpose([problem.bounds.lower, problem.bounds.upper]), [2500])


def rugged():
    return {f"CEC2011 F{function}": _cec2011(function) for function in (1, 7, 8, 10, 13, 14, 15, 21)}


@functools.cache
def _mixint_suite():
    import cocoex

    return cocoex.Suite("bbob-mixint", "instances:1", "dimensions:5,10")


def _mixint(function, dim):
    problem = _mixint_suite().get_problem_by_function_dimension_instance(function, dim, 1)
    return _problem(
        lambda x: problem(x) if x.ndim == 1 else np.array([problem(row) for row in x]),
        np.transpose([problem.lower_bounds, problem.upper_bounds]),
        [1000],
        integrality=np.arange(dim) < problem.number_of_integer_variables,
        group="bbob-mixint",
    )


def _excess(limits):
    return np.maximum(limits, 0).sum(axis=0)


def gear_train(x):
    """Sandgren's four numbers of teeth. The minimum is 2.70e-12."""
    a, b, c, d = x.T
    return (1 / 6.931 - a * b / (c * d)) ** 2


_VESSEL = practical_problems.pressure_vessel(np)


def pressure_vessel(x):
    """The minimum is 6059.714."""
    shell, head, volume = _VESSEL.options["constraints"].fun(x.T)
    return _VESSEL.fun(x.T) + 1e5 * _excess([shell, head, volume / 1_296_000])


_GAUGES = np.array([0.207, 0.225, 0.244, 0.263, 0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5])


def coil_spring(x):
    """Sandgren's spring of least volume, with whole turns and wire from a catalogue. The minimum is 2.65856."""
    turns, gauge, coil = x.T
    wire = _GAUGES[gauge.astype(int)]
    index, stiffness = coil / wire, 11.5e6 * wire**4 / (8 * turns * coil**3)
    wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    limits = [
        8 * wahl * 1000 * coil / (np.pi * wire**3) / 189_000 - 1,
        (1000 / stiffness + 1.05 * (turns + 2) * wire) / 14 - 1,
        1 - index / 3,
        300 / stiffness / 6 - 1,
        1 - 700 / stiffness / 1.25,
    ]
    return np.pi**2 * coil * wire**2 * (turns + 2) / 4 + 100 * _excess(limits)


def _covariance():
    """Of ten assets, from three common factors and a risk of each one's own."""
    rng = np.random.default_rng(0)
    loadings = rng.normal([1, 0, 0], 0.5, (10, 3))
    return loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, 10))


_COVARIANCE = _covariance()


def _variance(weights):
    return np.sum(weights @ _COVARIANCE * weights, axis=-1)


def least_variance():
    """By enumeration. Where three assets would need a short sale, their best mix is among those of fewer."""
    variances = []
    for count in (1, 2, 3):
        for held in itertools.combinations(range(10), count):
            weights = np.linalg.solve(_COVARIANCE[np.ix_(held, held)], np.ones(count))
            if np.all(weights > 0):
                variances.append(1 / weights.sum())
    return min(variances)


def assets_normalized(x):
    """The weights that are switched on are scaled to a sum of 1, so that one flip leads to another portfolio."""
    held = x[..., :10] * x[..., 10:]
    total = held.sum(axis=-1)
    variance = _variance(held / np.where(total > 0, total, 1)[..., None])
    return variance + 10 * (np.maximum(x[..., 10:].sum(axis=-1) - 3, 0) + (total == 0))


def assets_penalized(x):
    """The textbook's constraints as exact penalties. A flip then pays only if the weights move with it."""
    weights, switches = x[..., :10], x[..., 10:]
    broken = np.abs(weights.sum(axis=-1) - 1) + _excess((weights - switches).T)
    return _variance(weights) + 10 * (broken + np.maximum(switches.sum(axis=-1) - 3, 0))


def mixed():
    def design(fun, bounds, integers, **more):
        whole = np.arange(len(bounds)) < integers
        return _problem(fun, bounds, [1000], integrality=whole, group="designs", **more)

    def assets(fun):
        return _problem(fun, [(0, 1)] * 20, [1000], integrality=np.arange(20) >= 10, group="assets")

    # Even numbers only, from each of BBOB's five groups: the odd ones are for tuning.
    functions = (4, 6, 8, 10, 14, 16, 20, 22)
    return {f"bbob-mixint f{f}, D = {dim}": _mixint(f, dim) for dim in (5, 10) for f in functions} | {
        "gear train": design(gear_train, [(12, 60)] * 4, 4, unit=0.0),
        "pressure vessel": design(pressure_vessel, _VESSEL.bounds, 2),
        "coil spring": design(coil_spring, [(1, 70), (0, len(_GAUGES) - 1), (0.6, 3)], 2),
        "weights normalized": assets(assets_normalized),
        "constraints as penalties": assets(assets_penalized),
    }


def branin(x):
    a, b = x.T
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


_HARTMANN_WIDTHS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(x):
    """Less its minimum."""
    distances = np.sum(_HARTMANN_WIDTHS * (x[..., None, :] - _HARTMANN_CENTRES) ** 2, axis=-1)
    return 3.322368011415515 - np.exp(-distances) @ np.array([1, 1.2, 3, 3.2])


def rosenbrock(x):
    return np.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2, axis=-1)


def wood(x):
    a, b, c, d = x.T
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def exponential_fit(x):
    def decays(a, b, c, d):
        times = np.linspace(0, 5, 20)
        return a * np.exp(-b * times) + c * np.exp(-d * times)

    return np.sum((decays(*x.T[..., None]) - decays(3, 0.4, 1.5, 3.5)) ** 2, axis=-1)


def _counting(x):
    return np.arange(1, x.shape[-1] + 1)


def zakharov(x):
    slope = x @ _counting(x) / 2
    return np.sum(x**2, axis=-1) + slope**2 + slope**4


def ackley(x):
    funnel = 20 - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2, axis=-1)))
    return funnel + np.e - np.exp(np.mean(np.cos(2 * np.pi * x), axis=-1))


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x), axis=-1)


def levy(x):
    w = 1 + (x.T - 1) / 4
    middle = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2), axis=0)
    return np.sin(np.pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)


def michalewicz(x):
    return -np.sum(np.sin(x) * np.sin(_counting(x) * x**2 / np.pi) ** 20, axis=-1)


_SHEKEL_CENTRES = np.tile(
    [[4, 4], [1, 1], [8, 8], [6, 6], [3, 7], [2, 9], [5, 3], [8, 1], [6, 2], [7, 3.6]], 2
)
_SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10


def shekel(x):
    return -np.sum(1 / (np.sum((x[..., None, :] - _SHEKEL_CENTRES) ** 2, axis=-1) + _SHEKEL_WIDTHS), axis=-1)


def griewank(x):
    return 1 + np.sum(x**2, axis=-1) / 4000 - np.prod(np.cos(x / np.sqrt(_counting(x))), axis=-1)


def _around(minimum, width, dim):
    """A box whose centre is 10% to 30% of its width off the minimum, and differently so in each coordinate."""
    index = np.arange(1, dim + 1)
    offsets = (-1) ** index * (0.1 + 0.2 * (index * (5**0.5 - 1) / 2 % 1))
    return minimum + width * (offsets[:, None] + [-0.5, 0.5])


FEW = (10, 20, 50, 100)


def few():
    groups = {
        "smooth": {
            "Branin": (branin, [(-5, 10), (0, 15)]),
            "Hartmann-6": (hartmann, [(0, 1)] * 6),
            "Rosenbrock": (rosenbrock, _around(1, 10, 6)),
            "Wood": (wood, _around(1, 20, 4)),
            "exponential fit": (exponential_fit, [(0, 10), (0, 5)] * 2),
            "Zakharov": (zakharov, _around(0, 15, 10)),
        },
        "rugged": {
            "Ackley": (ackley, _around(0, 65.536, 6)),
            "Rastrigin": (rastrigin, _around(0, 10.24, 4)),
            "Levy": (levy, _around(1, 20, 10)),
            "Michalewicz": (michalewicz, _around(np.c_[[2.2, 1.57, 1.28, 1.92]], 2, 4).clip(0, np.pi)),
            "Shekel": (shekel, _around(4, 10, 4)),
            "Griewank": (griewank, _around(0, 1200, 2)),
        },
    }
    return {
        name: _problem(fun, bounds, FEW, group=group)
        for group, problems in groups.items()
        for name, (fun, bounds) in problems.items()
    }


def _rippled(fun, size, x):
    """The frequencies span those that a difference at rounding distance resolves and those that it does not."""
    return fun(x) + size * np.mean(np.sin(np.geomspace(1e4, 1e8, x.shape[-1]) * x), axis=-1)


def _rounded(fun, size, x):
    return size * np.round(fun(x) / size)


def ripple():
    flaws = [("ripple", _rippled, digits) for digits in (8, 6, 3)]
    flaws += [("rounding", _rounded, digits) for digits in (6, 3)]
    bases = [
        ("Hartmann-6", hartmann, np.array([(0.0, 1.0)] * 6), 200),
        ("Rosenbrock-4", rosenbrock, _around(1, 4, 4), 400),
    ]
    return {
        f"{name}, {flaw} 1e-{digits}": Problem(
            functools.partial(spoil, fun, 10.0**-digits), *bounds.T.copy(), (budget,), error=fun
        )
        for name, fun, bounds, budget in bases
        for flaw, spoil, digits in flaws
    }
