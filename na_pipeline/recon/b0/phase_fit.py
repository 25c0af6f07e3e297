"""The phase that an object gains between two echoes: unwrapped, and as smooth as a field is.

A magnetic field is harmonic wherever the susceptibility is uniform. So the fit penalises the
phase's Laplacian: hard inside the head, hardly at all in air and bone, where the sources lie, and
less wherever a first fit has found one.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from na_pipeline.recon.fields import smooth, support
from na_pipeline.recon.operators.priors import (
    GRADIENT_SCALE,
    gradient,
    gradient_adjoint,
    laplacian_spectrum,
)

VOXELS_PER_NOISE_VALUE = 12  # in a quick image
LEAST_NOISE = 0.01  # radians, in a typical voxel
BLOCK = 4  # voxels
# Standard deviations of the Laplacian in radians per voxel squared: before the first fit, in
# tissue after it, and in air. That of a source which the first fit shows is its size times FOUND.
UNKNOWN, IN_TISSUE, IN_AIR, FOUND = 0.1, 0.01, 1.0, 3.0
SLOPE_WEIGHT = 0.1  # keeps the fit level where no signal holds it
STEPS = 40


def phase_gain(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return a complex image whose angle is the phase gained from one set of coil images on.

    Its size is such that its noise is the same all over the object.
    """
    sizes = np.hypot(np.linalg.norm(first, axis=0), np.linalg.norm(later, axis=0))
    return support(first) * (later * first.conj()).sum(axis=0) / (sizes + 1e-30)


def fit_phase(gain: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """Return the angle of ``gain``, smoothed and continued into the background.

    Noise alone gives a constant. ``guess`` is a phase within half a turn of the result; without
    it the angle is unwrapped.
    """
    size = np.abs(gain)
    typical = np.median(size[size > 0])
    across = (gain * np.exp(-1j * np.angle(ndimage.gaussian_filter(gain, 1.5)))).imag
    # The blurred image holds part of the noise, which the second factor makes up for.
    noise = 1.48 * 1.4 * np.median(np.abs(across[size > typical / 2]))
    weight = (size / max(noise, LEAST_NOISE * typical)) ** 2 / VOXELS_PER_NOISE_VALUE
    mean = np.angle((gain * size).sum())
    if not _varies(np.angle(gain * np.exp(-1j * mean)), weight):
        turns = 0 if guess is None else (np.average(guess, weights=weight) - mean) / (2 * np.pi)
        return np.full(gain.shape, mean + 2 * np.pi * round(turns))

    air = 1 - ndimage.gaussian_filter(np.clip(2 * size / typical - 0.7, 0, 1), 1)
    least = IN_TISSUE**2 + (IN_AIR * air**2) ** 2
    phase = _smoothed(gain, unwrap(gain) if guess is None else guess, weight, least + UNKNOWN**2)
    sources = ndimage.gaussian_filter(_laplacian(phase) ** 2, 1.5)
    phase = _smoothed(gain, phase, weight, least + FOUND**2 * sources)
    # Every further frequency costs time in the reconstruction, so the background gets none.
    held = ndimage.binary_dilation(size > 0).astype(float)
    phase = np.clip(phase, phase[size > 0].min(), phase[size > 0].max())
    return np.where(held, phase, smooth(phase * held) / smooth(held))


def _varies(phase: np.ndarray, weight: np.ndarray) -> bool:
    """Tell whether the means over blocks of voxels lie clearly further from zero than noise."""
    blocks = np.ravel_multi_index(tuple(np.indices(phase.shape) // BLOCK), phase.shape).ravel()
    sums, weights = (np.bincount(blocks, values.ravel()) for values in (phase * weight, weight))
    scores = sums[weights > 0] ** 2 / weights[weights > 0]
    return bool(scores.mean() > 1 or scores.max() > 25)  # noise gives 0.4 and 8


def _laplacian(image: np.ndarray) -> np.ndarray:
    return gradient_adjoint(gradient(image)) / np.float32(-(GRADIENT_SCALE**2))


def _smoothed(
    gain: np.ndarray, start: np.ndarray, weight: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Minimise ``weight (x - angle)^2 + laplacian(x)^2 / variance + SLOPE_WEIGHT |slope(x)|^2``."""
    weight, stiffness, inside = weight.astype("f4"), (1 / variance).astype("f4"), weight > 0
    angle = start + np.angle(gain * np.exp(-1j * start))
    spectrum = laplacian_spectrum(gain.shape) / GRADIENT_SCALE**2
    usual = np.exp(np.log(stiffness[inside]).mean())
    curvature = 0.1 * weight[inside].mean() + spectrum * (usual * spectrum + SLOPE_WEIGHT)

    def normal(x: np.ndarray) -> np.ndarray:
        return weight * x + _laplacian(stiffness * _laplacian(x) - SLOPE_WEIGHT * x)

    return _solve(normal, (weight * angle).astype("f4"), curvature, 1e-4, start.astype("f4"))


def _solve(
    normal: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    spectrum: np.ndarray,
    tolerance: float,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Solve ``normal(x) = right`` for an image. ``spectrum`` is about its effect on each cosine."""

    def inverse(image: np.ndarray) -> np.ndarray:
        return scipy.fft.idctn(scipy.fft.dctn(image, norm="ortho") / spectrum, norm="ortho")

    def flat(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        shape = right.size, right.size
        return LinearOperator(shape, lambda x: function(x.reshape(right.shape)), dtype=right.dtype)

    first = None if start is None else start.ravel()
    x = cg(flat(normal), right.ravel(), first, M=flat(inverse), rtol=tolerance, maxiter=STEPS)[0]
    return x.reshape(right.shape)


def unwrap(gain: np.ndarray) -> np.ndarray:
    """Return a rough unwrapped angle, by weighted least squares on its wrapped differences."""
    blurred = smooth(gain, 0.02)
    weight = np.minimum(np.abs(gain) / np.median(np.abs(gain[gain != 0])), 1) ** 2
    steps = np.stack([np.angle(np.roll(blurred, -1, axis) * blurred.conj()) for axis in range(3)])
    trust = np.stack([np.minimum(weight, np.roll(weight, -1, axis)) for axis in range(3)])
    right = gradient_adjoint(trust * steps * GRADIENT_SCALE).astype(float)
    spectrum = laplacian_spectrum(gain.shape) + 1e-6
    phase = _solve(lambda x: gradient_adjoint((trust + 1e-3) * gradient(x)), right, spectrum, 1e-2)
    phase += np.angle((gain * np.exp(-1j * phase)).sum())
    return phase - 2 * np.pi * np.round(np.average(phase, weights=weight) / (2 * np.pi))
