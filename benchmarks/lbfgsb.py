"""`jaxshade.lbfgsb` against SciPy's L-BFGS-B, both with default settings and the same exact gradients.

    python benchmarks/lbfgsb.py

The script stores its figures, and rewrites its table in benchmarks/results/README.md.
"""

import jax
import scipy.optimize
import timing
from lbfgsb_problems import PROBLEMS, start_and_bounds

import jaxshade as js


def compare(fun, dim, lower, upper):
    x0, bounds = start_and_bounds(dim, lower, upper)
    both = jax.jit(jax.value_and_grad(fun))
    ours = js.lbfgsb(fun, x0, bounds)
    theirs = scipy.optimize.minimize(both, x0, jac=True, bounds=bounds, method="L-BFGS-B")
    return {
        "problem": f"{fun.__name__} {dim} [{lower}, {upper}]",
        "excess": (float(ours.fun) - theirs.fun) / max(1, abs(theirs.fun)),
        "nfev": int(ours.nfev),
        "scipy_nfev": theirs.nfev,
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
        ],
    )


def write():
    timing.write_table("lbfgsb", table(timing.load("lbfgsb")["against SciPy"]["problems"]))
    timing.write_machines()


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for problem in PROBLEMS:
        rows.append(compare(*problem))
        line = "{problem:32} excess {excess:8.1e}  nfev {nfev:4} / {scipy_nfev:4}"
        print(line.format(**rows[-1]), flush=True)
    timing.store("lbfgsb", "against SciPy", {"problems": rows})
    write()


if __name__ == "__main__":
    main()
