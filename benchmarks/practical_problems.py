"""A dozen problems of the kind that users bring, each written once for NumPy and for jax.numpy.

The three design problems and their optima are as in the literature: the welded beam and the spring in the
form of Coello (2000), and the pressure vessel with the optimum proved by Yang and others (2013). The fits
use noise-free data, so their optimum is 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint


class Problem(NamedTuple):
    fun: Callable
    bounds: list
    optimum: float
    options: dict


def at_most_zero(fun):
    return NonlinearConstraint(fun, -np.inf, 0)


def welded_beam(xp):
    load, length, young, shear = 6000.0, 14.0, 30e6, 12e6

    def cost(x):
        return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (length + x[1])

    def limits(x):
        weld, overlap, height, width = x
        radius = xp.sqrt(overlap**2 / 4 + (weld + height) ** 2 / 4)
        polar = 2 * 2**0.5 * weld * overlap * (overlap**2 / 12 + (weld + height) ** 2 / 4)
        direct, twist = load / (2**0.5 * weld * overlap), load * (length + overlap / 2) * radius / polar
        stress = xp.sqrt(direct**2 + direct * twist * overlap / radius + twist**2)
        buckling = 4.013 * young * height * width**3 / 6 / length**2
        buckling *= 1 - height / (2 * length) * (young / (4 * shear)) ** 0.5
        return xp.stack(
            [
                stress - 13_600,
                6 * load * length / (width * height**2) - 30_000,
                weld - width,
                0.10471 * weld**2 + 0.04811 * height * width * (length + overlap) - 5,
                0.125 - weld,
                4 * load * length**3 / (young * height**3 * width) - 0.25,
                load - buckling,
            ]
        )

    return Problem(
        cost, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852, {"constraints": at_most_zero(limits)}
    )


def pressure_vessel(xp):
    """The two thicknesses come in sixteenths of an inch."""

    def cost(x):
        shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
        return (
            0.6224 * shell * radius * length
            + 1.7781 * head * radius**2
            + shell**2 * (3.1661 * length + 19.84 * radius)
        )

    def limits(x):
        volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return xp.stack([0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1_296_000 - volume])

    options = {"constraints": at_most_zero(limits), "integrality": [True, True, False, False]}
    return Problem(cost, [(1, 99), (1, 99), (10, 200), (10, 200)], 6059.714335, options)


def spring(xp):
    def limits(x):
        wire, coil, turns = x
        return xp.stack(
            [
                1 - coil**3 * turns / (71_785 * wire**4),
                (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4))
                + 1 / (5108 * wire**2)
                - 1,
                1 - 140.45 * wire / (coil**2 * turns),
                (wire + coil) / 1.5 - 1,
            ]
        )

    bounds = [(0.05, 2), (0.25, 1.3), (2, 15)]
    return Problem(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2, bounds, 0.01266523, {"constraints": at_most_zero(limits)}
    )


def portfolio(xp):
    """Least variance of eight independent assets, whose weights must sum to 1."""
    variances = np.linspace(1, 8, 8)
    options = {"constraints": LinearConstraint(np.ones((1, 8)), 1, 1)}
    return Problem(lambda w: xp.sum(variances * w**2), [(0, 1)] * 8, 1 / np.sum(1 / variances), options)


def lennard_jones(xp):
    """Six atoms, whose global minimum is much harder to find than their second one."""
    first, second = np.triu_indices(6, 1)

    def energy(x):
        atoms = x.reshape(6, 3)
        inverse = xp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
        return 4 * xp.sum(inverse**2 - inverse)

    return Problem(energy, [(-1.5, 1.5)] * 18, -12.712062, {})


def fit(xp, model, truth, bounds):
    """The squared error of a model, as a share of its data's sum of squares."""
    assert all(low < value < high for value, (low, high) in zip(truth, bounds, strict=True))
    data = np.asarray(model(np.array(truth, float)))
    return Problem(lambda p: xp.sum((model(p) - data) ** 2) / np.sum(data**2), bounds, 0.0, {})


def integrate(xp, slope, state, step, steps):
    """Classical Runge-Kutta with a fixed step."""

    def advance(y, _=None):
        a = slope(y)
        b = slope(y + step / 2 * a)
        c = slope(y + step / 2 * b)
        y = y + step / 6 * (a + 2 * b + 2 * c + slope(y + step * c))
        return y, y

    if xp is np:
        return np.array([state := advance(state)[0] for _ in range(steps)])
    return jax.lax.scan(advance, state, length=steps)[1]


def problems(xp):
    t = np.linspace(0, 10, 100)

    def peaks(p):
        return sum(p[i] * xp.exp(-(((t - p[i + 1]) / p[i + 2]) ** 2)) for i in (0, 3, 6))

    def sound(p):
        s = 2 * np.pi * np.arange(101) / 100
        return p[0] * xp.sin(p[1] * s + p[2] * xp.sin(p[3] * s + p[4] * xp.sin(p[5] * s)))

    def predators(p):
        def slope(y):
            return xp.array([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])])

        return integrate(xp, slope, np.array([2.0, 1.0]), 0.25, 30)

    def epidemic(p):
        def slope(y):
            return xp.array(
                [-p[0] * y[0] * y[2], p[0] * y[0] * y[2] - p[1] * y[1], p[1] * y[1] - p[2] * y[2]]
            )

        return integrate(xp, slope, np.array([0.99, 0.0, 0.01]), 1.0, 30)

    return {
        "welded beam": welded_beam(xp),
        "pressure vessel": pressure_vessel(xp),
        "spring": spring(xp),
        "portfolio": portfolio(xp),
        "Lennard-Jones, 6 atoms": lennard_jones(xp),
        "dose-response fit": fit(
            xp, lambda p: p[0] + p[1] / (1 + xp.exp(p[2] * (p[3] - t))), [1, 4, 1.5, 6], [(0, 10)] * 4
        ),
        "two-exponential fit": fit(
            xp, lambda p: p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t), [3, 2, 1, 0.3], [(0, 10)] * 4
        ),
        "damped-wave fit": fit(
            xp,
            lambda p: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]),
            [2, 0.2, 7, 1],
            [(0, 5), (0, 2), (0, 30), (-3.2, 3.2)],
        ),
        "three-peak fit": fit(
            xp, peaks, [2, 2, 0.5, 1, 3.2, 0.8, 0.6, 7, 0.3], [(0, 5), (0, 10), (0.1, 3)] * 3
        ),
        "FM sound fit": fit(xp, sound, [1, 5, -1.5, 4.8, 2, 4.9], [(-6.4, 6.35)] * 6),
        "Lotka-Volterra ODE fit": fit(xp, predators, [1.1, 0.9, 0.6, 1.3], [(0.1, 3)] * 4),
        "SEIR ODE fit": fit(xp, epidemic, [1.2, 0.4, 0.2], [(0.01, 2)] * 3),
    }
