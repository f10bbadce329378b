"""Gradients through draws, and optimisation with Optax."""
