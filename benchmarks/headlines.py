"""Write the README's table from what score.py, drop_in.py and cec2017.py have stored."""

import cec2017
import drop_in
import score_tables
import timing


def _fits():
    ours = timing.load("scores")["nist||auto"]
    theirs = [
        found["solved"]
        for key, found in timing.load("drop_in").items()
        if key.startswith("nist|") and key.endswith("|SciPy")
    ]
    return [
        f"runs that solve NIST's {len(theirs)} hard curve fits, with no tuning",
        f'**{score_tables.share_solved(ours)}** with `"auto"`',
        f"{sum(theirs) / drop_in.SEEDS / len(theirs):.0%} with SciPy",
    ]


def _speed(dim):
    (found,) = (
        found
        for found in timing.load("cec2017_compiled").values()
        if (found["algorithm"], found["dim"], found["runs"]) == ("jso", dim, 51)
    )
    ours, theirs = cec2017.microseconds(found)
    return [
        f"an evaluation in {dim} dimensions: jSO, 51 runs, {found['cores']} CPU cores, once compiled",
        f"{ours:.2f} µs, **{theirs / ours:.1f} times as fast**",
        f"{theirs:.2f} µs with minionpy, in C++",
    ]


if __name__ == "__main__":
    rows = [_fits(), *map(_speed, (10, 30, 100))]
    timing.write_into("../README.md", "headlines", timing.markdown(["", "jaxshade", "another library"], rows))
