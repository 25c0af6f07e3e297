"""The part of k-space that the data fill, as an oversampled Cartesian grid.

Voxels and grid points both lie symmetrically about zero, so that each axis of the transform
splits into a cosine and a sine half. Image voxel ``N // 2`` is therefore not at zero; the
difference is a phase on the samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import i0

OVERSAMPLING = 1.25
WIDTH = 5
# Beatty, Nishimura and Pauly, IEEE Trans Med Imaging 2005, equation 5.
KERNEL_BETA = float(np.pi * np.sqrt((WIDTH / OVERSAMPLING * (OVERSAMPLING - 0.5)) ** 2 - 0.8))


def kaiser_bessel(distance: np.ndarray) -> np.ndarray:
    """Return the interpolation kernel, which is 1 at its centre."""
    return i0(KERNEL_BETA * np.sqrt(np.maximum(1 - (2 * distance / WIDTH) ** 2, 0))) / i0(
        KERNEL_BETA
    )


def _centred(n: int) -> np.ndarray:
    return np.arange(n) - (n - 1) / 2


@dataclass(frozen=True)
class Band:
    """An image shape, and the shape of the k-space grid that covers its samples."""

    image_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, image_shape: tuple[int, ...], k_max: np.ndarray) -> "Band":
        """Return the smallest band for samples up to ``k_max`` cycles/FOV along each axis."""
        halves = [int(OVERSAMPLING * k + WIDTH / 2 + 0.5 + 1e-3) for k in k_max]
        return cls(image_shape, tuple(2 * half for half in halves))

    def matrix(self, axis: int) -> np.ndarray:
        """Return the (grid, voxel) Fourier matrix of an axis, with the kernel's roll-off undone."""
        n = self.image_shape[axis]
        position = _centred(n) / (n * OVERSAMPLING)
        root = np.sqrt(KERNEL_BETA**2 - (np.pi * WIDTH * position) ** 2)
        roll_off = WIDTH * np.sinh(root) / root / i0(KERNEL_BETA)
        return np.exp(-2j * np.pi * np.outer(_centred(self.shape[axis]), position)) / roll_off

    def coordinates(self, k: np.ndarray) -> np.ndarray:
        """Return the fractional grid index of each sample."""
        return OVERSAMPLING * k + ((np.array(self.shape) - 1) / 2).astype(np.float32)

    def centring_phase(self, k: np.ndarray) -> np.ndarray:
        """Return the factor on each sample that moves the origin to voxel ``N // 2``."""
        n = np.array(self.image_shape)
        return phasor(k @ ((n // 2 - (n - 1) / 2) / n).astype(np.float32))


def phasor(cycles: np.ndarray) -> np.ndarray:
    """Return ``exp(2 pi i cycles)`` as complex64; several times faster than the complex exp."""
    angle = np.asarray(2 * np.pi * cycles, np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result
