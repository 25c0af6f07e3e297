"""The paper's own updates on SigPy, with none of the fast solver's transforms or proxes."""
