"""The tables of docs/reproduction.md, and that of docs/choosing.md, from what is stored."""

import collections
import math
import re

import reproduction_store as store
import scipy.stats
import timing

from jaxshade import study
from jaxshade.study.published import effects
from jaxshade.study.published.figures import printed_results
from jaxshade.study.published.papers import JSO_SCORES, PAPERS
from jaxshade.study.reporting.reproduction import PaperComparison, outcomes_of_claims
from jaxshade.study.results import block_title
from jaxshade.study.statistics.scores import cec2017_score

_DIMS = (10, 30, 50, 100)
_MILESTONES = ("120,000", "600,000", "3,000,000")
_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII")
_FROM_THE_BEST = ("reproduced", "consistent with", "incomplete", "not reproduced", "not judged", "not run")
_NO_RESULT = "no result to compare"


def _table(rows, columns):
    return timing.markdown(columns, [[row[name] for name in columns] for row in rows])


def _of_paper(name, paper):
    return [row for row in store.read(name) if row["paper"] == paper]


def _runs(rows):
    counts = sorted({int(count) for row in rows for count in re.findall(r"\d+", row["runs"])})
    return f"{counts[0]} runs" if len(counts) == 1 else f"{counts[0]} to {counts[-1]} runs"


def _judged(paper, algorithms, titles):
    """The status of a table's columns. An entry's raw runs count only where its print was not judged."""
    rows = sorted(_of_paper("verdicts", paper), key=lambda row: row["against"].startswith("Table"))
    found = {(row["algorithm"], row["table"]): row for row in rows}
    wanted = [found.get((algorithm, title)) for algorithm in algorithms for title in titles]
    counts = collections.Counter(row["verdict"] if row else "not run" for row in wanted)
    words = sorted(counts, key=_FROM_THE_BEST.index)
    status = (
        words[0]
        if len(words) == 1
        else ", ".join(f"{word}: {counts[word]} of {len(wanted)}" for word in words)
    )
    return f"{status}; {_runs(filter(None, wanted))}" if any(wanted) else status


def _compared(paper, wanted, keeps=lambda row: True):
    rows = list(filter(keeps, _of_paper("comparisons", paper)))
    return f"[{len(rows)} of {wanted} comparisons](#the-papers-claims); {_runs(rows)}" if rows else "not run"


def _timed(algorithm):
    is_stored = any(row["algorithm"] == algorithm for row in store.read("complexity"))
    return "[measured here](#complexity)" if is_stored else "not run"


def _of_an_entry(paper, algorithms):
    """A table for each algorithm and dimension."""
    (suite,) = PAPERS[paper].dims
    for number, (name, dim) in zip(
        _ROMAN, [(name, dim) for name in algorithms for dim in _DIMS], strict=False
    ):
        yield f"Table {number}", f"{name} at D = {dim}", _judged(paper, [name], [block_title(suite, dim)])


def _contents():
    """Each paper's tables and figures: the number, what it shows, and its status."""
    yield (
        "ilshade",
        [
            *_of_an_entry("ilshade", ["iL-SHADE", "L-SHADE"]),
            ("Table IX", "wins and losses against L-SHADE", _compared("ilshade", 4)),
            ("Table X", "complexity", _timed("ilshade")),
        ],
    )
    yield (
        "lshade44",
        [
            *_of_an_entry("lshade44", ["LSHADE44"]),
            ("Table V", "complexity", _timed("lshade44")),
            ("Table VI", "wins and losses against L-SHADE", _compared("lshade44", 4)),
        ],
    )
    yield (
        "jso",
        [
            *_of_an_entry("jso", ["jSO", "L-SHADE"]),
            ("Table IX", "wins and losses against L-SHADE and iL-SHADE", _compared("jso", 8)),
            ("Table X", "the competition's score", _jso_scores()),
            ("Table XI", "complexity", _timed("jso")),
        ],
    )
    titles = [f"cec2013lsgo at {milestone}" for milestone in _MILESTONES]
    against_mos = _compared("shade-ils", 3, lambda row: row["against"] == "MOS")
    yield (
        "shade-ils",
        [
            ("Table I", "the parameters", _NO_RESULT),
            ("Figure 1", "mean errors over time, by the new and the old restart", "not drawn"),
            (
                "Table II",
                "SHADE-ILS and three ablations",
                _judged("shade-ils", PAPERS["shade-ils"].settings, titles[-1:]),
            ),
            (
                "Table III",
                "the times of the authors' program and IHDELS",
                "not run; [our times](shade-ils.md#speed-and-memory)",
            ),
            ("Tables IV to VI", "means against MOS", against_mos),
            (
                "Figure 2",
                "the competition's points against MOS",
                "not drawn; `jaxshade reproduce` prints the points",
            ),
            ("Table VII", "SHADE-ILS at three milestones", _judged("shade-ils", ["SHADE-ILS"], titles)),
        ],
    )
    titles = [block_title(suite, dim) for suite, dim in _inertia_blocks()]
    bases = enumerate(("L-SHADE", "L-SHADE-cnEpSin", "L-SHADE-SPACMA", "L-SHADE-50"), start=1)
    tried = store.read("thresholds")
    pairs = len({(row["algorithm"], row["on"]) for row in tried})
    yield (
        "pwi",
        [
            ("Figures 1 to 4, Table 6", "pseudocode, and a list of 16 rivals", _NO_RESULT),
            *(
                (
                    f"Table {n}",
                    f"{base} without and with inertia, on three suites",
                    _judged("pwi", [base, f"{base}-PWI"], titles),
                )
                for n, base in bases
            ),
            (
                "Table 5",
                "other thresholds",
                f"[{pairs} of 12 columns](#thresholds), on every third function; {_runs(tried)}"
                if tried
                else "not run",
            ),
            ("Table 7", "mean ranks among the rivals", "cannot be made: the rivals' errors are not printed"),
            (
                "Tables 8 to 10",
                "significance of those ranks",
                "[recomputed from Table 7](studies.md#statistics)",
            ),
        ],
    )


def _inertia_blocks():
    return [(suite, dims[0] if dims else None) for suite, dims in PAPERS["pwi"].dims.items()]


def _jso_scores():
    tables = [store.final_errors("jso", name, "cec2017", dim) for name in JSO_SCORES for dim in _DIMS]
    if not all(tables):
        return "not run"
    totals = cec2017_score(study.Results(cell for table in tables for cell in table)).total
    return ", ".join(
        f"{name} {totals[name]:.1f} (printed: {score:.1f})" for name, score in JSO_SCORES.items()
    )


def _claims():
    rows = []
    for paper in PAPERS.values():
        comparisons = [
            PaperComparison(
                *(row[name] for name in ("algorithm", "against", "on")),
                *(tuple(map(int, row[name].split("/"))) for name in ("our +/≈/−", "printed +/≈/−")),
                row["runs"],
                row["is claim"] == "True",
            )
            for row in _of_paper("comparisons", paper.name)
        ]
        rows += outcomes_of_claims(paper, comparisons).items()
    return timing.markdown(["claim", "outcome"], rows)


def _effects():
    tables = [
        store.final_errors("pwi", name, *block)
        for name in PAPERS["pwi"].settings
        for block in _inertia_blocks()
    ]
    found = effects.of_inertia(study.Results(cell for table in tables for cell in table))
    rows = [[*each[:4], f"{each.correlation:.2f}", f"{each.p:.2g}"] for each in found]
    return timing.markdown(["algorithm", "on", "runs", "functions", "correlation", "p"], rows)


def _thresholds():
    """Wins less losses over the variants, and whether those rank the thresholds as the printed ones do."""
    ours, printed = collections.defaultdict(collections.Counter), collections.defaultdict(collections.Counter)
    for row in store.read("thresholds"):
        for net, column in ((ours, "our +/≈/−"), (printed, "printed +/≈/−")):
            wins, _, losses = map(int, row[column].split("/"))
            net[row["on"]][row["threshold"]] += wins - losses
    if not ours:
        return "Not run."
    order = ["20%", "10%", "5%", "2.5%", "1%", "0.5%", "2", "1", "0"]
    rows = []
    for suite in ours:
        own, theirs = ([net[suite][threshold] for threshold in order] for net in (ours, printed))
        test = scipy.stats.spearmanr(own, theirs, alternative="greater")
        rows += [
            [suite, "ours", *own, f"{test.statistic:.2f}", f"{test.pvalue:.2g}"],
            ["", "printed", *theirs, "", ""],
        ]
    return timing.markdown(["on", "threshold", *order, "correlation", "p"], rows)


def _probe(name, paper, algorithm, suite):
    """Means with their standard errors, a column for each function and dimension."""
    stored = {
        (row["rules"], int(row["function"]), int(row["dim"])): row
        for row in store.read("probes")
        if row["probe"] == name
    }
    columns = sorted({key[1:] for key in stored})
    if not columns:
        return "Not run."

    def with_error(mean, std, runs):
        return f"{mean:.4g} ± {std / math.sqrt(runs):.2g}" if std else f"{mean:.4g}"

    def ours(row):
        return with_error(float(row["mean"]), float(row["std"]), int(row["runs"])) if row else ""

    printed = [
        printed_results(PAPERS[paper]).cell(algorithm, *column, suite=suite).final for column in columns
    ]
    rows = [["printed", *(with_error(sample.mean, sample.std, PAPERS[paper].runs) for sample in printed)]]
    for rules in dict.fromkeys(key[0] for key in stored):
        rows.append([rules, *(ours(stored.get((rules, *column))) for column in columns)])
    return timing.markdown(["", *(f"F{function}, D = {dim}" for function, dim in columns)], rows)


def _ablations():
    """Mean errors at the end of the budget."""
    columns = {}
    for name in PAPERS["shade-ils"].settings:
        rows = store.read(
            store.file_name("shade-ils", name, f"cec2013lsgo at {_MILESTONES[-1]}") + "-printed"
        )
        if rows:
            columns[name] = {
                r["function"]: f"{float(r['mean']):.2e} ({float(r['printed mean']):.2e})" for r in rows
            }
    rows = [
        [function, *(column[function] for column in columns.values())] for function in columns["SHADE-ILS"]
    ]
    return timing.markdown(["function", *columns], rows)


def _rivals():
    rows = collections.defaultdict(dict)
    for row in store.read("rivals"):
        rows[f"`{row['algorithm']}`", f"`{row['against']}`", row["suite"].upper()][row["dim"]] = row[
            "our +/≈/−"
        ]
    return timing.markdown(
        ["algorithm", "against", "suite", "D = 10", "D = 30"],
        [[*pair, *(counts.get(dim, "not run") for dim in ("10", "30"))] for pair, counts in rows.items()],
    )


def _complexity():
    rows = store.read("complexity")
    if not rows:
        return "Not run."
    machines = " and on ".join(sorted({row["machine"] for row in rows}))
    return (
        _table(rows, ["algorithm", "dim", "T0", "T1", "T2", "(T2 − T1)/T0"]) + f"\n\nMeasured on: {machines}."
    )


def write():
    texts = {
        "claims": _claims(),
        "comparisons": _table(
            store.read("comparisons"), ["algorithm", "against", "on", "runs", "our +/≈/−", "printed +/≈/−"]
        ),
        "effects": _effects(),
        "thresholds": _thresholds(),
        "shade-ils means": _ablations(),
        "f4": _probe("f4", "lshade44", "LSHADE44", "cec2015release1"),
        "sades": _probe("sades", "shade-ils", "SHADE-ILS (SaDE)", "cec2013lsgo"),
        "old-restarts": _probe("old-restarts", "shade-ils", "SHADE-ILS (old restart)", "cec2013lsgo"),
        "repairs": _probe("repairs", "pwi", "L-SHADE-cnEpSin", "cec2017"),
        "complexity": _complexity(),
    }
    for paper, rows in _contents():
        texts[f"{paper} contents"] = timing.markdown(["in the paper", "shows", "status"], rows)
    for paper in (*PAPERS, store.OTHERS):
        rows = _of_paper("verdicts", paper)
        texts[paper] = _table(rows, list(rows[0])[1:-1]) if rows else "Not run."
    for marker, text in texts.items():
        timing.write_into("reproduction.md", marker, text)
    timing.write_into("choosing.md", "rivals", _rivals())
