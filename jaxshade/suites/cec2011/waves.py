"""F1, F7 and F10 of CEC2011: a sound, a radar code and an antenna."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.ops.linalg import matmul
from jaxshade.suites.elementary import Data, cos, sin, sqrt, total

_TIMES = 2 * math.pi * np.arange(101)[:, None] / 100
_TARGET = np.sin(5 * _TIMES - 1.5 * np.sin(4.8 * _TIMES + 2 * np.sin(4.9 * _TIMES)))


def fm_sound(points: Array) -> Array:
    """The squared error of a twice-modulated wave, which is 0 at (1, 5, -1.5, 4.8, 2, 4.9)."""
    a1, w1, a2, w2, a3, w3 = points.T
    wave = a1 * sin(w1 * _TIMES + a2 * sin(w2 * _TIMES + a3 * sin(w3 * _TIMES)))
    return total((wave - _TARGET) ** 2)


@functools.cache
def _radar_sums() -> tuple[np.ndarray, np.ndarray]:
    """Which phases each run of consecutive ones adds up, and which runs' cosines each of the 39 sums adds up."""
    start, stop = np.triu_indices(21, 1)
    phase, m = np.arange(20), np.arange(1, 40)[:, None]
    runs = (start[:, None] <= phase) & (phase < stop[:, None])
    return runs.astype(float), (np.abs(m - stop) == start).astype(float)


def radar_code(points: Array) -> Array:
    """The largest autocorrelation sum. The program has a floor of 1/2 where the report has the negated sums."""
    runs, sums = _radar_sums()
    even = np.arange(1, 40)[:, None] % 2 == 0
    return jnp.max(matmul(sums, cos(matmul(runs, points.T))) + 0.5 * even, axis=0, initial=0.5)


_PI = 3.141592654  # The program's. It decides between the first and the last sample, which are nearly equal.
_SAMPLES = 300
_DEGREES_A_SAMPLE = 360 / (_SAMPLES - 1)


@functools.cache
def _steering() -> np.ndarray:
    """Each element's phasor at each sample and then at the nulls, 50 and 120, which the program takes as radians."""
    angles = np.append(np.arange(_SAMPLES) * _DEGREES_A_SAMPLE * _PI / 180, [50, 120])
    directions = 2 * _PI * np.arange(12)[:, None] / 12
    return np.exp(6j * (np.cos(angles - directions) - np.cos(_PI - directions)))


def _pattern(points: Array) -> Array:
    amplitude = jnp.tile(points[:, :6], 2)
    phase = jnp.concatenate([points[:, 6:], -points[:, 6:]], axis=1) * (_PI / 180)
    excitation = jnp.concatenate([amplitude * cos(phase), amplitude * sin(phase)], axis=1)
    steering = np.concatenate([_steering(), 1j * _steering()])
    return sqrt(matmul(excitation, steering.real) ** 2 + matmul(excitation, steering.imag) ** 2)


def antenna_array(points: Array) -> Array:
    """The side-lobe level of a circular array, with penalties for a wide beam, shallow nulls and a poor aim."""
    samples, nulls = jnp.split(_pattern(points), [_SAMPLES], axis=1)
    before, after, index = jnp.roll(samples, 1, axis=1), jnp.roll(samples, -1, axis=1), np.arange(_SAMPLES)
    main, height = samples.argmax(1), samples.max(1)

    peaks = jnp.where((samples > before) & (samples > after), samples, -jnp.inf)
    side_lobe = jnp.where(index == peaks.argmax(1)[:, None], -jnp.inf, peaks).max(1)

    dips = (samples < before) & (samples < after) & (index > 0) & (index < _SAMPLES - 1)

    def half_width(steps: Data) -> Array:
        nearest = jnp.where(dips & (steps > 0), steps, _SAMPLES).min(1)
        return jnp.where(nearest <= _SAMPLES // 2, nearest * _DEGREES_A_SAMPLE, 180)

    width = half_width(index - main[:, None]) + half_width(main[:, None] - index)
    miss = jnp.abs(main * _DEGREES_A_SAMPLE - 180)
    penalties = jnp.maximum(width - 80, 0) + nulls.sum(1) / height + jnp.where(miss < 5, 0, miss)
    return 20 * jnp.log10(side_lobe / height) + penalties
