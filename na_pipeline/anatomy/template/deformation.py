"""Greedy nonlinear registration by local correlation (Avants et al., Med Image Anal 2008).

Local correlation needs no bias correction and no match of contrasts, and it takes a weight for
each voxel, by which lesions are left out. SimpleITK's demons filters offer neither.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from na_pipeline.anatomy.resampling import rebinned, resample
from na_pipeline.volume import Volume

#: The voxel size in mm and the number of steps, from coarse to fine.
LEVELS = ((6.0, 40), (3.5, 30), (2.0, 16))
# All in voxels of a level.
WINDOW = 5
STEP = 0.6  # the furthest that a point moves at once
STEP_BLUR = 1.7
FIELD_BLUR = 0.5
_FLAT = 1e-4  # a local variance below this is noise, in images whose white matter is near 1


def deform(
    fixed: Volume, moving: Volume, weight: Volume, levels: Sequence[tuple[float, int]] = LEVELS
) -> np.ndarray:
    """Return the displacement ``d`` for which ``moving(p + d(p))`` looks like ``fixed(p)``.

    Parameters
    ----------
    fixed, moving
        On one grid, whose axes are those of the world.
    weight
        From 0 to 1: how far each voxel of ``moving`` counts.
    levels
        As `LEVELS`.

    Returns
    -------
    numpy.ndarray
        (3, x, y, z) on that grid, in millimetres.
    """
    parts = [Volume(np.zeros(fixed.data.shape, np.float32), fixed.affine)] * 3
    for voxel_mm, steps in levels:
        target, source, counts = (rebinned(image, voxel_mm) for image in (fixed, moving, weight))
        spacing = target.spacing_mm.astype(np.float32).reshape(3, 1, 1, 1)
        field = _refined(target.data, source.data, counts.data, _on(target, parts) / spacing, steps)
        parts = [Volume(part, target.affine) for part in field * spacing]
    return _on(fixed, parts)


def _on(grid: Volume, parts: list[Volume]) -> np.ndarray:
    return np.stack([resample(part, grid.data.shape, grid.affine) for part in parts])


def _refined(
    fixed: np.ndarray, moving: np.ndarray, weight: np.ndarray, field: np.ndarray, steps: int
) -> np.ndarray:
    """Compose a field with small smooth steps, which keeps it free of folds."""
    voxels, is_masked = np.indices(fixed.shape, np.float32), weight.min() < 0.999
    for done in range(steps):
        there = voxels + field
        counts = _at(weight, there) if is_masked else weight
        step = _blurred(_force(fixed, _at(moving, there), counts), STEP_BLUR)
        # Shorter steps towards the end let the field settle.
        length = STEP * min(1.0, 2 * (1 - done / steps))
        step *= length / max(float(np.sqrt((step**2).sum(axis=0).max())), 1e-12)
        there = voxels + step
        field = _blurred(step + np.stack([_at(part, there) for part in field]), FIELD_BLUR)
    return field


def _force(fixed: np.ndarray, moving: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the direction in which each point raises the squared correlation around it."""
    total = ndimage.uniform_filter(weight, WINDOW) + np.float32(1e-6)

    def mean(image: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(weight * image, WINDOW) / total

    mean_f, mean_m = mean(fixed), mean(moving)
    shared = np.maximum(mean(fixed * moving) - mean_f * mean_m, 0)
    spread_f = mean(fixed**2) - mean_f**2 + _FLAT
    spread_m = mean(moving**2) - mean_m**2 + _FLAT
    misfit = fixed - mean_f - shared / spread_m * (moving - mean_m)
    return weight * shared / (spread_f * spread_m) * misfit * np.stack(np.gradient(moving))


def _at(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, voxels, order=1, mode="nearest")


def _blurred(field: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(field, sigma, truncate=3, mode="constant", axes=(1, 2, 3))
