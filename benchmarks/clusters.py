"""Clusters of Lennard-Jones atoms, with the lowest known energies of Wales and Doye (1997)."""

import jax.numpy as jnp
import numpy as np

MINIMA = {
    13: -44.326801,
    19: -72.659782,
    26: -108.315616,
    31: -133.586422,
    38: -173.928427,
    45: -213.784862,
    50: -244.549926,
    53: -265.203016,
    54: -272.208631,
    55: -279.248470,
    56: -283.643105,
}


def energy(x):
    atoms = x.reshape(-1, 3).T
    itself = np.eye(atoms.shape[1])
    squares = sum((row[:, None] - row[None]) ** 2 for row in atoms)
    inverse = (1 - itself) / (squares + itself) ** 3
    return 2 * jnp.sum(inverse**2 - inverse)


def box(atoms):
    """A cube with room to spare: its side is about 1.5 times the cluster's diameter."""
    reach = np.full(3 * atoms, 0.85 * atoms ** (1 / 3))
    return -reach, reach
