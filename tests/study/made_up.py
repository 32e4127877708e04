"""Small problems and results for the tests of studies."""

import os
import signal

import jax.numpy as jnp
import numpy as np

import jaxshade as js
from jaxshade import study
from jaxshade.study.results import Cell, Key, Sample
from jaxshade.suites import suite_rules

AWKWARD_NAMES = ["<b>a_b&c", "=1+1", "../$x^$ 100%", 'say "λ, 中"']
BOX = [(-5, 5)] * 2
SMALL = {"runs": 3, "max_evals": 200}


def sphere(x, centre):
    return jnp.sum((x - centre) ** 2) + 7


def spheres(*centres):
    """Problems that share one compiled program."""
    return [study.Problem(f"at {c}", sphere, BOX, args=(float(c),), optimum_value=7) for c in centres]


def fatal(x):
    if os.environ.get("JAXSHADE_TEST_DIE"):
        os.kill(os.getpid(), signal.SIGKILL)
    return float(np.sum(x**2))


def with_fatal_problem():
    return [*spheres(1), study.Problem("fatal", js.host(fatal), BOX), *spheres(2)]


def cell(algorithm, function, errors, dim=10, suite="cec2017"):
    """A cell of final errors, or of a `Sample` as it is."""
    sample = errors if isinstance(errors, Sample) else Sample.of(errors, suite_rules.cutoff(suite))
    return Cell(Key(suite, algorithm, function, dim), {None: sample}, "made up")


def from_means(means, dim=10, suite="cec2017", functions=None):
    """Results from {algorithm: its mean on each function}."""
    return study.Results(
        cell(algorithm, function, Sample(float(mean)), dim, suite)
        for algorithm, row in means.items()
        for function, mean in zip(functions or range(3, 3 + len(row)), row, strict=True)
    )


def with_milestones(algorithms, functions, suite="cec2017", dim=10, runs=6):
    rng, counts = np.random.default_rng(0), suite_rules.milestones(suite, dim)
    cells = []
    for place, algorithm in enumerate(algorithms):
        for function in functions:
            errors = 1e3 * np.exp(-rng.exponential(1 + place, (len(counts), runs)).cumsum(axis=0))
            samples = {
                at: Sample.of(row, suite_rules.cutoff(suite)) for at, row in zip(counts, errors, strict=True)
            }
            cells.append(
                Cell(Key(suite, algorithm, function, dim), samples, "made up", nfev=np.arange(runs) + 5)
            )
    return study.Results(cells)


def contents(results):
    """Every number of some results, for comparing."""
    return {
        (key, at): sample if sample.errors is None else sample.errors.tolist()
        for key, at, sample in results.samples(checkpoints=True)
    }
