"""How much of the data a sound reconstruction may leave unexplained."""

from collections.abc import Sequence

import numpy as np

from na_pipeline.recon.problem import Problem, Samples

TIMES_NOISE = 2.0
MODEL_ERROR = 0.05  # of the data's norm: decay that is not modelled, and the penalties' bias


def noise_misfit(problem: Problem, echoes: Sequence[Samples]) -> float | None:
    """Return ``|A u - d|^2 / 2`` of noise alone, where raw data let it be measured."""
    if problem.noise is None or problem.scanner_images is not None:
        return None
    return problem.noise**2 * int(sum(len(e.data) * np.count_nonzero(e.weights) for e in echoes))


def worst_misfit(problem: Problem, echoes: Sequence[Samples]) -> float:
    """Return the ``|A u - d|^2 / 2`` above which the model does not describe the data."""
    if (of_noise := noise_misfit(problem, echoes)) is None:
        return np.inf
    of_data = sum(float(np.linalg.norm(echo.data)) ** 2 for echo in echoes) / 2
    return TIMES_NOISE * of_noise + MODEL_ERROR**2 * of_data
