"""Run the five papers' experiments, judge them, and write their tables.

    python benchmarks/reproduction.py jso-10 lshade44-30 --out STUDY --raw-runs FOLDER
    python benchmarks/reproduction.py

Each job goes on from what STUDY holds. Its summary figures then replace the earlier ones of its tables in
benchmarks/results/reproduction/, with the commit that made them. Without a job, only the tables are written. With the
authors' raw runs, their algorithms are judged against those, and otherwise against the print.
"""

import argparse
import dataclasses
import functools

import jax
import reproduction_page
import reproduction_store as store

from jaxshade import study, suites
from jaxshade.study.published import criterion
from jaxshade.study.published.experiment import Experiment
from jaxshade.study.reporting.reproduction import Reproduction

jax.config.update("jax_enable_x64", True)

_PAPERS_RULES = (
    "lshade44:cr_deviation=0.1:terminal=none:mutation_probability=true"
    ":forced_coordinate=always:pbest_distinct=true"
)
_LSHADE44_RULES = {
    "the program's rules": "lshade44:randrl_sign=fixed",
    "the program's rules but counts by trial": "lshade44:randrl_sign=fixed:count_each_trial=true",
    "the default, with a random sign": "lshade44",
    "the paper's rules": f"{_PAPERS_RULES}:count_each_trial=true",
    "the paper's rules but counts by generation": _PAPERS_RULES,
}
_CROSSOVERS = {
    "the program's rules": "lshade44:randrl_sign=fixed",
    "the program's rules but `mutation_probability`": "lshade44:randrl_sign=fixed:mutation_probability=true",
}
_BASELINES = {
    "L-SHADE": "lshade:version=paper",
    "L-SHADE with LSHADE44's rules for CR": "lshade:version=paper:cr_mean=arithmetic:cr_deviation=0.316228",
}
_REPAIRS = {"repaired": "lshade-cnepsin", "not repaired": "lshade-cnepsin:repair_after_rotation=false"}
_REPAIRS_WITH_INERTIA = {label: name.replace("cnepsin", "cnepsin-pwi") for label, name in _REPAIRS.items()}
_ABLATIONS = {"sade": "SHADE-ILS (SaDE)", "old-restart": "SHADE-ILS (old restart)", "ihdels": "IHDELS"}
_AUTHORS = "shade-ils:version=authors"
_SADE = f"{_AUTHORS}:explorer=sade"
_SADES = {
    "CR adapts within each call": f"{_SADE}:keeps_mean=false",
    "the same with the paper's threshold of 5%": f"{_SADE}:keeps_mean=false:threshold=0.05",
    "CR adapts across calls": _SADE,
    "F adapts, as in IHDELS": f"{_AUTHORS}:explorer=ihdels",
}
_OLD_RESTARTS = {
    "everything is renewed": f"{_AUTHORS}:restart=old",
    "only the incumbent moves, as in IHDELS": f"{_AUTHORS}:restart=ihdels",
    "everything is renewed, and searches are chosen as in IHDELS": f"{_AUTHORS}:restart=old:pool=proportional",
}
_INERTIA_RUNS, _THRESHOLD_RUNS = {"cec2017": 25, "cec2014": 15, "cec2011": 15}, 15
_RIVALS = {
    "lshade:version=1.0.0": ("jso", "cec2017", (10, 30)),
    "ilshade": ("jso", "cec2017", (10, 30)),
    "lshade-spacma": ("jso", "cec2017", (10,)),
    "lshade-cnepsin": ("jso", "cec2017", (10,)),
    "lsrtde": ("jso", "cec2017", (10, 30)),
    "lshade44": ("ilshade", "cec2014", (10, 30)),
}


def paper(name, options, **cut):
    store.keep_paper(_reproduce(name, options.out, options, **cut))


def thresholds(pair, suite, options):
    """On every third function."""
    # A study has one number of runs for each algorithm and suite.
    out = options.out if _INERTIA_RUNS[suite] == _THRESHOLD_RUNS else f"{options.out}-thresholds"
    cut = {"suites": [suite], "functions": suites.get(suite).functions[2::3], "runs": _THRESHOLD_RUNS}
    store.keep_thresholds(_reproduce("pwi", out, options, algorithms=pair, thresholds=True, **cut))


def papers_rules(dim, options):
    """LSHADE44 as its paper describes it, but with counts by generation, which are many times as fast."""
    suite, cells = "cec2015release1", []
    for function in suites.get(suite).functions:
        size = f"cec2015_function={function}"
        setting = f"{_PAPERS_RULES}:{size}"
        where = {"functions": [function], "dims": dim, "data_dir": options.data_dir}
        (cell,) = _whole(study.run(setting, suite, out=options.out, **where))
        # A cell without a record is judged by the name that it claims.
        posing = cell.labelled("LSHADE44, the paper's rules", f"lshade44:{size}")
        cells.append(dataclasses.replace(posing, record=None))
    store.keep_verdicts("lshade44", criterion.judge(study.Results(cells), []))


def entry(algorithm, suite, dim, options):
    """An entry of a competition that none of the five papers prints."""
    results = _whole(study.run(algorithm, suite, dims=dim, out=options.out))
    store.keep_verdicts(store.OTHERS, criterion.judge(results, list(options.raw_runs)))


def rival(algorithm, baseline, suite, dim, options):
    """For the table in docs/benchmarks.md that sets the variants against each other."""
    results = _whole(study.run([algorithm, baseline], suite, dims=dim, out=options.out))
    store.keep_rival(algorithm, baseline, results)


def probe(name, settings, suite, functions, dim, options, runs=None):
    """Some functions under several rules, in a study of their own, as they may have more runs than a table."""
    out = f"{options.out}-probes"
    for label, setting in settings.items():
        where = {"functions": functions, "dims": dim, "runs": runs, "data_dir": _data_for(suite, options)}
        store.keep_probe(name, label, _whole(study.run(setting, suite, out=out, **where)))


def _reproduce(name, out, options, **cut):
    experiment = Experiment(name, out=out, data_dir=_data_for(name, options), **cut)
    print(experiment.estimate(), flush=True)
    return Reproduction(experiment.paper, _whole(experiment.run()), options.raw_runs)


def _data_for(name, options):
    return options.data_dir if name in ("lshade44", "cec2015release1", "shade-ils", "cec2013lsgo") else None


def _whole(results):
    if results.failures:
        raise SystemExit(f"Some cells failed: {results.failures}")
    return results


def _jobs():
    job, bases = functools.partial, ("L-SHADE", "L-SHADE-50", "L-SHADE-cnEpSin", "L-SHADE-SPACMA")
    for name in ("ilshade", "lshade44", "jso"):
        for dim in (10, 30, 50, 100):
            yield f"{name}-{dim}", job(paper, name, dims=[dim], runs=51 if dim < 100 else 8)
    for dim in (10, 30, 50):
        yield f"lshade44-papers-rules-{dim}", job(papers_rules, dim)
    yield "shade-ils", job(paper, "shade-ils", algorithms=["SHADE-ILS"], runs=5)
    for short, name in _ABLATIONS.items():
        yield f"shade-ils-{short}", job(paper, "shade-ils", algorithms=[name], runs=5)
    for base in bases:
        pair = [base, f"{base}-PWI"]
        for suite, runs in _INERTIA_RUNS.items():
            yield f"pwi-{base.lower()}-{suite}", job(paper, "pwi", algorithms=pair, suites=[suite], runs=runs)
            yield f"thresholds-{base.lower()}-{suite}", job(thresholds, pair, suite)
    for algorithm, suite, dims in [
        ("lshade-cnepsin", "cec2017", [10]),
        ("lshade-spacma", "cec2017", [10]),
        ("lshade44", "cec2014", [10, 30]),
    ]:
        for dim in dims:
            yield f"entry-{algorithm}-{dim}", job(entry, algorithm, suite, dim)
    for algorithm, (baseline, suite, dims) in _RIVALS.items():
        for dim in dims:
            yield f"rival-{algorithm.partition(':')[0]}-{dim}", job(rival, algorithm, baseline, suite, dim)
    sized = {label: f"{setting}:cec2015_function=4" for label, setting in _LSHADE44_RULES.items()}
    yield "f4-30", job(probe, "f4", sized | _BASELINES, "cec2015release1", [4], 30)
    sized = {label: f"{setting}:cec2015_function=11" for label, setting in _CROSSOVERS.items()}
    yield "f11-50", job(probe, "f11", sized, "cec2015release1", [11], 50)
    yield "repairs", job(probe, "repairs", _REPAIRS, "cec2017", [11, 22], 50)
    yield "rare-cnepsin", job(probe, "rare-cnepsin", _REPAIRS_WITH_INERTIA, "cec2014", [6, 14, 27], 50)
    yield "rare-spacma", job(probe, "rare-spacma", {"ours": "lshade-spacma-pwi"}, "cec2014", [1, 6], 50)
    yield "sades", job(probe, "sades", _SADES, "cec2013lsgo", [2, 5], None, runs=5)
    yield "old-restarts", job(probe, "old-restarts", _OLD_RESTARTS, "cec2013lsgo", [4, 12], None, runs=5)


JOBS = dict(_jobs())

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS))
    parser.add_argument("--out", metavar="STUDY", default="study")
    parser.add_argument("--raw-runs", metavar="FOLDER", type=study.load, default=study.Results())
    parser.add_argument(
        "--data-dir", help="for CEC2015 and the large-scale suite, unless they have been fetched"
    )
    options = parser.parse_args()
    for unknown in sorted(set(options.jobs) - set(JOBS)):
        parser.error(f"There is no job {unknown!r}. The jobs are {', '.join(JOBS)}.")
    for name in options.jobs:
        JOBS[name](options)
    reproduction_page.write()
