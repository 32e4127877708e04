"""Every table and figure of the five papers, with its status by what is stored."""

import collections
import itertools
import re

import reproduction_store as store

from jaxshade.study.published.papers import JSO_SCORES, PAPERS
from jaxshade.study.results import block_title
from jaxshade.suites import suite_rules

MILESTONES = suite_rules.ranked_milestones("cec2013lsgo")
INERTIA_BLOCKS = [(suite, dims[0] if dims else None) for suite, dims in PAPERS["pwi"].dims.items()]
_DIMS = (10, 30, 50, 100)
_ROMAN = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII")
_FROM_THE_BEST = ("reproduced", "consistent with", "incomplete", "not reproduced", "not judged", "not run")
_NO_RESULT = "no result to compare"
_TIMES = "times of other programs and machines, so not judged"


def of(paper):
    """For each table and figure its number, what it shows, and its status."""
    lists = {
        "ilshade": _ilshade,
        "lshade44": _lshade44,
        "jso": _jso,
        "shade-ils": _shade_ils,
        "pwi": _inertia,
    }
    return list(lists[paper]())


def _ilshade():
    yield from _of_an_entry("ilshade", ["iL-SHADE", "L-SHADE"])
    yield "Table IX", "wins and losses against L-SHADE", _compared("ilshade", 4)
    yield "Table X", "complexity", _TIMES


def _lshade44():
    yield from _of_an_entry("lshade44", ["LSHADE44"])
    yield "Table V", "complexity", _TIMES
    yield "Table VI", "wins and losses against L-SHADE", _compared("lshade44", 4)


def _jso():
    yield from _of_an_entry("jso", ["jSO", "L-SHADE"])
    yield "Table IX", "wins and losses against L-SHADE and iL-SHADE", _compared("jso", 8)
    yield (
        "Table X",
        "the competition's score",
        "[ours beside it](#the-score)" if scored_cells() else "not run",
    )
    yield "Table XI", "complexity", _TIMES


def _shade_ils():
    titles = [block_title("cec2013lsgo", None, at) for at in MILESTONES]
    yield "Table I", "the parameters", _NO_RESULT
    restarts = _beside("SHADE-ILS (old restart)", "[ours at three milestones](#the-restarts)")
    yield "Figure 1", "mean errors over time, by the new and the old restart", restarts
    ablations = _judged("shade-ils", PAPERS["shade-ils"].settings, titles[-1:])
    yield "Table II", "SHADE-ILS and three ablations", ablations
    yield "Table III", "the times of the authors' program and IHDELS", _TIMES
    yield "Tables IV to VI", "means against MOS", _compared("shade-ils", 3, against="MOS")
    points = _beside("IHDELS", "[our points](#the-competitions-points)")
    yield "Figure 2", "the competition's points against MOS and IHDELS", points
    yield "Table VII", "SHADE-ILS at three milestones", _judged("shade-ils", ["SHADE-ILS"], titles)


def _inertia():
    yield "Figures 1 to 4, Table 6", "pseudocode, and a list of 16 rivals", _NO_RESULT
    titles = list(itertools.starmap(block_title, INERTIA_BLOCKS))
    for number, base in enumerate(("L-SHADE", "L-SHADE-cnEpSin", "L-SHADE-SPACMA", "L-SHADE-50"), start=1):
        status = _judged("pwi", [base, f"{base}-PWI"], titles)
        yield f"Table {number}", f"{base} without and with inertia, on three suites", status
    yield "Table 5", "other thresholds", _thresholds()
    yield "Table 7", "mean ranks among the rivals", "cannot be made: the rivals' errors are not printed"
    yield (
        "Tables 8 to 10",
        "significance of those ranks",
        "recomputed from Table 7",
    )


def _of_an_entry(paper, algorithms):
    """A table for each algorithm and dimension."""
    (suite,) = PAPERS[paper].dims
    for number, (name, dim) in zip(_ROMAN, itertools.product(algorithms, _DIMS), strict=False):
        yield f"Table {number}", f"{name} at D = {dim}", _judged(paper, [name], [block_title(suite, dim)])


def _runs(rows):
    counts = sorted({int(count) for row in rows for count in re.findall(r"\d+", row["runs"])})
    return f"{counts[0]} runs" if len(counts) == 1 else f"{counts[0]} to {counts[-1]} runs"


def _judged(paper, algorithms, titles):
    """The status of a table's columns. An entry's raw runs count only where its print was not judged."""
    rows = sorted(store.of_paper("verdicts", paper), key=lambda row: row["against"].startswith("Table"))
    found = {(row["algorithm"], row["table"]): row for row in rows}
    wanted = [found.get(column) for column in itertools.product(algorithms, titles)]
    counts = collections.Counter(row["verdict"] if row else "not run" for row in wanted)
    words = sorted(counts, key=_FROM_THE_BEST.index)
    shares = ", ".join(f"{word}: {counts[word]} of {len(wanted)}" for word in words)
    status = words[0] if len(words) == 1 else shares
    return f"{status}; {_runs(filter(None, wanted))}" if any(wanted) else status


def _compared(paper, wanted, against=None):
    rows = [row for row in store.of_paper("comparisons", paper) if against in (None, row["against"])]
    return f"[{len(rows)} of {wanted} comparisons](#the-papers-claims); {_runs(rows)}" if rows else "not run"


def _beside(algorithm, link):
    """A figure that sets SHADE-ILS beside this algorithm."""
    is_stored = store.errors("shade-ils", algorithm, "cec2013lsgo", at=MILESTONES[0])
    return f"has no numbers to judge; {link}" if is_stored else "not run"


def _thresholds():
    rows = store.read("thresholds")
    columns = len({(row["algorithm"], row["on"]) for row in rows})
    return (
        f"[{columns} of 12 columns](#thresholds), on every third function; {_runs(rows)}"
        if rows
        else "not run"
    )


def scored_cells():
    """What the score of the jSO paper is made from, or nothing unless all of it is stored."""
    tables = [store.errors("jso", name, "cec2017", dim) for name in JSO_SCORES for dim in _DIMS]
    return list(itertools.chain(*tables)) if all(tables) else []
