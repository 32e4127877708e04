"""Local search: L-BFGS-B, MTS-LS1 and optax optimizers as state machines, and searches that drive them."""
