"""Other libraries' optimizers, each held to a budget and judged by the best value that it saw within it."""

import contextlib
import copy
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

    @property
    def is_over(self):
        return self.left < 1 or self.best <= self.target

    def lenient(self, x):
        """For compiled callers, which an exception cannot end. What they ask beyond the budget is not evaluated."""
        return self.best if self.is_over else self(x)

    def in_cube(self, lower, upper):
        return lambda u: self(np.clip(lower + u * (upper - lower), lower, upper))

    def noted(self, value, cost):
        if self.left < cost or self.best <= self.target:
            raise Over
        self.left -= cost
        self.best = min(self.best, value)
        return np.inf if np.isnan(value) else value


def _cma_options(rng):
    return {"verbose": -9, "verb_log": 0, "seed": int(rng.integers(1, 2**31))}


def bipop(tally, lower, upper, rng):
    """pycma's BIPOP-CMA-ES in the unit cube, from random points with a fifth of its width."""
    import cma

    while True:
        options = _cma_options(rng) | {"bounds": [0, 1]}
        cma.fmin2(
            lambda u: tally(lower + u * (upper - lower)),
            lambda: rng.uniform(0.1, 0.9, len(lower)),
            0.2,
            options | {"tolx": 1e-14},
            restarts=9,
            bipop=True,
        )


def lq_cma(tally, lower, upper, rng):
    """pycma's CMA-ES with a quadratic surrogate, which doubles its population at each restart."""
    import cma

    while True:
        options = _cma_options(rng) | {"bounds": [0, 1]}
        cma.fmin_lq_surr2(
            tally.in_cube(lower, upper), lambda: rng.uniform(0.1, 0.9, len(lower)), 0.2, options, restarts=9
        )


def integer_cma(tally, lower, upper, rng, integrality=False):
    """pycma's IPOP-CMA-ES with its handling of integers, which needs the problem's own units."""
    import cma

    whole = np.broadcast_to(integrality, lower.shape)
    options = {
        # Half a step wider, so that the outermost integers have as much room as the others.
        "bounds": [(lower - whole / 2).tolist(), (upper + whole / 2).tolist()],
        "CMA_stds": upper - lower + whole,
        "integer_variables": np.flatnonzero(whole).tolist(),
    }
    while True:
        cma.fmin2(
            lambda x: tally(np.clip(np.where(whole, np.round(x), x), lower, upper)),
            lambda: rng.uniform(lower, upper),
            0.2,
            _cma_options(rng) | copy.deepcopy(options),
            restarts=9,
        )


def fcmaes_de(tally, lower, upper, rng):
    from fcmaes import decpp

    _with_fcmaes(decpp.minimize, tally, lower, upper, rng)


def biteopt(tally, lower, upper, rng):
    """Vaneev's BiteOpt, as fcmaes ships it."""
    from fcmaes import bitecpp

    _with_fcmaes(bitecpp.minimize, tally, lower, upper, rng)


def _with_fcmaes(minimize, tally, lower, upper, rng):
    bounds = scipy.optimize.Bounds(lower, upper)
    while not tally.is_over:
        # fcmaes turns every exception into a result, which would otherwise be retried for ever.
        if not minimize(tally.lenient, bounds=bounds, max_evaluations=tally.left, rg=rng).success:
            raise RuntimeError("fcmaes or the objective failed.")


def cobyqa(tally, lower, upper, rng):
    """In the unit cube, with a first radius of a fifth of it.

    SciPy's own `scale` keeps a radius of half the box, which moves every start to the centre or onto the bounds.
    """
    cube, options = [(0, 1)] * len(lower), {"initial_tr_radius": 0.2, "final_tr_radius": 1e-8}
    while True:
        start = rng.random(len(lower))
        scipy.optimize.minimize(
            tally.in_cube(lower, upper), start, method="COBYQA", bounds=cube, options=options
        )


def bobyqa(tally, lower, upper, rng):
    """Py-BOBYQA with its own radii, which go from a tenth of the box to 1e-8 of it."""
    import pybobyqa

    options = {"bounds": (lower, upper), "scaling_within_bounds": True, "do_logging": False}
    while True:
        pybobyqa.solve(tally, rng.uniform(lower, upper), maxfun=tally.left + 1, **options)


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
    "pycma-lq": lq_cma,
    "pycma-integers": integer_cma,
    "fcmaes-de": fcmaes_de,
    "fcmaes-biteopt": biteopt,
    "py-bobyqa": bobyqa,
    "minionpy-arrde": arrde,
    "scipy-cobyqa": cobyqa,
    "scipy-de": scipy_de,
    "scipy-basinhopping": basinhopping,
}


def best_value(peer, fun, lower, upper, budget, seed, target=-np.inf, **options):
    tally = Tally(fun, budget, target)
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        PEERS[peer](tally, np.asarray(lower), np.asarray(upper), np.random.default_rng(seed), **options)
    return tally.best
