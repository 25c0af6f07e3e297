"""Conjugate gradients, the primal-dual solver, the paper's literal updates, and stopping."""
