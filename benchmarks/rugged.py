"""Made-up engineering models with kinks, penalties and many minima, on which `auto` is tuned.

Each is a function of a point in the unit cube, of any even dimension, and of some uniform random data.

    python benchmarks/rugged.py auto auto-without-hop arrde --dim 12 --budget 2000

prints each entrant's mean rank over the instances of each model, of which lower is better.
"""

import argparse

import ablations
import jax.numpy as jnp
import numpy as np
import scipy.stats
import timing
from jax import lax

import jaxshade as js
from jaxshade.suites.elementary import cos, exp, sin


def dispatch(u, data):
    """Generators with valve points, and a penalty on unmet demand."""
    least, span = 20 + 60 * data[0], 100 + 400 * data[1]
    power = least + span * u
    fuel = (7.5 + 2 * data[2]) * power + 0.003 * data[3] * power**2
    valves = (100 + 200 * data[0]) * jnp.abs(sin((0.035 + 0.05 * data[2]) * span * u))
    return jnp.sum(fuel + valves) + 1e3 * jnp.abs(jnp.sum(power - least - 0.55 * span))


def sidelobes(u, data):
    """The highest sidelobe in the autocorrelation of a polyphase code."""
    phases = 2 * np.pi * jnp.append(u, data[0, 0])
    real, imaginary = cos(phases), sin(phases)
    shifts = np.add.outer(np.arange(1, len(u)), np.arange(len(phases)))
    a, b = (jnp.pad(part, (0, len(u)))[shifts] for part in (real, imaginary))
    return jnp.max((a @ real + b @ imaginary) ** 2 + (b @ real - a @ imaginary) ** 2)


def minimax_fit(u, data):
    """The largest error of a sum of sines."""
    times = np.linspace(0, 1, 24)[:, None]

    def model(shares):
        amplitudes, frequencies = shares.reshape(2, -1)
        return jnp.sum(amplitudes[None] * sin(30 * frequencies[None] * times), axis=1)

    return jnp.max(jnp.abs(model(u) - model(data[0])))


def swing_bys(u, data):
    """The changes of velocity on straight legs between planets, with a manoeuvre in each leg."""
    (lengths, bends), (radii, starts) = u.reshape(2, -1), data[0].reshape(2, -1)
    lengths, radii = 0.3 + 6 * lengths, 0.6 + 1.5 * radii
    angles = 2 * np.pi * starts + 2 * jnp.cumsum(lengths) / (radii * jnp.sqrt(radii))
    outward = cos(angles) + 1j * sin(angles)
    legs, along = jnp.diff(radii * outward, prepend=1.0) / jnp.sqrt(lengths), 1j * outward / jnp.sqrt(radii)
    turned = cos(3 * bends - 1.5) + 1j * sin(3 * bends - 1.5)
    arriving, leaving = legs * turned - along, jnp.append((legs * turned.conj())[1:], 0) - along
    first, second, change = (jnp.sqrt(v.real**2 + v.imag**2) for v in (arriving, leaving, arriving - leaving))
    kicks = jnp.abs(first - second) + 0.4 * change
    return jnp.sum(kicks + 0.5 * jnp.abs(bends - 0.5)) + 0.05 * jnp.sum(lengths)


def packing(u, data):
    """Discs of different sizes in a square, which are to be as large as they can."""
    centres, sizes = u.reshape(2, -1), 0.5 + data[0, : len(u) // 2]
    gaps = jnp.sum((centres[:, :, None] - centres[:, None]) ** 2, axis=0) + 9 * np.eye(len(sizes))
    walls = jnp.min(jnp.minimum(centres, 1 - centres), axis=0) / sizes
    return -jnp.minimum(jnp.min(jnp.sqrt(gaps + 1e-18) / (sizes[:, None] + sizes[None])), jnp.min(walls))


def beam(u, data):
    """The weight of a stepped cantilever, with penalties on stress, slenderness and deflection."""
    widths, heights = 1 + 4 * u[::2], 30 + 35 * u[1::2]
    arms = 500 * np.arange(len(widths), 0, -1) / len(widths)
    load = 4e4 + 2e4 * data[0, 0]
    stress = 6 * load * arms / (widths * heights**2) / 14e3
    bending = 4 * load * jnp.sum(-np.diff(arms**3, append=0) / (widths * heights**3)) / 2e7 / 2.7
    excess = jnp.concatenate([stress, heights / widths / 20, bending[None]]) - 1
    return jnp.mean(widths * heights) + 1e4 * jnp.sum(jnp.maximum(excess, 0))


def wells(u, data):
    """Smooth: four Gaussian wells of different depths and shapes."""
    widths = 1 + 12 * data[::-1, ::-1] ** 2
    return -jnp.arange(2.0, 6.0) @ exp(-jnp.sum(widths * (u[None] - data) ** 2, axis=1) * 6 / len(u))


def corrugated_bowl(u, data):
    z = 8 * _mixed(u, data)
    return jnp.sum(z**2 / 4 + 1 - cos(4 * z))


def funnel(u, data):
    """Ackley's."""
    z = 20 * _mixed(u, data)
    return -20 * exp(-0.2 * jnp.sqrt(jnp.mean(z**2))) - exp(jnp.mean(cos(2 * np.pi * z)))


def decays(u, data):
    """Smooth: the squared errors of a sum of exponentials."""
    times = np.linspace(0, 1, 16)[:, None]
    ours, true = (exp(-8 * times * v[None, 1::2]) @ v[::2] for v in (u, data[0]))
    return jnp.sum((ours - true) ** 2)


def meshed(u, data):
    """A curved valley with the ripple of a mesh."""
    z = 3 * _mixed(u, data)
    return jnp.sum(10 * (z[1:] - z[:-1] ** 2) ** 2 + z[:-1] ** 2) + 10 ** (-3 - 4 * data[1, 0]) * sin(
        1e7 * u @ data[2]
    )


def printed(u, data):
    """The wells, to five decimals."""
    return jnp.round(wells(u, data), 5)


def _mixed(u, data):
    z, axis = u - 0.2 - 0.6 * data[0], data[3] - 0.5
    return z - 2 * axis * (axis @ z) / (axis @ axis)


MODELS = dispatch, sidelobes, minimax_fit, swing_bys, packing, beam
#: For few evaluations, beside those.
GENTLE_MODELS = wells, corrugated_bowl, funnel, decays, meshed, printed


def model(u, index, data):
    """All in one program."""
    return lax.switch(index, MODELS + GENTLE_MODELS, u, data)


def instance(index, dim, number):
    """The further arguments of `model`."""
    return np.array(index), np.random.default_rng([index, number]).uniform(size=(4, dim))


def best_values(entrant, index, dim, budget, instances):
    """Of one run on each instance, without gradients."""
    algorithm, plan = ablations.algorithm(entrant), js.Plan(fused=True)
    if "gradient" in algorithm.settings():
        algorithm = algorithm.replace(gradient="finite-differences")
    options = {"max_evals": budget * dim, "plan": plan}
    return [
        js.minimize(
            model, [(0, 1)] * dim, algorithm, args=instance(index, dim, number), seed=number, **options
        ).fun
        for number in range(instances)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("entrants", nargs="+")
    parser.add_argument("--dim", type=int, default=12)
    parser.add_argument("--budget", type=int, default=2000, help="times D")
    parser.add_argument("--instances", type=int, default=16)
    parser.add_argument("--gentle", action="store_true", help="take the models for few evaluations too")
    options = parser.parse_args()
    rows = []
    for index, each in enumerate(MODELS + GENTLE_MODELS * options.gentle):
        sizes = options.dim, options.budget, options.instances
        values = np.array([best_values(entrant, index, *sizes) for entrant in options.entrants], np.float32)
        rows.append(
            [each.__name__, *(f"{rank:.2f}" for rank in scipy.stats.rankdata(values, axis=0).mean(axis=1))]
        )
    print(timing.markdown(["", *options.entrants], rows))
