"""Threaded float32 kernels. ``recon.portable`` says the same in plain array operations."""
