"""Other libraries' optimizers, each held to a budget and judged by the best value that it saw within it."""

import contextlib
import warnings

import numpy as np
import scipy.optimize

from jaxshade.methods.search import GRADIENT_COST


class Over(Exception):
    pass


class Tally:
    """An objective in NumPy that ends its caller once the budget is spent or the target is reached."""

    def __init__(self, fun, budget, target=-np.inf):
        self.fun, self.left, self.target, self.best = fun, budget, target, np.inf

    def __call__(self, x):
        return self.noted(self.fun(np.asarray(x)), 1)

    def noted(self, value, cost):
        if self.left < cost or self.best <= self.target:
            raise Over
        self.left -= cost
        self.best = min(self.best, value)
        return np.inf if np.isnan(value) else value


def bipop(tally, lower, upper, rng):
    """pycma's BIPOP-CMA-ES in the unit cube, from random points with a fifth of its width."""
    import cma

    while True:
        options = {"bounds": [0, 1], "verbose": -9, "verb_log": 0, "seed": int(rng.integers(1, 2**31))}
        cma.fmin2(
            lambda u: tally(lower + u * (upper - lower)),
            lambda: rng.uniform(0.1, 0.9, len(lower)),
            0.2,
            options | {"tolx": 1e-14},
            restarts=9,
            bipop=True,
        )


def arrde(tally, lower, upper, rng):
    import minionpy

    def each(points):
        values = []
        with contextlib.suppress(Over):
            values.extend(map(tally, points))
        return values + [tally.best] * (len(points) - len(values))

    bounds, seed = list(zip(lower, upper, strict=True)), int(rng.integers(2**31))
    minionpy.Minimizer(each, bounds, algo="ARRDE", maxevals=tally.left, seed=seed).optimize()


def scipy_de(tally, lower, upper, rng):
    """The default call, again and again."""
    while True:
        scipy.optimize.differential_evolution(tally, list(zip(lower, upper, strict=True)), seed=rng)


def basinhopping(tally, lower, upper, rng):
    """On unbounded L-BFGS-B. `tally.fun` returns the gradient too, which costs what jaxshade charges for it."""

    def both(x):
        value, gradient = tally.fun(x)
        return tally.noted(float(value), 1 + GRADIENT_COST), np.asarray(gradient)

    local = {"method": "L-BFGS-B", "jac": True}
    scipy.optimize.basinhopping(both, rng.uniform(lower, upper), 10**9, minimizer_kwargs=local, seed=rng)


PEERS = {
    "pycma-bipop": bipop,
    "minionpy-arrde": arrde,
    "scipy-de": scipy_de,
    "scipy-basinhopping": basinhopping,
}


def best_value(peer, fun, lower, upper, budget, seed, target=-np.inf):
    tally = Tally(fun, budget, target)
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        PEERS[peer](tally, np.asarray(lower), np.asarray(upper), np.random.default_rng(seed))
    return tally.best
