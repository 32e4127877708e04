"""The papers' experiments as tables: a summary for the manual, and the rest beside the data."""

import collections
import dataclasses
import math

import reproduction_contents as contents
import reproduction_store as store
import scipy.stats
import timing

from jaxshade import study
from jaxshade.study.published import effects
from jaxshade.study.published.figures import printed_results
from jaxshade.study.published.papers import JSO_SCORES, PAPERS
from jaxshade.study.reporting.reproduction import PaperComparison, outcomes_of_claims

_NOT_RUN = "Not run."
_LSGO = "cec2013lsgo"
_IN_FIGURE_1 = (4, 5, 9, 12)
_TITLES = {
    "ilshade": "iL-SHADE: Brest, Sepesy Maučec and Bošković (2016)",
    "lshade44": "LSHADE44: Poláková, Tvrdík and Bujok (2016)",
    "jso": "jSO: Brest, Sepesy Maučec and Bošković (2017)",
    "shade-ils": "SHADE-ILS: Molina, LaTorre and Herrera (2018)",
    "pwi": "population-wide inertia (PWI): Piotrowski (2018)",
}


def _table(rows, columns):
    return timing.markdown(columns, [[row[name] for name in columns] for row in rows])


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
            for row in store.of_paper("comparisons", paper.name)
        ]
        rows += outcomes_of_claims(paper, comparisons).items()
    return timing.markdown(["claim", "outcome"], rows)


def _effects():
    tables = [
        store.errors("pwi", name, *block)
        for name in PAPERS["pwi"].settings
        for block in contents.INERTIA_BLOCKS
    ]
    found = effects.of_inertia(study.Results(cell for table in tables for cell in table))
    rows = [[*each[:4], f"{each.correlation:.2f}", f"{each.p:.2g}"] for each in found]
    return timing.markdown(["algorithm", "on", "runs", "functions", "correlation", "p"], rows)


def _thresholds():
    """Wins less losses over the variants, and whether those rank the thresholds as the printed ones do."""
    ours, printed = collections.defaultdict(collections.Counter), collections.defaultdict(collections.Counter)
    variants = collections.defaultdict(set)
    for row in store.read("thresholds"):
        variants[row["on"]].add(row["against"])
        for net, column in ((ours, "our +/≈/−"), (printed, "printed +/≈/−")):
            wins, _, losses = map(int, row[column].split("/"))
            net[row["on"]][row["threshold"]] += wins - losses
    if not ours:
        return _NOT_RUN
    order = ["20%", "10%", "5%", "2.5%", "1%", "0.5%", "2", "1", "0"]
    rows = []
    for suite in sorted(ours):
        own, theirs = ([net[suite][threshold] for threshold in order] for net in (ours, printed))
        test = scipy.stats.spearmanr(own, theirs, alternative="greater")
        rows += [
            [suite, len(variants[suite]), "ours", *own, f"{test.statistic:.2f}", f"{test.pvalue:.2g}"],
            ["", "", "printed", *theirs, "", ""],
        ]
    return timing.markdown(["on", "variants", "threshold", *order, "correlation", "p"], rows)


def _probe(name, paper, algorithm, suite):
    """Means with their standard errors, a column for each function and dimension."""
    stored = {
        (row["rules"], int(row["function"]), int(row["dim"])): row
        for row in store.read("probes")
        if row["probe"] == name
    }
    columns = sorted({key[1:] for key in stored})
    if not columns:
        return _NOT_RUN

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


def _scores():
    cells = contents.scored_cells()
    if not cells:
        return _NOT_RUN
    # No function is left out of a suite that has another name.
    whole = [dataclasses.replace(cell, key=cell.key._replace(suite="whole")) for cell in cells]
    totals = {
        "printed, with F2": JSO_SCORES,
        "ours, with F2": study.cec2017_score(study.Results(whole), suite="whole").total,
        "ours, without F2": study.cec2017_score(study.Results(cells)).total,
    }
    rows = [[label, *(f"{total[name]:.1f}" for name in JSO_SCORES)] for label, total in totals.items()]
    return timing.markdown(["", *JSO_SCORES], rows)


def _ablations():
    """Mean errors at the end of the budget."""
    printed, rows, names = printed_results(PAPERS["shade-ils"]), collections.defaultdict(list), []
    for name in PAPERS["shade-ils"].settings:
        cells = store.errors("shade-ils", name, _LSGO, at=contents.MILESTONES[-1])
        names += [name] if cells else []
        for cell in cells:
            rows[cell.key.function].append(f"{cell.final.mean:.2e} ({printed.get(cell.key).final.mean:.2e})")
    return timing.markdown(["function", *names], [[f"F{function}", *row] for function, row in rows.items()])


def _restarts():
    """The mean error with the new restart, and in brackets with the old."""
    rows = {function: [f"F{function}"] for function in _IN_FIGURE_1}
    for at in contents.MILESTONES:
        new, old = (
            store.errors("shade-ils", f"SHADE-ILS{end}", _LSGO, at=at) for end in ("", " (old restart)")
        )
        if not old:
            return _NOT_RUN
        for first, second in zip(new, old, strict=True):
            if first.key.function in rows:
                rows[first.key.function].append(f"{first.final.mean:.2e} ({second.final.mean:.2e})")
    return timing.markdown(["function", *(f"{at:,}" for at in contents.MILESTONES)], rows.values())


def _points():
    names, rows = ("SHADE-ILS", "MOS", "IHDELS"), []
    mos = printed_results(PAPERS["shade-ils"]).select(algorithm="MOS")
    for at in contents.MILESTONES:
        ours, older = (store.errors("shade-ils", name, _LSGO, at=at) for name in ("SHADE-ILS", "IHDELS"))
        if not older:
            return _NOT_RUN
        totals = study.formula_one_score(study.Results([*ours, *mos, *older]), evaluations=at).total
        rows.append([f"{at:,}", *(f"{totals[name]:g}" for name in names)])
    return timing.markdown(["evaluations", *names], rows)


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


def _papers():
    """A row for each paper. A column of a paper's table counts once, by its print if that was judged."""
    rows = []
    for paper, title in _TITLES.items():
        judged = sorted(store.of_paper("verdicts", paper), key=lambda row: row["against"].startswith("Table"))
        own = {
            (row["algorithm"], row["table"]): row
            for row in judged
            if row["algorithm"] in PAPERS[paper].settings
        }.values()
        counts, runs = collections.Counter(row["verdict"] for row in own), [int(row["runs"]) for row in own]
        verdicts = (counts[word] for word in ("reproduced", "consistent with", "not reproduced"))
        rows.append([title, *verdicts, " to ".join(map(str, sorted({min(runs), max(runs)})))])
    return timing.markdown(["paper", "reproduced", "only consistent", "not reproduced", "runs"], rows)


def write():
    texts = {
        "claims": _claims(),
        "comparisons": _table(
            store.read("comparisons"), ["algorithm", "against", "on", "runs", "our +/≈/−", "printed +/≈/−"]
        ),
        "effects": _effects(),
        "thresholds": _thresholds(),
        "scores": _scores(),
        "shade-ils means": _ablations(),
        "restarts": _restarts(),
        "points": _points(),
        "f4": _probe("f4", "lshade44", "LSHADE44", "cec2015release1"),
        "f11": _probe("f11", "lshade44", "LSHADE44", "cec2015release1"),
        "sades": _probe("sades", "shade-ils", "SHADE-ILS (SaDE)", "cec2013lsgo"),
        "old-restarts": _probe("old-restarts", "shade-ils", "SHADE-ILS (old restart)", "cec2013lsgo"),
        "repairs": _probe("repairs", "pwi", "L-SHADE-cnEpSin", "cec2017"),
        "rare-cnepsin": _probe("rare-cnepsin", "pwi", "L-SHADE-cnEpSin-PWI", "cec2014"),
        "rare-spacma": _probe("rare-spacma", "pwi", "L-SHADE-SPACMA-PWI", "cec2014"),
    }
    for paper in PAPERS:
        texts[f"{paper} contents"] = timing.markdown(["in the paper", "shows", "status"], contents.of(paper))
    for paper in (*PAPERS, store.OTHERS):
        rows = store.of_paper("verdicts", paper)
        texts[paper] = _table(rows, list(rows[0])[1:-1]) if rows else _NOT_RUN
    for marker, text in texts.items():
        timing.write_into(timing.REPRODUCTION, marker, text)
    timing.write_into("reproduction.md", "papers", _papers())
    timing.write_table("rivals", _rivals())
