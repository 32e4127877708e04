"""Compare algorithms and peers at equal evaluations, on black boxes that `auto` is not tuned on.

    python benchmarks/held_out.py auto --sets rugged mixed few ripple --again --write
    python benchmarks/held_out.py arrde jso fcmaes-de fcmaes-biteopt --sets rugged
    python benchmarks/held_out.py jso pycma-integers --sets mixed
    python benchmarks/held_out.py scipy-cobyqa py-bobyqa pycma-lq --sets few
    python benchmarks/held_out.py scipy-cobyqa --sets ripple

The best values of a problem's runs are stored as soon as they are known, and are not made again without --again.
The tables show every entrant that has finished the set, and --write puts them into
benchmarks/results/README.md, with a summary in docs/benchmarks.md.

A mean rank comes from ranking all runs of a problem together, and is scaled to lie between 1 and the number of
entrants. Beside it stands on how many problems `auto` is better / level / worse, by the rank-sum test at 5%.
"""

import argparse
import sys
import time
import zlib

import ablations
import held_out_problems
import jax
import numpy as np
import peers
import scipy.stats
import timing

import jaxshade as js

jax.config.update("jax_enable_x64", True)
# Peers ask for one point at a time, and handing that to another thread costs more than its value does.
jax.config.update("jax_cpu_enable_async_dispatch", False)

RUNS = {"rugged": 8, "mixed": 6, "few": 6, "ripple": 9}
TIE = 1e-8
#: These do not plan for their budget, so one run is read at each count.
ANYTIME = ("scipy-cobyqa", "py-bobyqa", "pycma-lq", "pycma-bipop", "pycma-integers", "scipy-de")


def _peer_run(peer, problem, budgets, seed):
    """What is stored at each of the budgets."""
    points, values = [], []

    def noted(x):
        value = float(problem.fun(x))
        # The tally asks before it knows that the budget is spent.
        if len(values) < budgets[-1]:
            values.append(value)
            if problem.error:
                points.append(x.copy())
        return value

    options = {"integrality": problem.integrality} if problem.integrality is not None else {}
    peers.best_value(peer, noted, problem.lower, problem.upper, budgets[-1], seed, **options)
    if len(values) < budgets[-1]:
        raise RuntimeError(f"{peer} spent only {len(values)} of {budgets[-1]} evaluations.")
    best = [np.nanargmin(values[:budget]) for budget in budgets]
    return [problem.error(points[i]) if problem.error else values[i] for i in best]


def _own_runs(entrant, problem, budget, runs, seed):
    result = js.minimize(
        js.host(problem.fun, vectorized=True),
        js.Bounds(problem.lower, problem.upper),
        ablations.algorithm(entrant),
        max_evals=budget,
        runs=runs,
        seed=seed,
        integrality=problem.integrality,
    )
    if np.max(result.nfev) > budget:
        raise RuntimeError(f"{entrant} spent {np.max(result.nfev)} of {budget} evaluations.")
    return problem.error(np.asarray(result.x)) if problem.error else result.fun


def measure(entrant, problem, runs, seed):
    """For each of the problem's budgets, the outcome of each run."""
    if entrant not in peers.PEERS:
        return [_own_runs(entrant, problem, budget, runs, seed) for budget in problem.budgets]
    readings = [problem.budgets] if entrant in ANYTIME else [(budget,) for budget in problem.budgets]
    return [
        outcomes
        for budgets in readings
        for outcomes in np.transpose([_peer_run(entrant, problem, budgets, (seed, i)) for i in range(runs)])
    ]


def run(entrant, name, problems, again):
    for title, problem in problems.items():
        key, start = f"{name}|{title}|{entrant}", time.process_time()
        if again or key not in timing.load("held_out"):
            outcomes = np.asarray(measure(entrant, problem, RUNS[name], zlib.crc32(title.encode()) >> 1))
            best = dict(zip(map(str, problem.budgets), outcomes.tolist(), strict=True))
            timing.store("held_out", key, {"best": best})
            print(f"{key}: {time.process_time() - start:.1f} s", file=sys.stderr, flush=True)


def pooled_ranks(values, unit):
    """Of an entrant's runs in each row. A tie is measured from its least value, so that ties do not chain."""
    levels, least = np.array(values, float), None
    for i in np.argsort(levels, axis=None):
        value = levels.flat[i]
        if least is None or value - least > TIE * max(abs(least), unit):
            least = value
        levels.flat[i] = least
    return scipy.stats.rankdata(levels).reshape(levels.shape)


def _verdict(ours, theirs):
    """0 for better, 1 for level and 2 for worse."""
    if np.ptp([ours, theirs]) == 0 or scipy.stats.mannwhitneyu(ours, theirs).pvalue >= 0.05:
        return 1
    return 0 if scipy.stats.mannwhitneyu(ours, theirs).statistic < len(ours) * len(theirs) / 2 else 2


def _ranked(found, problems, columns):
    """`columns` maps each heading to its cases, which are pairs of a problem's title and a budget."""
    rows = {entrant: [f"`{entrant}`"] for entrant in found}
    for cases in columns.values():
        ranks = [
            pooled_ranks([best[title][str(budget)] for best in found.values()], problems[title].unit)
            for title, budget in cases
        ]
        ranks = dict(zip(found, np.swapaxes(ranks, 0, 1), strict=True))
        for entrant, own in ranks.items():
            cell = f"{(own.mean() - 0.5) / own.shape[1] + 0.5:.2f}"
            if "auto" in found and entrant != "auto":
                counts = np.bincount(list(map(_verdict, ranks["auto"], own)), minlength=3)
                cell += " ({} / {} / {})".format(*counts)
            rows[entrant].append(cell)
    return timing.markdown(["", *columns], rows.values())


def _cases(problems, *groups, budgets=slice(None)):
    return [
        (title, budget)
        for title, problem in problems.items()
        if not groups or problem.group in groups
        for budget in problem.budgets[budgets]
    ]


def _rugged(found, problems):
    return _ranked(found, problems, {f"{len(problems)} problems of CEC2011": _cases(problems)})


def _mixed(found, problems):
    columns = {"all": _cases(problems, "bbob-mixint", "designs")}
    columns |= {group: _cases(problems, group) for group in ("bbob-mixint", "designs")}
    target = held_out_problems.least_variance() * (1 + 1e-4)

    def solved(values):
        return f"{np.sum(np.array(values) <= target)} of {len(values)}"

    rows = [
        [title, *(solved(best[title][str(budget)]) for best in found.values())]
        for title, budget in _cases(problems, "assets")
    ]
    header = ["runs that find the best 3 assets in 10, to 1e-4", *(f"`{entrant}`" for entrant in found)]
    return f"{_ranked(found, problems, columns)}\n\n{timing.markdown(header, rows)}"


def _few(found, problems):
    columns = {
        f"{count} D": _cases(problems, budgets=slice(i, i + 1))
        for i, count in enumerate(held_out_problems.FEW)
    }
    columns |= {f"{group}, all budgets": _cases(problems, group) for group in ("smooth", "rugged")}
    return _ranked(found, problems, columns)


def _ripple(found, problems):
    def cell(errors):
        # Both functions have a second minimum, and where half the runs end in it the median says nothing of the ripple.
        return f"{np.median(errors):.1e} ({np.sum(np.array(errors) > 0.1)} of {len(errors)})"

    rows = [
        [title, budget, *(cell(best[title][str(budget)]) for best in found.values())]
        for title, budget in _cases(problems)
    ]
    header = ["median true error (runs above 0.1)", "calls", *(f"`{entrant}`" for entrant in found)]
    return timing.markdown(header, rows)


SETS = {
    "rugged": (held_out_problems.rugged, _rugged),
    "mixed": (held_out_problems.mixed, _mixed),
    "few": (held_out_problems.few, _few),
    "ripple": (held_out_problems.ripple, _ripple),
}


def finished(name, problems):
    """The stored outcomes by entrant, problem and budget, of those who have them all. `auto` comes first."""
    found = {}
    for key, figures in timing.load("held_out").items():
        its_set, title, entrant = key.split("|")
        if its_set == name:
            found.setdefault(entrant, {})[title] = figures["best"]
    order = sorted(found, key=lambda entrant: entrant != "auto")
    return {entrant: found[entrant] for entrant in order if found[entrant].keys() >= problems.keys()}


def _against_each(found, problems, cases):
    """For each other entrant, the cases in which `auto` is better, level and worse."""
    ranks = [
        pooled_ranks([best[title][str(budget)] for best in found.values()], problems[title].unit)
        for title, budget in cases
    ]
    ranks = dict(zip(found, np.swapaxes(ranks, 0, 1), strict=True))
    ours = ranks.pop("auto")
    return ", ".join(
        "`{}` {}/{}/{}".format(entrant, *np.bincount(list(map(_verdict, ours, own)), minlength=3))
        for entrant, own in ranks.items()
    )


#: The sets in the manual's summary: a title, and the groups of problems that count.
_SUMMARY = {
    "rugged": ("eight of CEC2011's engineering problems, 2,500 D evaluations", ()),
    "mixed": ("19 mixed-integer problems, 1,000 D", ("bbob-mixint", "designs")),
    "few": ("12 classic functions at four budgets, 10 D to 100 D", ()),
}


def write():
    rows = []
    for name, (make, table) in SETS.items():
        found = finished(name, problems := make())
        timing.write_table(name, found and table(found, problems))
        if name in _SUMMARY and "auto" in found:
            title, groups = _SUMMARY[name]
            rows.append([title, _against_each(found, problems, _cases(problems, *groups))])
    header = ["problems and budget", "`auto` is better/level/worse than"]
    timing.write_table("held_out", rows and timing.markdown(header, rows))
    timing.write_machines()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("entrants", nargs="*", help=f"names of algorithms, or {', '.join(peers.PEERS)}")
    parser.add_argument("--sets", nargs="+", default=list(SETS), choices=SETS)
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if "scipy-basinhopping" in options.entrants:
        parser.error("scipy-basinhopping needs gradients, which these problems do not give")
    if "mixed" in options.sets and set(options.entrants) & (peers.PEERS.keys() - {"pycma-integers"}):
        parser.error("of the peers, only pycma-integers takes part in mixed")
    for name in options.sets:
        make, table = SETS[name]
        problems = make()
        for entrant in options.entrants:
            run(entrant, name, problems, options.again)
        if found := finished(name, problems):
            text = table(found, problems)
            print(f"{name}\n\n{text}\n", flush=True)
    if options.write:
        write()
