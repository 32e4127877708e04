"""Score any algorithm, or a peer, on sets of problems. All of it is in float64, and by the public call.

    python benchmarks/score.py auto jso pycma-bipop minionpy-arrde scipy-de --sets bbob --dims 5 10
    python benchmarks/score.py auto scipy-de --sets nist --nist FOLDER
    python benchmarks/score.py auto scipy-basinhopping --sets clusters
    python benchmarks/score.py auto --sets cec cec2006 practical noise
    python benchmarks/score.py auto-without-axes auto-without-hop --sets bbob clusters
    python benchmarks/score.py auto jso pycma-bipop --sets time

Each score is stored as soon as it is known, and is not made again without --again. The tables of the manual and of
benchmarks/results/README.md are then rewritten from all that is stored. Peers take part in bbob, nist, clusters and
time. docs/benchmarks.md lists the problems that `auto` was tuned on.
"""

import argparse
import functools
import time
from concurrent.futures import ThreadPoolExecutor

import ablations
import clusters
import jax
import jax.numpy as jnp
import loky
import nist
import numpy as np
import peers
import practical
import score_tables
import timing

import jaxshade as js
from jaxshade import study
from jaxshade.machine import cores
from jaxshade.suites.sharing import share_program

jax.config.update("jax_enable_x64", True)

#: `auto` was tuned on instances 1 to 15, and on clusters of eight other sizes from 19 to 56 atoms.
INSTANCES, ATOMS = range(101, 116), (13, 38, 55)
#: The others are slower, and beyond D = 2 far enough behind.
INSTANCES_OF_OTHERS = INSTANCES[:5]
TARGETS = np.logspace(2, -8, 51)
RUNS, CLUSTER_RUNS, CLUSTER_BUDGET = 10, 30, 150_000


def in_processes(function, *columns):
    executor = loky.get_reusable_executor(cores(), env={"OMP_NUM_THREADS": "1"})
    return list(executor.map(function, *columns))


def _peer_on_bbob(peer, dim, budget, function, instance):
    import cocoex

    problem = cocoex.BareProblem("bbob", function, dim, instance)
    box, least = (np.full(dim, -5.0), np.full(dim, 5.0)), problem.best_value()
    start = time.perf_counter()
    best = peers.best_value(peer, problem, *box, budget, 1000 * function + instance, least + TARGETS[-1] / 2)
    return best - least, time.perf_counter() - start


def _bbob_solver(entrant, budget, repeats):
    algorithm, plan = ablations.algorithm(entrant), js.Plan(repeats=repeats, fused=True)
    if "gradient" in algorithm.settings():
        algorithm = algorithm.replace(gradient="finite-differences")

    def solve(cell, problem):
        least, start = problem.optimum_value, time.perf_counter()
        options = {"seed": 1000 * cell[0] + cell[1], "target": least + TARGETS[-1] / 2, "plan": plan}
        result = js.minimize(problem, problem.bounds, algorithm, max_evals=budget, **options)
        return float(result.fun) - least, time.perf_counter() - start

    return solve


def _bbob_runs(entrant, dim, budget, instances, *, one_by_one=False):
    """The error and the seconds of one run on each instance, without gradients. It ends at the last target."""
    cells = [(function, instance) for function in range(1, 25) for instance in instances]
    if entrant in peers.PEERS:
        solve = functools.partial(_peer_on_bbob, entrant, dim, budget)
        return np.transpose(list((map if one_by_one else in_processes)(solve, *zip(*cells, strict=True))))
    solve = _bbob_solver(entrant, budget, len(cells))
    problems = share_program(js.suites.load("bbob", f, dim, instance=instance) for f, instance in cells)
    solve(cells[0], problems[0])
    with ThreadPoolExecutor(1 if one_by_one else cores()) as threads:
        return np.transpose(list(threads.map(solve, cells, problems)))


def on_bbob(entrant, dim, budget):
    instances = INSTANCES if entrant.startswith("auto") or dim == 2 else INSTANCES_OF_OTHERS
    errors, _ = _bbob_runs(entrant, dim, budget, instances)
    shares = np.mean(errors[:, None] <= TARGETS, axis=1).reshape(24, -1)
    return {"share": shares.mean(), "by_function": shares.mean(axis=1).round(3).tolist()}


def on_time(entrant, budget):
    """For 24 calls at D = 10, once compiled. Nothing else may run meanwhile."""
    return {"seconds": _bbob_runs(entrant, 10, budget, INSTANCES[:1], one_by_one=True)[1].sum()}


def on_noise(entrant, budget):
    """The median true value on a sphere with unit noise, and the mean error of `result.fun`."""
    centre = np.linspace(-3, 3, 10)

    def sphere(x, key):
        return jnp.sum((x - centre) ** 2) + jax.random.normal(key)

    result = js.minimize(sphere, [(-5, 5)] * 10, entrant, noisy=True, max_evals=budget, runs=25)
    true = np.sum((result.x - centre) ** 2, axis=1)
    return {"true": float(np.median(true)), "bias": float(np.mean(result.fun - true))}


def best_values(entrant, in_jax, for_peer, lower, upper, budget, target, runs=RUNS):
    """Of each run. `for_peer` makes the objective in the form that a peer takes."""
    if entrant in peers.PEERS:

        def run(seed):
            jax.config.update("jax_enable_x64", True)
            return peers.best_value(entrant, for_peer(), lower, upper, budget, seed, target)

        return np.array(in_processes(run, range(runs)))
    options = {"runs": runs, "max_evals": budget, "target": target}
    return np.asarray(
        js.minimize(in_jax, js.Bounds(lower, upper), ablations.algorithm(entrant), **options).fun
    )


def on_nist(entrant, folder):
    """How many runs get six digits of the certified sum of squares, with the default budget."""
    solved = {}
    for name in nist.MODELS:
        fit = nist.load(folder, name)
        box, in_numpy = (fit.lower, fit.upper), functools.partial(fit.squares, np)
        values = best_values(entrant, fit.squares(jnp), in_numpy, *box, 10_000 * len(fit.lower), fit.target)
        solved[name] = int(np.sum(values <= fit.target))
    return {"runs": RUNS, "solved": solved}


def on_cluster(entrant, atoms):
    def for_peer():
        has_gradient = entrant == "scipy-basinhopping"
        return jax.jit(jax.value_and_grad(clusters.energy) if has_gradient else clusters.energy)

    least = clusters.MINIMA[atoms]
    values = best_values(
        entrant, clusters.energy, for_peer, *clusters.box(atoms), CLUSTER_BUDGET, least + 1e-4, CLUSTER_RUNS
    )
    return {
        "runs": CLUSTER_RUNS,
        "solved": int(np.sum(values <= least + 1e-4)),
        "above": float(np.mean(1 - values / least)),
    }


def on_cec(entrant, suite, dim):
    """The functions on which it is better than jSO, level and worse, by the rank-sum test at 5%, with 25 runs."""
    results = study.run({"entrant": ablations.algorithm(entrant), "jso": "jso"}, suite, dims=dim, runs=25)
    comparison = study.compare(results, "entrant", "jso")
    return {"counts": comparison.counts, "signs": "".join(comparison.signs.values())}


def on_cec2006(entrant):
    import constrained

    solved = {
        name: constrained.solved_runs(name, entrant, max_evals=50_000, runs=25)[0]
        for name in constrained.NAMES
    }
    return {"runs": 25, "solved": solved}


def on_practical(entrant):
    solved = {}
    for name, problem in practical.problems(jnp).items():
        result = js.minimize(problem.fun, problem.bounds, entrant, runs=RUNS, **problem.options)
        solved[name] = practical.successes(problem, result.fun, result.success)
    return {"runs": RUNS, "solved": solved}


def trials(options):
    """The set, the column of its table, and what scores an entrant there."""
    for dim in options.dims:
        for budget in options.budgets:
            yield "bbob", f"{dim} {budget}", functools.partial(on_bbob, dim=dim, budget=budget * dim)
    for budget in options.budgets:
        yield "time", str(budget), functools.partial(on_time, budget=10 * budget)
    for budget in (10**3, 10**4, 10**5, 10**6):
        yield "noise", str(budget), functools.partial(on_noise, budget=budget)
    yield "nist", "", functools.partial(on_nist, folder=options.nist)
    for atoms in options.atoms:
        yield "clusters", str(atoms), functools.partial(on_cluster, atoms=atoms)
    for suite, dim in (("cec2017", 10), ("cec2022", 10), ("cec2017", 30), ("cec2022", 20)):
        if dim in options.dims:
            yield "cec", f"{suite} {dim}", functools.partial(on_cec, suite=suite, dim=dim)
    yield "cec2006", "", on_cec2006
    yield "practical", "", on_practical


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("entrants", nargs="*", help=f"names of algorithms, or {', '.join(peers.PEERS)}")
    parser.add_argument("--sets", nargs="+", default=["bbob"], choices=score_tables.TABLES)
    parser.add_argument("--dims", nargs="+", type=int, default=[10], help="for bbob and cec")
    parser.add_argument(
        "--budgets", nargs="+", type=int, default=[100, 1000, 10_000], help="for bbob, times D"
    )
    parser.add_argument("--atoms", nargs="+", type=int, default=ATOMS, choices=clusters.MINIMA)
    parser.add_argument("--nist", help="the folder of NIST's files Bennett5.dat to Thurber.dat")
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()
    if "nist" in options.sets and not options.nist:
        parser.error("nist needs its files: name their folder with --nist")
    for name, column, score in trials(options):
        for entrant in options.entrants if name in options.sets else ():
            is_for_it = entrant not in peers.PEERS or name in ("bbob", "nist", "clusters", "time")
            key = f"{name}|{column}|{entrant}"
            if is_for_it and (options.again or key not in timing.load("scores")):
                timing.store("scores", key, score(entrant))
    print(score_tables.write(), flush=True)
