"""Fully Bayesian adjustment. Only `sampler` imports JAX, and only when it is needed."""
