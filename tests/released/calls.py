"""The calls that made the stored samples, written against the first release.

Their functions must stay as they are, since the samples identify them. To make the samples of a format, run
`python calls.py CHECKPOINT_VERSION STUDY_VERSION` on Python 3.11 with the release that writes it.
Samples that exist are left alone.
"""

import contextlib
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxshade as js
from jaxshade import study

HERE = Path(__file__).parent
BOX = [(-5, 5)] * 2
CENTRE = np.array([1.0, -2.0])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2 + (x - centre) ** 4) + 3


def host_bowl(x, centre):
    return np.sum((x - centre) ** 2 + (x - centre) ** 4) + 3


def named_bowl(p, centre):
    return bowl(jnp.stack([p["a"], p["n"]]), centre)


def egg_crate(x, centre):
    return jnp.sum((x - centre) ** 2 - 10 * jnp.cos(6 * (x - centre))) + 23


def noisy_bowl(x, key, centre):
    return bowl(x, centre) + jax.random.uniform(key)


def radius(x):
    return x[0] ** 2 + x[1] ** 2


def rising_share(t):
    return 0.1 + 0.3 * t


def host_sample(algorithm):
    objective = js.host(lambda x: np.sum(x**2, axis=1), vectorized=True)
    return {"fun": objective, "algorithm": algorithm, "args": (), "history": [50, 400]}


LIMITS = [NonlinearConstraint(radius, -np.inf, 4), LinearConstraint([[1, 1]], -0.5, np.inf)]
EAGER_RESTARTS = "patience=1:threshold=1:restart_noise=0.3"
SHORT_STAGES = "long_evals=30:evolution_evals=100:short_evals=10:population_size=20"

#: Between them, these hold every kind of state. Each has the evaluations after which it was stopped.
CHECKPOINTS = {
    "jso": (100, host_sample("jso")),
    "lshade44": (100, host_sample("lshade44-pwi")),
    "cnepsin": (100, host_sample("lshade-cnepsin")),
    "spacma": (100, host_sample("lshade-spacma")),
    "lsrtde": (100, host_sample("lsrtde")),
    "shade-ils": (100, host_sample("shade-ils")),
    "sade": (150, {"fun": js.host(host_bowl), "algorithm": f"shade-ils:version=ihdels:{SHORT_STAGES}"}),
    "shade-ils-restarting": (
        148,
        {
            "fun": egg_crate,
            "algorithm": f"shade-ils:{EAGER_RESTARTS}:{SHORT_STAGES}",
            "return_population": True,
        },
    ),
    "polish-without-a-share": (100, {"polish": True, "polish_share": 0, "atol": 0.5}),
    "polish": (208, {"polish": True, "polish_share": 0.5}),
    "polish-by-differences": (208, {"fun": js.host(host_bowl), "polish": True, "polish_share": 0.5}),
    "polish-by-optax": (230, {"polish": optax.adam(1e-3), "polish_share": 0.5}),
    "constraints": (100, {"constraints": LIMITS}),
    "population": (100, {"return_population": True, "tol": 1e-12, "target": -1.0}),
    "chunks-and-stages": (300, {"runs": 3, "plan": js.Plan("cpu", chunk_size=2, stages=2)}),
    "schedule": (100, {"algorithm": js.jso(pbest_share=rising_share)}),
    "pytree-in-float32": (
        100,
        {
            "fun": named_bowl,
            "bounds": js.Bounds({"a": np.float32(-5), "n": np.float32(-5)}, 5),
            "integrality": {"a": False, "n": True},
            "x0": {"a": 0.0, "n": 4.0},
        },
    ),
    "finished": (400, {}),
    "within-a-generation": (110, {"fun": js.host(host_bowl)}),
}


if hasattr(js, "restart"):  # since format version 3
    _SMALL = js.jso(population_size=6)
    CHECKPOINTS["restart"] = (
        300,
        {"algorithm": js.restart(js.chain(_SMALL, "lbfgsb"), xtol=0.05), "runs": 2},
    )
    CHECKPOINTS["chain"] = (
        300,
        {"algorithm": js.chain("mts-ls1", _SMALL, js.local_search(optax.adam(1e-3)))},
    )

if hasattr(js, "auto"):
    CHECKPOINTS["auto"] = (300, {"fun": egg_crate, "algorithm": "auto"})
    CHECKPOINTS["auto-constrained"] = (
        300,
        {"fun": js.host(host_bowl), "algorithm": "auto", "constraints": LIMITS},
    )
    CHECKPOINTS["arrde"] = (300, {"algorithm": "arrde"})
    CHECKPOINTS["noisy"] = (300, {"fun": noisy_bowl, "noisy": True})


def solve(name, **options):
    defaults = {
        "algorithm": "jso",
        "fun": bowl,
        "bounds": BOX,
        "args": (CENTRE,),
        "max_evals": 400,
        "history": 8,
    }
    return js.minimize(**defaults | CHECKPOINTS[name][1] | options)


def run_study(folder, *, whole, centre=CENTRE):
    """The sample holds the first algorithm on the first three problems, and the second on one."""
    problems = [
        study.Problem("plain", bowl, BOX, args=(centre,), optimum_value=3),
        study.Problem("on the host", js.host(host_bowl), BOX, args=(centre,)),
        study.Problem("constrained", bowl, BOX, args=(centre,), options={"constraints": LIMITS}),
        study.Problem("added later", bowl, BOX, args=(-centre,)),
    ]
    algorithms = {"jso": "jso", "mine": js.jso(pbest_share=rising_share)}
    options = {"runs": 2, "max_evals": 200, "out": folder}
    if whole:
        return study.run(algorithms, problems, **options)
    study.run("jso", problems[:3], **options)
    return study.run(algorithms, problems[:1], **options)


def _save_checkpoint(name, path):
    evaluations = CHECKPOINTS[name][0]
    if name != "within-a-generation":
        solve(name, checkpoint=path, callback=lambda r: r.nfev.min() >= evaluations, callback_every=1)
        return
    calls = []

    def interrupted(x, centre):
        calls.append(x)
        if len(calls) == evaluations:
            raise KeyboardInterrupt
        return host_bowl(x, centre)

    with contextlib.suppress(KeyboardInterrupt):
        solve(name, checkpoint=path, fun=js.host(interrupted))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in CHECKPOINTS:
        if not (path := HERE / f"checkpoints-{sys.argv[1]}" / f"{name}.npz").exists():
            _save_checkpoint(name, path)
    if not (folder := HERE / f"study-{sys.argv[2]}").exists():
        run_study(folder, whole=False)
        shutil.rmtree(folder / "locks")
