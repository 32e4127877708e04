"""Local search: L-BFGS-B, MTS-LS1 and optax refinement as ask-and-tell machines, and implicit gradients."""
