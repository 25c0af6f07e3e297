"""The k-space behind a scanner's image: how far it reaches, its filter, and when it was sampled.

Scanners do not say how they sampled. Sodium sequences are nearly all density-adapted and
centre-out (Nagel et al., Magn Reson Med 2009; Boada et al., 1997), so that is what is assumed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from na_pipeline.recon.noise_floor import Floor, even_squares

LINEAR_SHARE = 0.3  # of k_max is crossed at full speed; published sequences have 0.2 to 0.4
HAMMING = 0.54
_WINDOWS = np.linspace(0.5, 1, 51)
# Scanners offer few filters, so an estimate that is within its error of one is that one.
_NAMED = {HAMMING: (0.52, 0.58), 1.0: (0.92, 1.0)}
_EDGE_SLOPE = 1.8  # times the spectrum's slope before it
_LOWEST_EDGE = 10  # cycles/FOV
_MIN_AIR_VOXELS = 2000


@dataclass(frozen=True)
class ImageBand:
    """An ellipsoid in k-space, under the filter ``window + (1 - window) cos(pi k / k_max)``."""

    k_max: np.ndarray  # cycles/FOV along each axis
    window: float

    def radius(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return ``k / k_max`` at each point of an image's FFT."""
        axes = (fft.fftfreq(n, 1 / n) / k for n, k in zip(shape, self.k_max, strict=True))
        return np.sqrt(sum(axis.astype(np.float32) ** 2 for axis in np.ix_(*axes)))

    def filter(self, radius: np.ndarray) -> np.ndarray:
        """Return the filter's gain."""
        return (self.window + (1 - self.window) * np.cos(np.pi * radius)) * (radius <= 1)

    def density(self, radius: np.ndarray) -> np.ndarray:
        """Return how much denser the samples lie than at the edge."""
        return np.maximum(LINEAR_SHARE / np.maximum(radius, 0.5 / self.k_max.max()), 1) ** 2

    def noise_power(self, radius: np.ndarray) -> np.ndarray:
        """Return the spectrum of the image's noise, up to a factor."""
        return self.filter(radius) ** 2 / self.density(radius)


def readout_share(radius: np.ndarray) -> np.ndarray:
    """Return the part of the readout that has passed at ``k / k_max``."""

    def time(reach: np.ndarray | float) -> np.ndarray:
        return np.where(reach < 1, reach, (reach**3 + 2) / 3)

    return time(radius / LINEAR_SHARE) / time(1 / LINEAR_SHARE)


def find_band_limit(image: np.ndarray, fov_mm: np.ndarray) -> float:
    """Return the cycles/mm at which the spectrum ends, or the image's own limit if it has no end.

    Only inside the head is a magnitude linear in k-space, so the rest is faded out.
    """
    shape, longest_mm = np.array(image.shape), fov_mm.max()
    blurred = ndimage.gaussian_filter(image, shape / 60)
    inside = blurred > 0.25 * np.percentile(blurred, 95)
    weight = ndimage.gaussian_filter(inside.astype(np.float32), shape / 35) ** 6
    power = np.abs(fft.fftn((image - np.average(image, weights=weight)) * weight)) ** 2
    shells = np.rint(ImageBand(fov_mm / longest_mm, 1).radius(image.shape)).astype(int).ravel()
    level = np.log(np.bincount(shells, power.ravel()) / np.maximum(np.bincount(shells), 1) + 1e-30)
    nyquist = float((shape / 2 / fov_mm).max() * longest_mm)
    fall = -ndimage.gaussian_filter1d(level, 1, order=1, mode="nearest")
    # The first cliff: squaring leaves a second one at twice the limit.
    for edge in range(_LOWEST_EDGE, min(int(nyquist) + 2, len(fall) - 1)):
        before, peak, after = fall[edge - 1 : edge + 2]
        if before <= peak > max(after, _EDGE_SLOPE * np.median(fall[edge // 2 : edge]), 0):
            # The fading smears power outward, by about half a shell.
            middle = edge + (after - before) / (2 * (2 * peak - before - after)) - 0.5
            return min(float(middle), nyquist) / longest_mm
    return nyquist / longest_mm


def find_window(magnitude: np.ndarray, floor: Floor | None, k_max: np.ndarray) -> float | None:
    """Return the filter that explains the grain of the noise; None if no noise shows.

    Squared magnitudes of noise correlate as the square of the complex values' correlation.
    """
    if floor is None or floor.air.sum() < _MIN_AIR_VOXELS:
        return None
    shape = magnitude.shape
    squares = (even_squares(magnitude, floor.air) - 1) * floor.air
    # Lags of up to 2.5 acquired voxels; a constant takes up what is left of slow variation.
    lags = np.ix_(*(fft.fftfreq(n) * 2 * k for n, k in zip(shape, k_max, strict=True)))
    near = sum(lag**2 for lag in lags) <= 2.5**2
    pairs, products = (
        fft.irfftn(np.abs(fft.rfftn(image.astype(np.float32))) ** 2, shape)[near]
        for image in (floor.air, squares)
    )
    radius = ImageBand(k_max, 1).radius(shape)
    # The filter is linear in its parameter, so three transforms serve every candidate.
    flat, cosine = ImageBand(k_max, 1), ImageBand(k_max, 0).filter(radius)
    parts = [fft.ifftn(flat.noise_power(radius) * cosine**n).real[near] for n in range(3)]
    misfits = []
    for w in _WINDOWS:
        correlation = w**2 * parts[0] + 2 * w * (1 - w) * parts[1] + (1 - w) ** 2 * parts[2]
        design = np.column_stack([correlation**2, np.ones(len(pairs))])
        misfits.append(np.linalg.lstsq(design, products / pairs)[1].sum())
    found = round(float(_WINDOWS[np.argmin(misfits)]), 2)
    return next((named for named, (low, high) in _NAMED.items() if low <= found <= high), found)
