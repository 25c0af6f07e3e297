"""The k-space behind a scanner's image: how far it reaches, its filter, and when it was sampled.

Scanners do not say how they sampled. Sodium sequences are nearly all density-adapted and
centre-out (Nagel et al., Magn Reson Med 2009; Boada et al., 1997), so that is what is assumed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from na_pipeline.recon.preprocess.noise_floor import Floor, even_squares
from na_pipeline.recon.weights import typical_value

LINEAR_SHARE = 0.3  # of k_max is crossed at full speed; published sequences have 0.2 to 0.4
HAMMING = 0.54
_WINDOWS = np.linspace(0.5, 1, 51).round(2)
_ZERO_FILLED = np.geomspace(0.24, 0.98, 60)
_LONGEST_LAG = 2.5  # acquired voxels
_BRIGHTEST_HALO = 0.02  # of the head's typical value
# Scanners offer few filters, so an estimate that is within its error of one is that one.
_NAMED = {HAMMING: (0.52, 0.58), 1.0: (0.8, 1.0)}
_EDGE_SLOPE = 1.8  # times the spectrum's slope before it
_NOISE_LEAK, _SIGNAL_LEAK = 0.15, 3e-3  # of their power, at most, lies beyond the end
_LOWEST_EDGE = 10  # cycles/FOV
_SMEAR = 5  # cycles/FOV, by which the fading can carry power past the end
_CLIFF = np.log(8)  # the fall of the power over two shells, for good
_CLIFF_OVER_FLOOR = 3  # times its fall over the next two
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
    totals, level = _by_shell(image, weight, fov_mm)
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
    # The fading blurs the end of a coarse image away, but with little noise none is needed.
    if cliff := _sheer_cliff(_by_shell(image, np.ones_like(weight), fov_mm)[1], nyquist):
        return cliff / longest_mm, True
    return (least - _SMEAR) / longest_mm, False


def _by_shell(
    image: np.ndarray, weight: np.ndarray, fov_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each shell's part of the weighted variance, and the logarithm of its mean power."""
    power = np.abs(fft.fftn((image - np.average(image, weights=weight)) * weight)) ** 2
    shells = np.rint(ImageBand(fov_mm / fov_mm.max(), 1).radius(image.shape)).astype(int).ravel()
    totals = np.bincount(shells, power.ravel()) / (image.size * float((weight**2).sum()))
    return totals, np.log(totals / np.maximum(np.bincount(shells), 1) + 1e-30)


def _sheer_cliff(level: np.ndarray, nyquist: float) -> float | None:
    """Return the shell at which the spectrum drops onto a floor, if it does."""
    edges = range(_LOWEST_EDGE, min(int(nyquist) + 2, len(level) - 3))
    falls = {edge: level[edge - 1] - level[edge + 1 :].max() for edge in edges}
    if not falls:
        return None
    edge = max(falls, key=falls.__getitem__)
    beyond = level[edge + 1] - level[edge + 3]
    if falls[edge] < max(_CLIFF, _CLIFF_OVER_FLOOR * beyond):
        return None
    return min(edge + float(level[edge] - level[edge + 1]) / float(falls[edge]) - 0.5, nyquist)


def fit_grain(
    magnitude: np.ndarray, floor: Floor | None, candidates: list[ImageBand]
) -> ImageBand | None:
    """Return the band that best explains the grain of the noise; None if no noise shows.

    Squared magnitudes of noise correlate as the square of the complex values' correlation. A halo
    of the head adds that correlation itself, and makes one channel pass for several.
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
    halos = _halos(magnitude, floor)

    def misfit(band: ImageBand) -> float:
        voxels = np.linalg.norm(2 * lags[near] * band.k_max, axis=-1)
        correlation = np.sinc(np.outer(voxels, radius)) @ (radius**2 * band.noise_power(radius))
        # A parabola takes up what is left of slow variation.
        slow = np.ones(len(pairs)), voxels**2
        grains = (correlation * (correlation + 2 * halo) for halo in halos)
        fits = (np.linalg.lstsq(np.column_stack([g, *slow]), products / pairs) for g in grains)
        return min(float(fit[1].sum()) for fit in fits)

    best = min(candidates, key=misfit)
    named = (name for name, (low, high) in _NAMED.items() if low <= best.window <= high)
    return ImageBand(best.k_max, next(named, best.window))


def _halos(magnitude: np.ndarray, floor: Floor) -> np.ndarray:
    """Return the powers that a halo may have, over that of the noise.

    It is faint beside the head, and at most explains all the channels but one.
    """
    by_signal = (_BRIGHTEST_HALO * typical_value(magnitude) / floor.sigma) ** 2 / 2 / floor.channels
    shares = np.unique(np.linspace(0, min(by_signal, np.sqrt(1 - 1 / floor.channels)), 6))
    return shares / (1 - shares)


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
