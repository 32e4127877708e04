"""Draw the manual's pictures into docs/pictures.

    python benchmarks/pictures.py [NAME ...]

An example's picture is made by running its page.
"""

import contextlib
import functools
import re
import shutil
import sys
import tempfile

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import timing
from matplotlib.figure import Figure

import jaxshade as js
from jaxshade.drawing import COLOURS

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")

FOLDER = timing.DOCS / "pictures"
_LABELS = {
    "auto": 'jaxshade "auto"',
    "pycma-bipop": "pycma (BIPOP-CMA-ES)",
    "minionpy-arrde": "minionpy (ARRDE)",
    "scipy-de": "SciPy (differential_evolution)",
}


def of_page(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {"__name__": "example"})
        shutil.copy(f"{page.stem}.png", FOLDER)


def _saved(figure, name):
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(FOLDER / f"{name}.png", dpi=130)


def scores():
    stored, budgets = timing.load("scores"), np.array([100, 1000, 10_000])
    if not stored:
        return
    figure = Figure((7, 3), layout="constrained")
    axes, width = figure.add_subplot(), 0.8 / len(_LABELS)
    for index, (entrant, label) in enumerate(_LABELS.items()):
        shares = [100 * stored.get(f"bbob|10 {n}|{entrant}", {}).get("share", np.nan) for n in budgets]
        bars = axes.bar(
            np.arange(3) + (index - 1.5) * width, shares, width, label=label, color=COLOURS[index]
        )
        axes.bar_label(bars, fmt="%.0f")
    axes.set_xticks(range(3), [f"{10 * budget:,} evaluations" for budget in budgets])
    axes.set(ylabel="targets reached, %", ylim=(0, 100), title="BBOB's 24 test functions in 10 dimensions")
    axes.legend(frameon=False, loc="upper left", fontsize="small")
    _saved(figure, "scores")


def _one_trial(axes):
    """A worked case with F = 0.6, in which the trial takes only the first coordinate of the mutant."""
    x, pbest, r1, r2 = np.array([(0.6, 0.8), (3.2, 1.9), (2.2, 3.9), (1.3, 2.2)])
    pulled = x + 0.6 * (pbest - x)
    mutant = pulled + 0.6 * (r1 - r2)
    trial = np.array([mutant[0], x[1]])
    for start, end, colour, style in [
        (x, pulled, 0, "-"),
        (pulled, mutant, 1, "-"),
        (r2, r1, 1, ":"),
        (x, pbest, 0, ":"),
    ]:
        axes.annotate(
            "", end, start, arrowprops={"arrowstyle": "->", "color": COLOURS[colour], "linestyle": style}
        )
    axes.plot(*np.transpose([mutant, trial, x]), ":", color="grey")
    named = {"x": x, "x_pbest": pbest, "x_r1": r1, "x_r2": r2, "mutant": mutant, "trial": trial}
    for name, point in named.items():
        axes.plot(*point, "o", color=COLOURS[2] if name in ("mutant", "trial") else "black")
        axes.annotate(name, point, (6, 3), textcoords="offset points")
    axes.set(xlim=(0.2, 4.2), ylim=(0.3, 4.3), xticks=[], yticks=[], title="One trial")


def _course(rotation):
    """L-SHADE's evaluations, population size and mean memories of F and CR after each generation."""
    solver = js.solver("lshade", [(-5, 5)] * 10)

    def rastrigin(x):
        z = rotation @ (x - 1)
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))

    def step(state, _):
        state = solver.step(state, rastrigin)
        memories, clock = state.run.state.parts[0], state.run.state.clock
        return state, (clock.evals, clock.size, memories.f.values.mean(), memories.cr.values.clip(0).mean())

    return jax.lax.scan(step, solver.init(jax.random.key(0)), length=2200)[1]


def shade():
    figure = Figure((10, 3.2), layout="constrained")
    trial, memory, population = figure.subplots(1, 3)
    _one_trial(trial)
    for name, rotation, style in (
        ("", jnp.eye(10), "-"),
        (", rotated", jax.random.orthogonal(jax.random.key(0), 10), "--"),
    ):
        evals, size, f, cr = _course(rotation)
        early = evals < 40_000
        memory.plot(evals[early] / 1000, f[early], style, color=COLOURS[0], label=f"F{name}")
        memory.plot(evals[early] / 1000, cr[early], style, color=COLOURS[1], label=f"CR{name}")
    memory.set(
        xlabel="thousands of evaluations", ylim=(0, 1.25), yticks=[0, 0.5, 1], title="The memory's means"
    )
    memory.legend(frameon=False, ncols=2, fontsize="small", loc="upper center")
    population.plot(evals / 1000, size, color="black")
    population.set(xlabel="thousands of evaluations", ylim=0, title="Members")
    _saved(figure, "shade")


_PAGES = [timing.DOCS / "tutorial.md", *sorted((timing.DOCS / "gallery").glob("*.md"))]
PICTURES = {"scores": scores, "shade": shade}
PICTURES |= {page.stem: functools.partial(of_page, page) for page in _PAGES if page.stem != "index"}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        PICTURES[name]()
