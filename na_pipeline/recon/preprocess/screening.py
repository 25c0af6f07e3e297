"""Compressing an echo's readouts, measuring its noise, and finding readouts that went wrong."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from na_pipeline.acquisition import Echo
from na_pipeline.errors import InputError
from na_pipeline.findings import Finding
from na_pipeline.recon.preprocess.compression import Compression
from na_pipeline.recon.threads import parallel

DROPOUT_LEVEL = 0.5  # of the neighbouring readouts' peak
SPIKE_SIGMAS = 5.5  # pure noise exceeds this once in 1e13 samples
# Spikes must also reach these shares of the peak signal: against the smooth part of an oversampled
# readout, and otherwise against zero, where the object's own edges give large samples too.
SPIKE_LEVEL_OVERSAMPLED = 0.03
SPIKE_LEVEL = 0.3
MAX_SPIKE_SHARE = 0.25
MIN_NOISE_SAMPLES = 100
CHUNK_SAMPLES = 250_000


@dataclass(frozen=True, eq=False)
class Screened:
    """An echo after compression.

    Attributes
    ----------
    data
        (averages, coils, readouts, nodes).
    valid
        (averages, readouts): present, and neither dropped out nor spiked.
    noise_covariance
        (coils, coils), of one complex sample; None if the data hold no pure noise.
    noise_samples
        How many samples it was measured on.
    """

    data: np.ndarray
    valid: np.ndarray
    noise_covariance: np.ndarray | None
    noise_samples: int
    dropouts: int
    spikes: int
    warnings: tuple[Finding, ...]


def screen(echo: Echo, compression: Compression, gain: float = 1.0) -> Screened:
    """Compress one echo, times ``gain``, and judge each of its readouts."""
    results = [_compress(average, compression, gain) for average in echo.data]
    data, covariances, unexplained = (np.stack(part) for part in zip(*results, strict=True))
    if not np.isfinite(data).all():
        raise InputError(echo.source, "holds samples that are not finite", "Export it again.")
    peaks = np.linalg.norm(data / compression.gains, axis=1).max(axis=-1)
    present = peaks > 0
    if not present.any():
        raise InputError(echo.source, "holds only zeros", "Export it again.")

    early = max(len(compression.gains) // 8, 1)
    levels = np.linalg.norm((data / compression.gains)[..., :early], axis=1).max(axis=-1)
    dropped = _dropouts(levels, present)
    spiked = unexplained & present & ~dropped
    warnings, facts = [], {"source": str(echo.source), "readouts": int(present.sum())}
    if spiked.sum() > MAX_SPIKE_SHARE * present.sum():
        warnings.append(Finding("spikes-kept", spiked=int(spiked.sum()), **facts))
        spiked[:] = False
    valid = present & ~dropped & ~spiked
    dropouts, spikes = int(dropped.sum()), int(spiked.sum())
    if dropouts or spikes:
        facts |= {"echo_time_ms": float(echo.echo_time_ms), "dropped": dropouts, "spiked": spikes}
        warnings.append(Finding("readouts-rejected", **facts))

    # An echo's own noise is preferred to a noise scan, which may have been averaged differently.
    covariance, count = None, compression.discarded * int(valid.sum())
    if count >= 100 * MIN_NOISE_SAMPLES:
        covariance = covariances[valid].mean(axis=0, dtype=complex) / compression.discarded
    elif echo.noise is not None and echo.noise.shape[1] >= MIN_NOISE_SAMPLES and echo.noise.any():
        scans = echo.noise.astype(complex) * gain
        count = scans.shape[1]
        covariance = scans @ scans.conj().T / count
    return Screened(data, valid, covariance, count, dropouts, spikes, tuple(warnings))


def _compress(data: np.ndarray, compression: Compression, gain: float) -> tuple[np.ndarray, ...]:
    """Return one average compressed, and for each readout its noise product and if it spiked."""
    n_coils, n_readouts, n_samples = data.shape
    step = max(CHUNK_SAMPLES // (n_coils * n_samples), 1)
    # Limits come from readouts across the whole scan; per sample, as a readout's start may ring.
    some = data[:, :: -(-n_readouts // 128)] * gain
    some = some[:, some.any(axis=(0, 2))] if some.any() else some
    raw_limit = _spike_limit(_power(some), _power(some), SPIKE_LEVEL)
    rest_power = _power(compression.apply(some)[1])
    rest_limit = _spike_limit(rest_power, _power(some), SPIKE_LEVEL_OVERSAMPLED)

    def chunk(start: int) -> tuple[np.ndarray, ...]:
        raw = data[:, start : start + step] * gain
        short, rest = compression.apply(raw)
        spiked = np.any((_power(rest) > rest_limit) | (_power(raw) > raw_limit), axis=1)
        by_readout = rest.swapaxes(0, 1)
        return short.swapaxes(0, 1), by_readout @ by_readout.conj().swapaxes(1, 2), spiked

    chunks = parallel(chunk, range(0, n_readouts, step))
    short, products, spiked = (np.concatenate(part) for part in zip(*chunks, strict=True))
    return short.swapaxes(0, 1), products, spiked


def _power(data: np.ndarray) -> np.ndarray:
    return (data.real**2 + data.imag**2).sum(axis=0)


def _spike_limit(power: np.ndarray, raw_power: np.ndarray, level: float) -> np.ndarray:
    typical = np.quantile(power, 0.8, axis=0)  # 1.6 times the mean for noise, and free of spikes
    peak = np.median(raw_power.max(axis=1))
    return np.maximum(SPIKE_SIGMAS**2 * typical, level**2 * peak).astype(np.float32)


def _dropouts(levels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Compare each readout with running medians, which follow a drift but not a gap."""
    dropped = np.zeros_like(present)
    averages = [a for a in range(len(levels)) if present[a].any()]
    strongest = max(np.median(levels[a, present[a]]) for a in averages)
    for a in averages:
        level = levels[a, present[a]]
        near = median_filter(level, min(31, len(level)), mode="mirror")
        usual = np.maximum(near, median_filter(level, len(level) // 2 | 1, mode="mirror"))
        if np.median(level) < DROPOUT_LEVEL / 2 * strongest:
            usual = np.full_like(level, strongest)
        scatter = 1.48 * np.median(np.abs(level - near))
        dropped[a, present[a]] = level < np.minimum(DROPOUT_LEVEL * usual, usual - 5 * scatter)
    return dropped
