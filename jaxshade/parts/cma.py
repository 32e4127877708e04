"""The CMA-ES half of L-SHADE-SPACMA (Mohamed, Hadi, Fattouh and Jambi, 2017)."""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.core.declarations import integer
from jaxshade.ops.linalg import eigh, matmul
from jaxshade.ops.ring import Ring
from jaxshade.ops.rows import choose_rows, row_numbers, take
from jaxshade.parts.memory import weighted_means
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.pytree import select, state


@state
class Gaussian:
    """The search distribution of CMA-ES, with C = axes diag(lengths²) axesᵀ, and its evolution paths.

    `initial_mu` is the effective number of parents at the start. The authors' program computes the learning
    rates from it once, although the population shrinks.
    """

    mean: Array
    sigma: Array
    covariance: Array
    axes: Array
    lengths: Array
    sigma_path: Array
    covariance_path: Array
    initial_mu: Array

    def is_sound(self) -> Array:
        """False once the covariance is not finite or has a negative eigenvalue."""
        return jnp.isfinite(self.sigma + jnp.sum(self.lengths) + jnp.sum(self.covariance))


@state
class CmaState:
    gaussian: Gaussian
    de_share: Ring
    is_on: Array


def log_ranks(size: Array, rows: int) -> Array:
    """ln(N/2 + 1/2) - ln i for N members, which is positive for the best half, and 0 for the other rows."""
    rank = row_numbers(rows).astype(size.dtype) + 1
    return jnp.where(rank <= size, jnp.log((size + 1) / (2 * rank)), 0)


def recombination_weights(size: Array, rows: int) -> Array:
    weights = jnp.maximum(log_ranks(size, rows), 0)
    return weights / jnp.sum(weights)


def usual_rates(mu: Array, dim: int) -> tuple[Array, Array, Array, Array]:
    """c_c, c_σ, c_1 and the damping of σ, for mu effective parents."""
    c_c, c_sigma = (4 + mu / dim) / (dim + 4 + 2 * mu / dim), (mu + 2) / (dim + mu + 5)
    damping = 1 + c_sigma + 2 * jnp.maximum(0, jnp.sqrt((mu - 1) / (dim + 1)) - 1)
    return c_c, c_sigma, 2 / ((dim + 1.3) ** 2 + mu), damping


def expected_norm(dim: int) -> float:
    """Of a standard normal vector."""
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def adapt(old: Gaussian, ranked: Array, size: Array, evals: Array, free: Array) -> Gaussian:
    """One update of CMA-ES (Hansen, 2006) from points sorted best first. Coordinates not `free` keep C = I."""
    dim, mu0 = len(old.mean), old.initial_mu
    c_c, c_sigma, c_1, damping = usual_rates(mu0, dim)
    c_mu = jnp.minimum(1 - c_1, 2 * (mu0 - 2 + 1 / mu0) / ((dim + 2) ** 2 + mu0))

    weights = recombination_weights(size, len(ranked))
    mu = 1 / jnp.sum(weights**2)
    steps = jnp.where(weights[:, None] > 0, (ranked - old.mean[None]) / old.sigma, 0)
    step = matmul(weights, steps)
    whitened = matmul(old.axes, matmul(step, old.axes) / old.lengths)
    sigma_path = (1 - c_sigma) * old.sigma_path + jnp.sqrt(c_sigma * (2 - c_sigma) * mu) * whitened
    squared_norm = jnp.sum(sigma_path**2)
    is_steady = squared_norm / (dim * (1 - (1 - c_sigma) ** (2 * evals / size))) < 2 + 4 / (dim + 1)
    h_sigma = is_steady.astype(step.dtype)
    path = (1 - c_c) * old.covariance_path + h_sigma * jnp.sqrt(c_c * (2 - c_c) * mu) * step
    rank_one = jnp.outer(path, path) + (1 - h_sigma) * c_c * (2 - c_c) * old.covariance
    rank_mu = matmul(steps.T * weights[None], steps)
    identity = jnp.eye(dim, dtype=step.dtype)
    covariance = (1 - c_1 - c_mu) * old.covariance + c_1 * rank_one + c_mu * rank_mu
    covariance = jnp.where(free[:, None] & free[None], covariance, identity)
    eigenvalues, axes = eigh(jnp.where(jnp.all(jnp.isfinite(covariance)), covariance, identity))
    return dataclasses.replace(
        old,
        mean=old.mean + old.sigma * step,
        sigma=old.sigma * jnp.exp(c_sigma / damping * (jnp.sqrt(squared_norm) / expected_norm(dim) - 1)),
        covariance=covariance,
        axes=axes,
        lengths=jnp.sqrt(eigenvalues),
        sigma_path=sigma_path,
        covariance_path=path,
    )


def _frame(box: Box) -> tuple[Array, Array]:
    """The origin and unit in which the box is [-100, 100], the only one that the authors' start suits."""
    return (box.lower + box.width / 2)[None], (box.unit / 200)[None]


@dataclass(frozen=True)
class CmaHybrid(Part):
    """Some mutants are samples of a CMA-ES that learns from the whole population.

    A memory holds the share of trials that keep their DE mutant, and moves towards DE's share of the gain.
    Once the covariance is no longer finite and positive, CMA is off for the rest of the run, as in the
    authors' program. That program decomposes lazily, which at its population size means every generation;
    here it is every generation at any size.
    """

    memory_size: int = integer(5, 1, "The number of slots that remember DE's share.")

    needs = ("slot", "mutants")
    gives = ("mutants", "from_de")

    def init(self, generation: Generation) -> CmaState:
        box = generation.box
        weights = recombination_weights(generation.scalar(generation.size), len(generation.rows))
        zeros, identity = jnp.zeros_like(box.lower), jnp.eye(box.dim, dtype=box.dtype)
        gaussian = Gaussian(
            mean=jnp.where(box.width > 0, generation.random.uniform(box.dim)[0], 0),
            sigma=generation.scalar(0.5),
            covariance=identity,
            axes=identity,
            lengths=zeros + 1,
            sigma_path=zeros,
            covariance_path=zeros,
            initial_mu=1 / jnp.sum(weights**2),
        )
        de_share = Ring.filled(self.memory_size, 0.5, box.dtype)
        return CmaState(gaussian=gaussian, de_share=de_share, is_on=jnp.bool_(True))

    def apply(self, state: CmaState, generation: Generation, trials: Trials) -> Trials:
        gaussian, random, box = state.gaussian, generation.random, generation.box
        origin, unit = _frame(box)
        from_de = ~state.is_on | (random.uniform() < take(state.de_share.values, trials.notes["slot"]))
        noise = matmul(random.normal(box.dim), (gaussian.axes * gaussian.lengths[None]).T)
        samples = origin + unit * (gaussian.mean[None] + gaussian.sigma * noise)
        return trials.with_(points=choose_rows(from_de, trials.points, samples), from_de=from_de)

    def learn(self, state: CmaState, generation: Generation, trials: Trials, outcome: Outcome) -> CmaState:
        (from_de,) = weighted_means(outcome.gain, generation.scalar(trials.notes["from_de"]))
        de_share = jnp.clip(0.8 * state.de_share.values + 0.2 * from_de.arithmetic, 0.2, 0.8)
        origin, unit = _frame(generation.box)
        best_half = (outcome.survivors.points[: len(generation.rows) // 2] - origin) / unit
        size = generation.scalar(outcome.next_clock.size)
        evals = generation.scalar(outcome.next_clock.evals)
        free = (generation.box.width > 0) & state.is_on
        gaussian = adapt(state.gaussian, best_half, size, evals, free)
        is_on = state.is_on & gaussian.is_sound()
        return CmaState(
            gaussian=select(is_on, gaussian, state.gaussian),
            de_share=state.de_share.write(de_share, from_de.has_weight),
            is_on=is_on,
        )
