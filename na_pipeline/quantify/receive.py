"""The sensitivity of a receive array, from images by the array and by a volume coil.

Blurring both images and dividing them flattens the ratio where it is steepest, at the surface of
the head, and the eyes lie there. So the logarithm of the ratio is a spline, fitted to the voxels.
The fit is to squared magnitudes, from which the noise floor can be subtracted at any signal level.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage
from scipy.interpolate import BSpline

from na_pipeline.anatomy.resampling import average_onto, rebinned
from na_pipeline.recon.preprocess.noise_floor import measure_floor
from na_pipeline.volume import Volume

FIT_GRID_MM = 5.0
SPLINES = 12  # along each axis, so knots about 25 mm apart
MIN_SIGNAL = 0.06  # of the bright parts of the array's image
MIN_VOXELS = 200
REACH_MM = 10.0  # how far from the signal the spline is believed
_STIFFNESSES = tuple(3.0**power for power in range(-4, 4))
_SLACK = 5.0  # regional means average noise away but keep bias, so they gain by a looser fit
_ITERATIONS = 8
_FAINT = 0.1  # of the mean power; below it, a squared voxel's noise no longer falls with its signal


def sensitivity_from_pair(arrays: Sequence[Volume], volumes: Sequence[Volume]) -> Volume | None:
    """Return the array's sensitivity over the volume coil's, with NaN far from any signal.

    The result is None if the two coils do not show the same object.

    Parameters
    ----------
    arrays, volumes
        Magnitude images in one world, of one sequence and contrast. Repeats are averaged.
    """
    grid = arrays[0]
    if grid.spacing_mm.min() < FIT_GRID_MM:
        grid = rebinned(grid, FIT_GRID_MM)
    (array, seen), (volume, also_seen) = (_power(images, grid) for images in (arrays, volumes))
    blurred = ndimage.gaussian_filter(array, 1.0)
    inside = ndimage.binary_opening(blurred > MIN_SIGNAL**2 * np.percentile(blurred, 99))
    inside &= seen & also_seen
    if inside.sum() < MIN_VOXELS or not volume[inside].sum() > 0.7 * volume[seen].sum() > 0:
        return None
    if not np.corrcoef(blurred[seen], ndimage.gaussian_filter(volume, 1.0)[seen])[0, 1] > 0.2:
        return None
    array, volume = (inside * image / image[inside].mean() for image in (array, volume))
    logs = _log_ratio(volume, array, inside) / 2
    low, high = np.percentile(logs[inside], (0.1, 99.9))
    logs = np.clip(logs, low - 0.2, high + 0.2)
    near = ndimage.distance_transform_edt(~inside, grid.spacing_mm) <= REACH_MM
    return Volume(np.where(near, np.exp(-logs), np.nan).astype(np.float32), grid.affine)


def _power(images: Sequence[Volume], grid: Volume) -> tuple[np.ndarray, np.ndarray]:
    """Return the images' mean squared signal, and where all of them were measured."""
    place = grid.data.shape, grid.affine
    powers, seen = [], []
    for image in images:
        floor = measure_floor(image.data)
        noise = 2 * floor.channels * floor.sigma**2 if floor else 0.0
        measured = ndimage.binary_closing(np.pad(image.data > 0, 1))[1:-1, 1:-1, 1:-1]
        powers.append(
            average_onto(Volume(measured * (image.data**2 - noise), image.affine), *place)
        )
        seen.append(average_onto(Volume(measured, image.affine), *place) > 0.99)
    return np.mean(powers, 0, float), np.all(seen, axis=0)


def _log_ratio(noisy: np.ndarray, clean: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Fit ``noisy = clean * exp(spline)`` by Gauss-Newton, as stiffly as the evidence asks."""
    knots = np.arange(-3, SPLINES + 1) / (SPLINES - 3)
    bases = [
        BSpline.design_matrix((np.arange(n) + 0.5) / n, knots, 3).toarray() for n in noisy.shape
    ]
    squares = [np.einsum("xa,xb->xab", basis, basis).reshape(len(basis), -1) for basis in bases]
    roughness = _roughness()
    # Weights that shared the noise of their own voxel would bias the ratio where signal is low.
    guide = np.maximum(ndimage.gaussian_filter(clean, 1.0), 0) * inside
    weights, logs, stiffness = np.zeros(SPLINES**3), np.zeros(noisy.shape), 1.0
    for iteration in range(_ITERATIONS):
        ratio = np.exp(np.clip(logs, -8, 8))
        scatter = np.sqrt(guide * ratio + _FAINT)
        residual, slope = (noisy - clean * ratio) / scatter, guide * ratio / scatter
        # Neighbouring voxels share noise; what counts is its power at low frequencies.
        local = ndimage.uniform_filter(residual, 3)[inside]
        variance = max(27 * np.mean(local**2), 1e-4)
        normal = _along(slope * np.maximum(clean, 0) * ratio / scatter / variance, squares)
        normal = normal.reshape((SPLINES,) * 6).transpose(0, 2, 4, 1, 3, 5).reshape(roughness.shape)
        target = _along(slope * residual / variance, bases).ravel() + normal @ weights
        choices = _STIFFNESSES if iteration == _ITERATIONS - 3 else (stiffness,)
        fits = (_solve(normal, target, roughness, choice) for choice in choices)
        _, stiffness, proposed = max(fits, key=lambda fit: fit[0])
        stiffness /= _SLACK if len(choices) > 1 else 1
        change = _along((proposed - weights).reshape((SPLINES,) * 3), [b.T for b in bases])
        # From a flat start, the step overshoots where the array is dim.
        step = 1 / max(np.percentile(change[inside], 95), 1)
        weights, logs = weights + step * (proposed - weights), logs + step * change
    return logs


def _solve(
    normal: np.ndarray, target: np.ndarray, roughness: np.ndarray, stiffness: float
) -> tuple[float, float, np.ndarray]:
    """Return twice the log evidence but for a constant, the stiffness, and the spline's weights."""
    factor = linalg.cho_factor(normal + stiffness * roughness, check_finite=False)
    weights = linalg.cho_solve(factor, target, check_finite=False)
    complexity = 2 * np.log(np.diag(factor[0])).sum() - len(target) * np.log(stiffness)
    return target @ weights - complexity, stiffness, weights


def _roughness() -> np.ndarray:
    """Return the sum of squared third differences, mixed ones too, which spares any quadratic."""
    steps = [np.diff(np.eye(SPLINES), order, axis=0) for order in range(4)]
    total = 1e-6 * np.eye(SPLINES**3)
    for orders in np.ndindex(4, 4, 4):
        if sum(orders) == 3:
            ways = 6 / np.prod([(1, 1, 2, 6)[order] for order in orders])
            x, y, z = (steps[order].T @ steps[order] for order in orders)
            total += ways * np.kron(x, np.kron(y, z))
    return total


def _along(image: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply each axis of an image by its matrix."""
    for matrix in matrices:
        image = np.tensordot(image, matrix, (0, 0))
    return image
