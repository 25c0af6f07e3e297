"""From k-space or images to the problem that the solvers take."""
