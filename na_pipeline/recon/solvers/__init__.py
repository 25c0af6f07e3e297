"""Conjugate gradients, the primal-dual solver, and the paper's literal algorithm."""
