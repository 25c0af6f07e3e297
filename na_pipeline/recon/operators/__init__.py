"""The forward model and the priors, on the CPU and on any array module."""
