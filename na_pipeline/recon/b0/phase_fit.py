"""The phase that an object gains between two echoes: unwrapped, and as smooth as its noise asks."""

import numpy as np
import scipy.fft
from numpy.polynomial.legendre import legvander
from scipy import ndimage
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from na_pipeline.recon.fields import smooth, support
from na_pipeline.recon.operators.priors import (
    GRADIENT_SCALE,
    gradient,
    gradient_adjoint,
    laplacian_spectrum,
)

MAX_DEGREE = 10
VOXELS_PER_NOISE_VALUE = 12  # in a quick image


def phase_gain(first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return a complex image whose angle is the phase gained from one set of coil images on."""
    product = (later * first.conj()).sum(axis=0)
    return support(first) * product / np.sqrt(np.abs(product) + 1e-30)


def fit_phase(gain: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
    """Return the angle of ``gain`` as a polynomial, continued smoothly into the background.

    The Bayesian information criterion chooses the degree, so noise alone gives a constant.
    ``guess`` is a phase within half a turn of the result; without it the angle is unwrapped.
    """
    inside = np.abs(gain) > 0
    guess = unwrap(gain) if guess is None else guess
    phase = (guess + np.angle(gain * np.exp(-1j * guess)))[inside]
    weight = np.abs(gain[inside]).astype(float) / np.abs(gain).max()
    independent = max(inside.sum() / VOXELS_PER_NOISE_VALUE, 2)

    powers = np.indices((MAX_DEGREE + 1,) * 3).reshape(3, -1)
    powers = powers[:, np.argsort(powers.sum(axis=0), kind="stable")]
    sizes = [np.count_nonzero(powers.sum(axis=0) <= degree) for degree in range(MAX_DEGREE + 1)]
    sizes = [size for size in sizes if size <= max(independent / 3, 1)]
    powers = powers[:, : sizes[-1]]
    axes = [
        legvander((np.arange(n) - at.mean()) / (np.ptp(at) / 2 + 1), MAX_DEGREE)
        for n, at in zip(gain.shape, np.nonzero(inside), strict=True)
    ]
    design = weight[:, None].copy()
    for axis, at, power in zip(axes, np.nonzero(inside), powers, strict=True):
        design = design * axis[:, power][at]
    gram = design.T @ design
    lower = np.linalg.cholesky(gram + 1e-10 * np.diag(np.diag(gram)))
    terms = solve_triangular(lower, design.T @ (weight * phase), lower=True)
    total = np.sum((weight * phase) ** 2)
    left = np.maximum(total - np.cumsum(terms**2), 1e-9 * total + 1e-30)
    size = min(sizes, key=lambda n: independent * np.log(left[n - 1]) + n * np.log(independent))

    cube = np.zeros((MAX_DEGREE + 1,) * 3)
    cube[tuple(powers[:, :size])] = solve_triangular(lower[:size, :size].T, terms[:size])
    fitted = np.einsum("abc,xa,yb,zc->xyz", cube, *axes, optimize=True)
    # Polynomials run wild where no signal holds them.
    held = ndimage.binary_dilation(inside).astype(float)
    fitted = np.clip(fitted, fitted[inside].min(), fitted[inside].max())
    return np.where(held, fitted, smooth(fitted * held) / smooth(held))


def unwrap(gain: np.ndarray) -> np.ndarray:
    """Return a rough unwrapped angle, by weighted least squares on its wrapped differences."""
    blurred, shape = smooth(gain, 0.02), gain.shape
    weight = np.minimum(np.abs(gain) / np.median(np.abs(gain[gain != 0])), 1) ** 2
    steps = np.stack([np.angle(np.roll(blurred, -1, axis) * blurred.conj()) for axis in range(3)])
    trust = np.stack([np.minimum(weight, np.roll(weight, -1, axis)) for axis in range(3)])
    spectrum = laplacian_spectrum(shape) + 1e-6

    def normal(phase: np.ndarray) -> np.ndarray:
        return gradient_adjoint((trust + 1e-3) * gradient(phase.reshape(shape))).ravel()

    def poisson(source: np.ndarray) -> np.ndarray:
        cosines = scipy.fft.dctn(source.reshape(shape), norm="ortho")
        return scipy.fft.idctn(cosines / spectrum, norm="ortho").ravel()

    right = gradient_adjoint(trust * steps * GRADIENT_SCALE).ravel().astype(float)
    operator, inverse = (
        LinearOperator((gain.size,) * 2, f, dtype=float) for f in (normal, poisson)
    )
    phase = cg(operator, right, M=inverse, rtol=1e-2, maxiter=40)[0].reshape(shape)
    phase += np.angle((gain * np.exp(-1j * phase)).sum())
    return phase - 2 * np.pi * np.round(np.average(phase, weights=weight) / (2 * np.pi))
