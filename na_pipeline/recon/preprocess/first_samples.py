"""The first samples of a readout, which the receiver's filter spoils while it settles.

The filter acts alike on every readout, so their mean shows it almost free of noise. A head of
limited size gives a smooth signal along a readout: a sample is spoiled if it lies far from what
the later ones predict.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from na_pipeline.acquisition import Echo

MOST_SPOILED = 16
PREDICTING_SAMPLES = 64
SIGNIFICANCE = 5.0
HARMLESS = 5e-3  # of the peak signal
ROUGHNESS = 2e-4  # of the peak signal: what an imperfect trajectory adds to the mean's noise
# Generous standard deviations of what shapes the signal.
EXTENT = 0.22  # of the field of view
RATE_PER_MS = 0.3
DELAY_MS = 0.02


def count_spoiled(echo: Echo) -> int:
    """Return how many first samples are spoiled. An inward readout starts too faint to tell."""
    most = min(MOST_SPOILED, echo.data.shape[-1] // 8)
    if echo.is_inward or not most:
        return 0
    span = slice(most + PREDICTING_SAMPLES)
    mean, noise = _mean_signal(echo.data[..., span])
    if not np.isfinite(noise):
        return 0
    steps = np.linalg.norm(np.diff(echo.trajectory[:, span], axis=1), axis=-1).mean(axis=0)
    covariance = _covariance(np.r_[0, np.cumsum(steps, dtype=float)], echo.dwell_time_ms)
    covariance += (noise**2 + ROUGHNESS**2) * np.eye(len(mean))
    # In reverse order, Cholesky's factor compares each sample with all that follow it.
    lower = np.linalg.cholesky(covariance[::-1, ::-1])
    sigmas = np.abs(solve_triangular(lower, mean[::-1], lower=True))[::-1]
    sigmas[sigmas * np.diag(lower)[::-1] < HARMLESS] = 0
    count = int(np.flatnonzero(sigmas[:most] > SIGNIFICANCE).max(initial=-1)) + 1
    # Ringing dies away, so less evidence will do for the samples that follow a spoiled one.
    while 0 < count < most and sigmas[count] > SIGNIFICANCE / 2:
        count += 1
    return count


def without_first(echo: Echo, count: int) -> Echo:
    """Return the echo from its centre of k-space outward, less the first samples in time."""
    outward = echo.from_centre()
    if not count:
        return outward
    if echo.is_inward:
        kept, start_ms = slice(-count), outward.echo_time_ms
    else:
        kept, start_ms = slice(count, None), echo.echo_time_ms + count * echo.dwell_time_ms
    data, trajectory = outward.data[..., kept], outward.trajectory[:, kept]
    return replace(outward, data=data, trajectory=trajectory, echo_time_ms=start_ms)


def _mean_signal(data: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean of the sound readouts in the strongest mix of coils, and its noise.

    Both are relative to the mean's peak. The noise is infinite if there is no signal.
    """
    rows = np.moveaxis(data, 1, 2).reshape(-1, data.shape[1], data.shape[3])
    peaks = np.abs(rows).max(axis=(1, 2))
    live = np.isfinite(peaks) & (peaks > 0)
    if not live.any():
        return np.zeros(data.shape[3]), np.inf
    usual = np.median(peaks[live])
    rows = rows[live & (peaks > usual / 2) & (peaks < 1.5 * usual)].astype(complex)
    coils = np.linalg.svd(rows.sum(axis=0), full_matrices=False)[0][:, 0]
    mixed = coils.conj() @ rows
    if len(mixed) < 2 or not (peak := np.abs(mixed.mean(axis=0)).max()):
        return np.zeros(data.shape[3]), np.inf
    # Second differences of each readout's own part hold noise alone, six times over.
    own = np.diff(mixed - mixed.mean(axis=0), 2, axis=1)
    noise = np.sqrt(np.mean(np.abs(own) ** 2) / 6 / len(mixed))
    return mixed.mean(axis=0) / peak, float(noise / peak)


def _covariance(path: np.ndarray, dwell_time_ms: float) -> np.ndarray:
    """Return that of a signal of size 1 along a path in cycles/FOV, with its decay and delay."""
    times_ms = dwell_time_ms * np.arange(len(path))
    slopes = 2 * np.pi * EXTENT * np.gradient(path, dwell_time_ms)
    in_space = np.exp(-0.5 * (2 * np.pi * EXTENT * (path - path[:, None])) ** 2)
    in_time = np.exp(-0.5 * (RATE_PER_MS * (times_ms - times_ms[:, None])) ** 2)
    return in_space * (in_time + DELAY_MS**2 * np.outer(slopes, slopes))
