"""Unordered choices: their own operator against rounding an index, which is what `ordered=True` does.

Each problem's minimum is 0, and the order of its options is random. Run `python benchmarks/labels.py`, which takes
about a minute and writes the table in benchmarks/results/README.md.
"""

import jax.numpy as jnp
import numpy as np
from timing import markdown, write_table

import jaxshade as js

INSTANCES, RUNS, BUDGETS, SOLVED = range(5), 20, (2_000, 20_000), 1e-3


def separate(rng):
    """10 choices of 20, each with its own costs"""
    costs = rng.uniform(size=(10, 20))

    def fun(p, costs):
        return costs[np.arange(10), p["labels"]].sum()

    return fun, (costs - costs.min(axis=1, keepdims=True),), (10, 20), 0


def chain(rng):
    """12 choices of 6, with costs for neighbouring pairs"""
    costs, least = rng.uniform(size=(11, 6, 6)), np.zeros(6)
    for table in costs:
        least = (least[:, None] + table).min(axis=0)

    def fun(p, costs, least):
        return costs[np.arange(11), p["labels"][:-1], p["labels"][1:]].sum() - least

    return fun, (costs, least.min()), (12, 6), 0


def colouring(rng):
    """4 colours for a graph of 24 nodes and 60 edges"""
    colours = rng.integers(4, size=24)
    edges = rng.permutation(np.argwhere(np.triu(colours[:, None] != colours)))[:60]

    def fun(p, edges):
        return jnp.sum(p["labels"][edges[:, 0]] == p["labels"][edges[:, 1]]) * 1.0

    return fun, (edges,), (24, 4), 0


def mixed(rng):
    """5 choices of 10, each of which moves the best value of a real variable"""
    costs, centres = rng.uniform(size=(5, 10)), rng.uniform(-0.5, 0.5, (5, 10))

    def fun(p, costs, centres):
        chosen = np.arange(5), p["labels"]
        return jnp.sum(costs[chosen] + (p["reals"] - centres[chosen]) ** 2)

    return fun, (costs - costs.min(axis=1, keepdims=True), centres), (5, 10), 5


def solved(problem, ordered, budget):
    """The share of runs that end within `SOLVED` of the minimum."""
    found = []
    for instance in INSTANCES:
        fun, args, (count, options), reals = problem(np.random.default_rng(instance))
        space = {"labels": js.Choice(range(options), ordered=ordered, shape=count)}
        space |= {"reals": js.Real(-1, 1, shape=reals)} if reals else {}
        result = js.minimize(fun, space, "jso", args=args, max_evals=budget, runs=RUNS, seed=instance)
        found.append(result.fun < SOLVED)
    return float(np.mean(found))


PROBLEMS = separate, chain, colouring, mixed

if __name__ == "__main__":
    cases = [(ordered, budget) for budget in BUDGETS for ordered in (False, True)]
    header = [f"{'rounded index' if ordered else 'labels'}, {budget:,}" for ordered, budget in cases]
    rows = [[problem.__doc__, *(f"{solved(problem, *case):.0%}" for case in cases)] for problem in PROBLEMS]
    write_table("labels", markdown(["problem", *header], rows))
