"""Whether the later winners reproduce other programs' runs, by the criterion of `jaxshade check`.

    python benchmarks/successors.py arrde --runs 20
    python benchmarks/successors.py rdex --runs 20
    python benchmarks/successors.py lshade-rsp --runs 51 --reference RUNS.csv
    python benchmarks/successors.py nl-shade-lbc --runs 30 --reference RUNS.csv

Without a file of runs, they are made by `minionpy` on CEC2017, with any point outside the box put back on its bound.
A close relative is judged against the same runs, to show whether the criterion can tell it apart. The verdicts
are stored, and the table in benchmarks/results/reproduction/README.md is then rewritten from all that is stored.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import jax
import loky
import minionpy
import numpy as np
import timing

from jaxshade import study
from jaxshade.machine import cores

RELATIVES = {"arrde": "jso", "rdex": "lsrtde", "lshade-rsp": "jso", "nl-shade-lbc": "lshade"}
#: Whose runs each is compared with: by default, or in the file that `--reference` must name.
MINIONPYS = {"arrde": "its authors' program in `minionpy`", "rdex": "`minionpy`'s, held to the box"}
IN_FILES = {"lshade-rsp": "a rerun of its author's program", "nl-shade-lbc": "its entry to the competition"}
#: Settings under which ours follows the other program, and not its authors'.
AS_THEIRS = {"rdex": ["rdex:ordered_share_grows=true"]}
FUNCTIONS = [1, *range(3, 31)]


def their_errors(function, algorithm, dim, runs):
    options = {"bounds": [(-100, 100)] * dim, "algo": algorithm.upper(), "maxevals": 10_000 * dim}
    official = minionpy.CEC2017Functions(function, dim)

    def in_the_box(points):
        return official(np.clip(points, -100, 100).tolist())

    objective = in_the_box if algorithm == "rdex" else official
    results = (minionpy.Minimizer(objective, seed=seed, **options).optimize() for seed in range(1, runs + 1))
    return [result.fun - 100 * function for result in results]


def minionpys_runs(algorithm, dim, runs):
    solve = functools.partial(their_errors, algorithm=algorithm, dim=dim, runs=runs)
    theirs = loky.get_reusable_executor(cores()).map(solve, FUNCTIONS)
    rows = [
        f"cec2017,{algorithm},{function},{dim},{error}"
        for function, errors in zip(FUNCTIONS, theirs, strict=True)
        for error in errors
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "minionpy.csv")
        path.write_text("\n".join(["suite,algorithm,function,dim,error", *rows, ""]))
        return study.load(path)


def verdicts(algorithm, dim, runs, reference):
    theirs = study.load(reference).select(dim=dim) if reference else minionpys_runs(algorithm, dim, runs)
    block, source = theirs.block(), next(iter(theirs)).source_name
    names = algorithm, *AS_THEIRS.get(algorithm, ()), RELATIVES[algorithm]
    ours = study.run(names, block.suite, functions=block.functions, dims=dim, runs=runs)
    relabelled = [cell.labelled(f"theirs for {name}", name) for cell in theirs for name in names]
    return [
        verdict for verdict in study.check(study.Results([*ours, *relabelled])) if source in verdict.reference
    ]


def measure(algorithm, dim, runs, reference):
    found = verdicts(algorithm, dim, runs, reference)
    print(*found, sep="\n")
    by_name = {verdict.algorithm: verdict for verdict in found}
    relative = by_name.pop(RELATIVES[algorithm])
    for name, own in by_name.items():
        figures = {"problems": own.title, "runs": runs, "agree": own.agreement, "differ": own.differences}
        timing.store("successors", f"{name}|{dim}", figures | {"relative_agrees": relative.agreement})


def write():
    rows = []
    for key, found in sorted(timing.load("successors").items()):
        name = key.partition("|")[0]
        algorithm = name.partition(":")[0]
        against = (MINIONPYS | IN_FILES)[algorithm]
        relative = f"`{RELATIVES[algorithm]}`: {found['relative_agrees']}"
        own = found["problems"], found["runs"], found["agree"], found["differ"] or "none"
        rows.append([f"`{name}`", against, *own, relative])
    header = [
        "algorithm",
        "against",
        "on",
        "runs",
        "functions that agree",
        "our error differs on",
        "its relative",
    ]
    timing.write_into(timing.REPRODUCTION, "successors", timing.markdown(header, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "algorithm", nargs="?", choices=RELATIVES, help="without one, the table is only rewritten"
    )
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--reference", help="a file of the authors' runs")
    options = parser.parse_args()
    if (options.algorithm in IN_FILES) != bool(options.reference):
        parser.error(f"--reference is needed for {' and '.join(IN_FILES)}, and only for those")
    jax.config.update("jax_enable_x64", True)
    if options.algorithm:
        measure(**vars(options))
    write()
