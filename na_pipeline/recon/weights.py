"""Weights that depend on the scan."""

import numpy as np

from na_pipeline.recon.problem import Problem
from na_pipeline.recon.results import Reconstruction
from na_pipeline.settings import ReconSettings

PAPER_MATRIX = 128
# For ``choose_beta``; both come from simulations of two heads at three noise levels.
BETA_PER_NOISE = 1.35
LEAST_BETA = 7e-4  # for an image whose typical value is 1
PAPER_BETA = 1e-3


def object_voxels(image: np.ndarray) -> np.ndarray:
    """Return the flat indices of the voxels that stand well above the background."""
    size = np.abs(image).ravel()
    return np.flatnonzero(size >= 0.2 * np.percentile(size[::7], 99))


def typical_value(image: np.ndarray) -> float:
    """Return the object's median magnitude."""
    return float(np.median(np.abs(image.ravel()[object_voxels(image)[::5]])))


def choose_beta(problem: Problem, cr: np.ndarray, settings: ReconSettings) -> tuple[float, str]:
    """Return the dTV weight and its source. Unless it is given, it balances this scan's noise.

    Noise pushes on fine detail in proportion to its standard deviation and to the root of the
    data term's curvature there, which the trajectory sets. Where the prior and the decay model are
    wrong they act like noise that no scan time removes; that keeps the weight from vanishing.
    """
    if settings.beta_u != "auto":
        return float(settings.beta_u), "given"
    if problem.noise is None:
        return PAPER_BETA, "paper"
    first = problem.echoes[0]
    radius = np.linalg.norm(first.trajectory / np.array(problem.shape, np.float32), axis=-1)
    reach = float(radius.max())  # in cycles per voxel
    outer = first.weights[radius > reach / 2]
    curvature = np.sum(outer**2, dtype=float) / (4 / 3 * np.pi * 7 / 8 * reach**3)
    # Noise that spans more voxels is held down by a smaller weight on each.
    for_noise = BETA_PER_NOISE * problem.noise * np.sqrt(curvature * 4 * reach)
    return float(f"{np.hypot(for_noise, LEAST_BETA * typical_value(cr)):.2g}"), "noise"


def beta_after(agr: Reconstruction, settings: ReconSettings) -> float:
    """Return the dTV weight of AGRdm, which unless it is given is the one that AGR chose."""
    return float(agr.details["BetaU"] if settings.beta_u == "auto" else settings.beta_u)


def anchor_weight(settings: ReconSettings, beta_u: float, agr: np.ndarray) -> float:
    """Return the weight of ``|u - agr|^2 / 2`` in AGRdm.

    Fine detail in the data can be explained by u or by r, and the paper's penalties make r the
    cheaper: at their minimum, thin fluid has lost contrast to the tissue beside it. This term
    settles that choice for the AGR image. It is too weak to matter where the data decide.
    It grows with what it resists: dTV's weight, and its force on a structure of fewer voxels.
    """
    return settings.anchor * beta_u / typical_value(agr) * PAPER_MATRIX / max(agr.shape)
