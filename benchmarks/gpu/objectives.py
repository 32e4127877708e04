"""The objectives that are compiled and timed. Each takes its array module, so that NumPy can check JAX."""

import jax
import jax.numpy as jnp
import numpy as np

BOUND = 100


def box(dim, dtype="float64"):
    return np.full((dim, 2), (-BOUND, BOUND), dtype)


def shift_and_rotation(dim, dtype="float64"):
    random = np.random.default_rng(dim)
    shift, rotation = random.uniform(-80, 80, dim), np.linalg.qr(random.normal(size=(dim, dim)))[0]
    return shift.astype(dtype), rotation.astype(dtype)


def rastrigin(x, shift, rotation, xp=jnp):
    """Shifted, rotated and scaled as CEC2017's F5 is."""
    z = rotation @ (0.0512 * (x - shift))
    return xp.sum(z * z - 10 * xp.cos(2 * np.pi * z) + 10)


def noisy_rastrigin(x, key, *data):
    return rastrigin(x, *data) + jax.random.normal(key, dtype=x.dtype)


def samples(count):
    times = np.linspace(0, 0.1, count)
    return times, 30 * np.sin(70 * times) + 50 * np.sin(20 * times)


def fit(x, times, measured, xp=jnp):
    """A costly objective: least squares for a sum of sines, whose amplitudes and frequencies are `x`."""
    amplitudes, frequencies = x.reshape(2, -1)
    return xp.mean((amplitudes @ xp.sin(frequencies[:, None] * times) - measured) ** 2)


def running_sums(x, times, measured, xp=jnp):
    """An objective that takes more memory once it is compiled than its trace suggests."""
    return xp.mean((sum(xp.cumsum(xp.sin(each * times)) for each in x) / len(times) - measured) ** 2)
