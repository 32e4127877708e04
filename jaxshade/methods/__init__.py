"""Methods other than differential evolution: L-BFGS-B, BFGS, SQP, CMA-ES, MTS-LS1, an axis search and optax's."""
