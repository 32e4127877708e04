"""The competitions' measure of an algorithm's own cost: (T2 - T1) / T0."""

import functools
import itertools
import timeit
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade import suites
from jaxshade.api.minimize import minimize
from jaxshade.study.reporting.markup import Table, Value
from jaxshade.study.reporting.tables import fixed
from jaxshade.study.running.grid import AlgorithmSpec
from jaxshade.suites.data import DataDir
from jaxshade.suites.protocols import TIMED_FUNCTION, problems_of

_EVALUATIONS = 200_000
_LOOP_ROUNDS = 1_000_000
_CALLS = 5
_BATCH = 100


@jax.jit
def _arithmetic_loop(start: jax.Array) -> jax.Array:
    """The loop that CEC2017 prescribes for T0. Its start is an argument, so it cannot be folded away."""

    def round_(_: Any, x: jax.Array) -> jax.Array:
        x = (x + x) / 2
        x = jnp.exp(jnp.log(jnp.sqrt(x * x)))
        return x / (x + 2)

    return jax.lax.fori_loop(0, _LOOP_ROUNDS, round_, start)


@jax.jit
def _evaluate(problem: suites.Problem, points: jax.Array, scales: jax.Array) -> jax.Array:
    """One batch for each scale, which keeps the compiler from computing the batch only once."""
    return jax.lax.map(lambda scale: problem.evaluate_batch(scale * points).sum(), scales)


def _time(call: Callable[[int], Any]) -> tuple[float, float]:
    """The mean seconds of a compiled call, and what the first call took beyond that."""
    numbers = itertools.count()
    first, *later = timeit.Timer(lambda: jax.block_until_ready(call(next(numbers)))).repeat(1 + _CALLS, 1)
    return float(np.mean(later)), max(0.0, first - float(np.mean(later)))


def _rows(
    problem: suites.Problem, algorithms: Sequence[AlgorithmSpec], plan: Any, t0: float, budget: int
) -> list[list[Value]]:
    bounds = problem.bounds
    points = np.random.default_rng(0).uniform(bounds.lower, bounds.upper, (_BATCH, problem.dim))
    scales = np.linspace(0.5, 1, budget // _BATCH)
    t1, _ = _time(lambda _: _evaluate(problem, points, scales))

    def row(algorithm: AlgorithmSpec) -> list[Value]:
        solve = functools.partial(minimize, problem, bounds, algorithm.recipe, max_evals=budget, plan=plan)
        t2, compilation = _time(lambda seed: solve(seed=seed))
        times = [fixed(seconds, 4) for seconds in (t0, t1, t2)]
        return [algorithm.label, problem.dim, *times, fixed((t2 - t1) / t0, 2), fixed(compilation, 1)]

    return [row(algorithm) for algorithm in algorithms]


def complexity_table(
    algorithms: Sequence[AlgorithmSpec],
    suite: str,
    dims: Sequence[int] | None = None,
    plan: Any = None,
    data_dir: DataDir = None,
    budget: int = _EVALUATIONS,
) -> Table:
    """Time a fixed loop (T0), the suite's timing function alone (T1) and single runs on it (T2)."""
    known = suites.get(suite)
    if known.name not in TIMED_FUNCTION:
        raise ValueError(f"Only {', '.join(TIMED_FUNCTION)} define this measure, and {known.name} does not.")
    function = TIMED_FUNCTION[known.name]
    pairs = problems_of(known, [function], dims)
    problems = [suites.load(suite, function, dim, data_dir=data_dir) for _, dim in pairs]
    t0, _ = _time(lambda _: _arithmetic_loop(jnp.asarray(0.55)))
    rows = [row for problem in problems for row in _rows(problem, algorithms, plan, t0, budget)]
    notes = [
        f"T0: CEC2017's arithmetic loop. T1: {budget:,} evaluations of F{function}, {_BATCH} at a time. "
        f"T2: one run of that many. Each is the mean of {_CALLS} compiled calls."
    ]
    header = ["algorithm", "dim", "T0", "T1", "T2", "(T2 − T1)/T0", "compilation"]
    caption = f"Complexity on {known.name}, in seconds on {jax.local_devices()[0].device_kind}"
    return Table("complexity", caption, header, rows, notes)
