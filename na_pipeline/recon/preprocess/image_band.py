"""The k-space behind a scanner's image: how far it reaches, its filter, and when it was sampled.

Scanners do not say how they sampled. Sodium sequences are nearly all density-adapted and
centre-out (Nagel et al., Magn Reson Med 2009; Boada et al., 1997), so that is what is assumed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from na_pipeline.recon.preprocess.noise_floor import Floor, even_squares

LINEAR_SHARE = 0.3  # of k_max is crossed at full speed; published sequences have 0.2 to 0.4
HAMMING = 0.54
_WINDOWS = np.linspace(0.5, 1, 51).round(2)
_ZERO_FILLED = np.geomspace(0.24, 0.98, 60)
_LONGEST_LAG = 2.5  # acquired voxels
# Scanners offer few filters, so an estimate that is within its error of one is that one.
_NAMED = {HAMMING: (0.52, 0.58), 1.0: (0.8, 1.0)}
_EDGE_SLOPE = 1.8  # times the spectrum's slope before it
_NOISE_LEAK, _SIGNAL_LEAK = 0.15, 3e-3  # of their power, at most, lies beyond the end
_LOWEST_EDGE = 10  # cycles/FOV
_SMEAR = 5  # cycles/FOV, by which the fading can carry power past the end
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


def find_band_limit(image: np.ndarray, fov_mm: np.ndarray, sigma: float) -> tuple[float, bool]:
    """Return the cycles/mm at which the spectrum ends and True, or the least possible and False.

    Only inside the head is a magnitude linear in k-space, so the rest is faded out. What lies
    beyond the end must be far weaker than the image's noise, ``sigma``.
    """
    shape, longest_mm = np.array(image.shape), fov_mm.max()
    blurred = ndimage.gaussian_filter(image, shape / 60)
    inside = blurred > 0.25 * np.percentile(blurred, 95)
    weight = ndimage.gaussian_filter(inside.astype(np.float32), shape / 35) ** 6
    power = np.abs(fft.fftn((image - np.average(image, weights=weight)) * weight)) ** 2
    shells = np.rint(ImageBand(fov_mm / longest_mm, 1).radius(image.shape)).astype(int).ravel()
    totals = np.bincount(shells, power.ravel()) / (image.size * float((weight**2).sum()))
    level = np.log(totals / np.maximum(np.bincount(shells), 1) + 1e-30)
    nyquist = float((shape / 2 / fov_mm).max() * longest_mm)
    fall = -ndimage.gaussian_filter1d(level, 1, order=1, mode="nearest")
    leak = max(_NOISE_LEAK * sigma**2, _SIGNAL_LEAK * totals.sum())
    least = int(np.count_nonzero(totals[::-1].cumsum() >= leak)) - 2
    # The first cliff: squaring leaves a second one at twice the limit.
    for edge in range(_LOWEST_EDGE, min(int(nyquist) + 2, len(fall) - 1)):
        before, peak, after = fall[edge - 1 : edge + 2]
        steep = before <= peak > max(after, _EDGE_SLOPE * np.median(fall[edge // 2 : edge]), 0)
        if steep and edge >= least:
            # The fading smears power outward, by about half a shell.
            middle = edge + (after - before) / (2 * (2 * peak - before - after)) - 0.5
            return min(float(middle), nyquist) / longest_mm, True
    return (least - _SMEAR) / longest_mm, False


def fit_grain(
    magnitude: np.ndarray, floor: Floor | None, candidates: list[ImageBand]
) -> ImageBand | None:
    """Return the band that best explains the grain of the noise; None if no noise shows.

    Squared magnitudes of noise correlate as the square of the complex values' correlation.
    """
    if floor is None or floor.air.sum() < _MIN_AIR_VOXELS:
        return None
    shape = magnitude.shape
    lags = np.stack(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij", copy=False), axis=-1)
    narrowest = np.min([band.k_max for band in candidates], axis=0)
    near = np.linalg.norm(2 * lags * narrowest, axis=-1) <= _LONGEST_LAG
    pairs, products = (
        fft.irfftn(np.abs(fft.rfftn(image.astype(np.float32))) ** 2, shape)[near]
        for image in (floor.air, (even_squares(magnitude, floor.air) - 1) * floor.air)
    )
    radius = (np.arange(48) + 0.5) / 48

    def misfit(band: ImageBand) -> float:
        voxels = np.linalg.norm(2 * lags[near] * band.k_max, axis=-1)
        correlation = np.sinc(np.outer(voxels, radius)) @ (radius**2 * band.noise_power(radius))
        # A parabola takes up what is left of slow variation.
        design = np.column_stack([correlation**2, np.ones(len(pairs)), voxels**2])
        return float(np.linalg.lstsq(design, products / pairs)[1].sum())

    best = min(candidates, key=misfit)
    named = (name for name, (low, high) in _NAMED.items() if low <= best.window <= high)
    return ImageBand(best.k_max, next(named, best.window))


def find_band(
    image: np.ndarray,
    magnitude: np.ndarray,
    floor: Floor | None,
    fov_mm: np.ndarray,
    resolution_mm: float | None = None,
    window: float | None = None,
) -> tuple[ImageBand, bool]:
    """Return an image's band, and whether its filter is known or measured, and not just assumed.

    Parameters
    ----------
    image, magnitude, floor
        The image without and with its noise floor, and that floor.
    fov_mm
        Its sides.
    resolution_mm, window
        What is known already.
    """
    own = np.array(image.shape) / 2
    sigma = floor.sigma if floor else np.inf
    limit, sure = (
        (0.5 / resolution_mm, True) if resolution_mm else find_band_limit(image, fov_mm, sigma)
    )
    k_max = np.minimum(limit * fov_mm, own) if sure else own
    candidates = [ImageBand(k_max, w) for w in ([window] if window else _WINDOWS.tolist())]
    if not sure:  # a filter can hide the end of a zero-filled spectrum
        shares = _ZERO_FILLED[_ZERO_FILLED * (own / fov_mm).max() > limit]
        candidates += [ImageBand(own * share, window or HAMMING) for share in shares]
    band = fit_grain(magnitude, floor, candidates)
    return band or ImageBand(k_max, window or HAMMING), bool(band or window)
