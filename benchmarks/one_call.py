"""What the default call costs on one core, beside the best peer for each job.

    python benchmarks/one_call.py [CASE ...]

Each figure comes from a fresh process, in which the peer is timed too. It works on Linux only.

genoxide has Rosenbrock's function in Rust, and jaxshade has it as one line of array code. A host objective costs one
call of a compiled program in each generation, which matters only if the objective itself takes microseconds.
"""

import statistics
import subprocess
import sys
import tempfile
import time

import timing

REPEATS = 3
BOX = [(-5, 5)] * 10
SCRIPT = "import {}\n{}(lambda x: x @ x + np.cos(3 * x).sum(), [(-5, 5)] * 10, {})"


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def wavy(numpy):
    return lambda x: x @ x + numpy.cos(3 * x).sum()


def in_turns(ours, theirs, turns):
    """The median seconds of each, once both have run."""
    rounds = [(timing.seconds(ours), timing.seconds(theirs)) for _ in range(turns + 1)]
    return [statistics.median(side) for side in zip(*rounds[1:], strict=True)]


def beside_genoxide(dim):
    import genoxide

    import jaxshade as js

    problem, budget = genoxide.problems.Rosenbrock(dim), 10_000 * dim
    return in_turns(
        lambda: js.minimize(rosenbrock, [(-30, 30)] * dim, "lshade").fun,
        lambda: genoxide.De(problem.genome, l_shade=budget, objective="minimize").run(
            problem, evaluations=budget
        ),
        turns=15,
    )


def transformed(name):
    import jax
    import numpy as np

    import jaxshade as js

    def solve(seed, runs=None):
        return js.minimize(rosenbrock, BOX, "jso", seed=seed, runs=runs).fun

    jax.config.update("jax_enable_x64", True)
    if name == "jit":
        compiled = jax.jit(solve)
        return in_turns(lambda: compiled(0), lambda: solve(0), turns=15)
    return in_turns(lambda: jax.vmap(solve)(np.arange(8)), lambda: solve(0, 8), turns=7)


def new_objective(algorithm):
    import jax.numpy as jnp
    import numpy as np
    import scipy.optimize

    import jaxshade as js

    js.minimize(rosenbrock, BOX, algorithm)
    ours = timing.seconds(lambda: js.minimize(wavy(jnp), BOX, algorithm).fun)
    return ours, timing.seconds(lambda: scipy.optimize.differential_evolution(wavy(np), BOX, seed=0).fun)


def script(algorithm):
    ours = SCRIPT.format("jax.numpy as np, jaxshade", "jaxshade.minimize", repr(algorithm))
    theirs = SCRIPT.format("numpy as np, scipy.optimize", "scipy.optimize.differential_evolution", "seed=0")

    def seconds(program):
        with tempfile.TemporaryDirectory() as empty:
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", program], env=timing.fresh_environment(empty), check=True)
            return time.perf_counter() - start

    return seconds(ours), seconds(theirs)


def on_host():
    import minionpy
    import numpy as np

    import jaxshade as js

    fun = wavy(np)

    def theirs():
        options = {"algo": "jSO", "maxevals": 100_000, "options": {"x_tol": -1}}
        found = minionpy.Minimizer(
            lambda points: [fun(np.asarray(x)) for x in points], BOX, **options
        ).optimize()
        assert found.nfev >= 100_000, found.nfev

    return in_turns(lambda: js.minimize(js.host(fun), BOX, "jso").fun, theirs, turns=3)


#: What is timed, the peer, and the function that times both.
CASES = {
    "rosenbrock-10": ("L-SHADE on Rosenbrock, D=10", "genoxide", beside_genoxide, 10),
    "rosenbrock-30": ("L-SHADE on Rosenbrock, D=30", "genoxide", beside_genoxide, 30),
    "jit": ("jSO under `jit`", "the plain call", transformed, "jit"),
    "vmap": ("jSO under `vmap`, 8 seeds", "`runs=8`", transformed, "vmap"),
    "host": ("jSO on a NumPy function", "minionpy", on_host),
    "new-jso": ("jSO on a new function", "SciPy", new_objective, "jso"),
    "new-auto": ("`auto` on a new function", "SciPy", new_objective, "auto"),
    "script-jso": ("a script with jSO, empty cache", "SciPy", script, "jso"),
    "script-auto": ("a script with `auto`, empty cache", "SciPy", script, "auto"),
}

_IN_A_PROCESS = """
import json, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import one_call
_, _, measure, *arguments = one_call.CASES[sys.argv[1]]
print(json.dumps(measure(*arguments)))
"""


def measure(cases=CASES):
    import jax

    for case in cases:
        ours, theirs = zip(
            *(timing.in_fresh_process(_IN_A_PROCESS, case) for _ in range(REPEATS)), strict=True
        )
        figures = {"case": case, "jax": jax.__version__, "seconds": ours, "peer_seconds": theirs}
        timing.store("one_call", f"{case}, JAX {jax.__version__}", figures)


def stored():
    """By case, and then by version of JAX, the newest first: our seconds, the peer's, and the ratios."""
    found = {case: {} for case in CASES}
    for each in sorted(timing.load("one_call").values(), key=lambda each: each["jax"], reverse=True):
        ratios = [a / b for a, b in zip(each["seconds"], each["peer_seconds"], strict=True)]
        found[each["case"]][each["jax"]] = (
            *map(statistics.median, (each["seconds"], each["peer_seconds"])),
            ratios,
        )
    return found


def table():
    rows, versions = [], []
    for case, by_version in stored().items():
        if by_version:
            versions, (ours, theirs, _) = list(by_version), next(iter(by_version.values()))
            ratios = [f"{statistics.median(ratios):.2g}" for *_, ratios in by_version.values()]
            rows.append([CASES[case][0], f"{ours:.3g}", CASES[case][1], f"{theirs:.3g}", *ratios])
    header = ["call", "seconds", "peer", "its seconds", *(f"ratio on JAX {version}" for version in versions)]
    return timing.markdown(header, rows)


if __name__ == "__main__":
    measure(sys.argv[1:] or CASES)
    print(table())
