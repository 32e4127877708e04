"""The bounded problems on which `lbfgsb.py` and the tests compare L-BFGS-B with SciPy's."""

import jax.numpy as jnp
import numpy as np


def ramp(x):
    return jnp.linspace(0, 1, len(x))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ellipsoid(x):
    """Condition number 10⁴; the free minimum is spread over [-2, 2]."""
    return jnp.sum(1e4 ** ramp(x) * (x - 2 * jnp.sin(7.0 * jnp.arange(1, len(x) + 1))) ** 2)


def running_sums(x):
    return jnp.sum(jnp.cumsum(x - jnp.cos(jnp.arange(len(x)))) ** 2)


def membrane(x):
    """A loaded string, which an upper bound turns into an obstacle problem."""
    return len(x) * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - 8 * jnp.mean(x)


def hilbert(x):
    i = jnp.arange(len(x))
    return (x - 1) @ (1 / (i[:, None] + i + 1)) @ (x - 1)


def exponentials(x):
    return jnp.sum((1 + 9 * ramp(x)) * (jnp.exp(x) - x))


def powers(x):
    return jnp.sum((x**2) ** (1 + 2 * ramp(x))) + (jnp.mean(x) - 1) ** 2


def beale(x):
    return jnp.sum((jnp.array([1.5, 2.25, 2.625]) - x[0] + x[0] * x[1] ** jnp.arange(1, 4)) ** 2)


def logistic(x):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, len(x)))
    labels = np.sign(features @ rng.normal(size=len(x)) + 3 * rng.normal(size=300))
    return jnp.sum(jnp.logaddexp(0, -labels * (features @ x)))


# function, dimension, lower bound, upper bound
PROBLEMS = [
    (rosenbrock, 2, -2, 2),
    (rosenbrock, 2, -2, 0.5),
    (beale, 2, 0, 4.5),
    (ellipsoid, 2, -1.5, 1.5),
    (rosenbrock, 10, 0, 2),
    (rosenbrock, 10, 1.1, 3),
    (ellipsoid, 10, -5, 5),
    (hilbert, 10, -5, 5),
    (running_sums, 10, -0.5, 0.5),
    (powers, 10, -2, 2),
    (logistic, 10, -1, 1),
    (rosenbrock, 100, 0, 0.8),
    (ellipsoid, 100, -5, 5),
    (ellipsoid, 100, -0.3, 0.3),
    (running_sums, 100, -5, 5),
    (membrane, 100, 0, 0.5),
    (exponentials, 100, -3, 3),
    (logistic, 100, 0, np.inf),
    (rosenbrock, 1000, 1.1, 3),
    (ellipsoid, 1000, -5, 5),
    (ellipsoid, 1000, -0.3, 0.3),
    (running_sums, 1000, -0.5, 0.5),
    (membrane, 1000, 0, 0.05),
    (exponentials, 1000, 0.5, 3),
    (powers, 1000, -2, 2),
]


def start_and_bounds(dim, lower, upper):
    return np.random.default_rng(dim).uniform(lower, min(upper, lower + 10), dim), [(lower, upper)] * dim
