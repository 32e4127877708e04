"""`jaxshade.lbfgsb` against SciPy's L-BFGS-B, both with default settings and the same exact gradients.

    taskset -c 0 python benchmarks/lbfgsb.py

It stores its figures, and rewrites the table of docs/local-search.md. Nothing else may run meanwhile.
"""

import jax
import scipy.optimize
import timing
from lbfgsb_problems import PROBLEMS, start_and_bounds

import jaxshade as js


def timed(call):
    """The result of a first call, which compiles, and the least seconds of three more."""
    return call(), min(timing.seconds(call) for _ in range(3))


def compare(fun, dim, lower, upper):
    x0, bounds = start_and_bounds(dim, lower, upper)
    both = jax.jit(jax.value_and_grad(fun))
    ours, our_time = timed(lambda: js.lbfgsb(fun, x0, bounds))
    theirs, their_time = timed(
        lambda: scipy.optimize.minimize(both, x0, jac=True, bounds=bounds, method="L-BFGS-B")
    )
    return {
        "problem": f"{fun.__name__} {dim} [{lower}, {upper}]",
        "excess": (float(ours.fun) - theirs.fun) / max(1, abs(theirs.fun)),
        "nfev": int(ours.nfev),
        "scipy_nfev": theirs.nfev,
        "time_ratio": our_time / their_time,
    }


def table(rows):
    evals = [row["nfev"] / row["scipy_nfev"] for row in rows]
    return timing.markdown(
        ["measure", "result"],
        [
            ["problems with as many evaluations as SciPy's", f"{evals.count(1)} of {len(rows)}"],
            ["evaluations over SciPy's: median and range", timing.spread(evals)],
            [
                "value above SciPy's, over `max(1, abs(f))`: at most",
                f"{max(row['excess'] for row in rows):.1e}",
            ],
            [
                "time over SciPy's, for one call from Python after compiling: median and range",
                timing.spread([row["time_ratio"] for row in rows], digits=2),
            ],
        ],
    )


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for problem in PROBLEMS:
        rows.append(compare(*problem))
        line = "{problem:32} excess {excess:8.1e}  nfev {nfev:4} / {scipy_nfev:4}  time {time_ratio:.2f}"
        print(line.format(**rows[-1]), flush=True)
    timing.store("lbfgsb", "against SciPy", {"problems": rows})
    timing.write_into("local-search.md", "lbfgsb", table(rows))
    timing.write_machines("local-search.md", "lbfgsb")


if __name__ == "__main__":
    main()
