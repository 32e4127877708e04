"""Write the README's table from what score.py, nist.py, one_call.py and cec2017.py have stored."""

import cec2017
import nist
import one_call
import score_tables
import timing


def _fits():
    ours, theirs = (timing.load("scores")[f"nist||{entrant}"] for entrant in ("auto", nist.LEAST_SQUARES))
    return [
        f"runs that solve NIST's {len(ours['solved'])} curve fits, from bounds alone and on the same budget",
        f'{score_tables.share_solved(ours)} with `"auto"`',
        f"{score_tables.share_solved(theirs)} with SciPy's `least_squares`, restarted at random",
    ]


def _one_run(dim):
    ours, theirs, _ = next(iter(one_call.stored()[f"rosenbrock-{dim}"].values()))
    return [
        f"one run of L-SHADE on Rosenbrock's function in {dim} dimensions",
        f"{ours * 1e3:.0f} ms, **{theirs / ours:.1f} times as fast**",
        f"{theirs * 1e3:.0f} ms with genoxide, in Rust",
    ]


def _speed(dim):
    stored = (found for found in timing.load("cec2017_compiled").values() if found["dim"] == dim)
    found = max(stored, key=lambda found: found["jax"])
    ours, theirs = cec2017.microseconds(found)
    return [
        f"an evaluation of CEC2017's functions in {dim} dimensions: L-SHADE, {found['runs']} runs",
        f"{ours:.2f} µs, **{theirs / ours:.1f} times as fast**",
        f"{theirs:.2f} µs with minionpy, in C++",
    ]


if __name__ == "__main__":
    rows = [_fits(), *map(_one_run, (10, 30)), *map(_speed, (10, 30, 100))]
    timing.write_into("../README.md", "headlines", timing.markdown(["", "jaxshade", "another library"], rows))
