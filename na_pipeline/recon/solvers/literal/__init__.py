"""The paper's Algorithm 1 on SigPy, with none of the fast solver's operators or kernels."""
