"""The stored scores as tables: a summary for the manual, and the whole of each set beside the data."""

import ablations
import timing


def _grid(scores, heading, cell, order):
    """A row for each entrant, and a column for each of the stored columns."""
    columns = sorted({column for column, _ in scores}, key=order)
    entrants = dict.fromkeys(entrant for _, entrant in scores)
    rows = [
        [f"`{entrant}`", *(cell(scores[c, entrant]) if (c, entrant) in scores else "" for c in columns)]
        for entrant in entrants
    ]
    return timing.markdown(["", *map(heading, columns)], rows)


def _numbers(column):
    return [int(word) for word in column.split() if word.isdigit()]


def _bbob(scores):
    """A row for each dimension and budget."""
    entrants = sorted({entrant for _, entrant in scores})
    rows = []
    for column in sorted({column for column, _ in scores}, key=_numbers):
        dim, budget = _numbers(column)
        shares = [scores.get((column, entrant), {}).get("share") for entrant in entrants]
        rows.append([dim, f"{budget:,} D", *("" if share is None else f"{share:.2f}" for share in shares)])
    return timing.markdown(["D", "evaluations", *(f"`{entrant}`" for entrant in entrants)], rows)


def share_solved(found):
    return f"{sum(found['solved'].values()) / found['runs'] / len(found['solved']):.0%}"


def _by_problem(scores):
    rows = []
    for (_, entrant), found in scores.items():
        runs, solved = found["runs"], found["solved"]
        most = sum(2 * count > runs for count in solved.values())
        missed = ", ".join(f"{name} ({count})" for name, count in solved.items() if count < runs)
        rows.append([f"`{entrant}`", share_solved(found), most, missed or "none"])
    return timing.markdown(
        [
            "",
            "runs that succeed",
            "problems that most runs solve",
            "problems with failures (runs that succeed)",
        ],
        rows,
    )


def _solved_and_above(found):
    return f"{found['solved']} of {found['runs']}; {abs(found['above']):.2%}"


def _clusters(scores):
    return _grid(scores, "{} atoms".format, _solved_and_above, _numbers)


def _suite_and_dim(column):
    return "{}, D = {}".format(*column.upper().split())


def _counts(found):
    return " / ".join(map(str, found["counts"]))


def _cec(scores):
    return _grid(scores, _suite_and_dim, _counts, str)


def _time(scores):
    by_budget = {key: found for key, found in scores.items() if key[0].isdigit()}
    return _grid(by_budget, lambda column: f"{int(column):,} D", lambda found: f"{found['seconds']:.2f}", int)


def _noise(scores):
    def cell(found):
        return f"{found['true']:.2g} ({found['bias']:+.3f})"

    return _grid(scores, lambda column: f"{int(column):,}", cell, int)


def _ablations(stored):
    """The change in BBOB's share at D = 10, and the scores on any other set."""
    cells = {}
    for (name, column, entrant), found in stored.items():
        if not entrant.startswith(ablations.PREFIX):
            continue
        row = entrant.removeprefix(ablations.PREFIX)
        if name == "bbob" and (name, column, "auto") in stored:
            change = found["share"] - stored[name, column, "auto"]["share"]
            cells[f"BBOB, {_numbers(column)[1]:,} D", row] = f"{round(change, 3) + 0:+.3f}"
        elif name == "clusters":
            cells[f"{column} atoms", row] = _solved_and_above(found)
        elif name == "nist":
            cells["NIST", row] = share_solved(found)
        elif name == "cec":
            cells[_suite_and_dim(column), row] = _counts(found)
    return _grid(cells, str, str, lambda heading: (heading[0].isdigit(), heading[:3], len(heading), heading))


TABLES = {
    "bbob": _bbob,
    "nist": _by_problem,
    "clusters": _clusters,
    "cec": _cec,
    "cec2006": _by_problem,
    "practical": _by_problem,
    "noise": _noise,
    "time": _time,
}


def _solved(stored):
    """The fraction of runs that succeed, with a row for each set that `auto` has run."""
    titles = {
        "nist": "NIST's 27 regressions",
        "practical": "12 practical problems",
        "cec2006": "CEC2006's 24 constrained problems",
        "clusters": "a cluster of {} atoms",
    }
    shares = {}
    for (name, column, entrant), found in sorted(stored.items()):
        if name in titles:
            share = f"{found['solved'] / found['runs']:.0%}" if name == "clusters" else share_solved(found)
            shares.setdefault(titles[name].format(column), {})[entrant] = share
    rows = [
        [title, own.pop("auto"), ", ".join(f"`{entrant}` {share}" for entrant, share in own.items())]
        for title, own in shares.items()
        if "auto" in own
    ]
    return rows and timing.markdown(["runs that succeed", "`auto`", "others"], rows)


def write():
    stored = {tuple(key.split("|")): found for key, found in timing.load("scores").items()}
    whole = {key: found for key, found in stored.items() if not key[2].startswith(ablations.PREFIX)}
    texts = {"solved": _solved(whole), "ablations": whole != stored and _ablations(stored)}
    for name, table in TABLES.items():
        scores = {key[1:]: found for key, found in whole.items() if key[0] == name}
        texts[name] = scores and table(scores)
    for name, text in texts.items():
        timing.write_table(name, text)
    timing.write_machines()
    return "\n\n".join(filter(None, texts.values()))
