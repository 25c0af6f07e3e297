"""Scans of a head made of Gaussian blobs, whose k-space is known in closed form."""

import numpy as np

from na_pipeline.acquisition import Acquisition, Echo
from tests.io.writers import DWELL_MS, FOV_MM, Scan, radial


def signal(k, times_ms, *, seed=0, coils=1, hz=0.0, noise=0.002):
    """Return (coils, readouts, samples); the noise is relative to the centre of k-space."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-0.25, 0.25, (12, 3))
    widths, t2star_ms, offsets_hz = rng.uniform([0.03, 5, -hz], [0.09, 50, hz], (12, 3)).T
    seen = np.exp(places @ rng.normal(0, 3, (3, coils, 2)).dot([1, 1j])) if coils > 1 else 1
    weights = seen * (widths**2 / (widths**2).sum())[:, None]
    times = np.asarray(times_ms)[:, None]
    exponent = -2 * np.pi**2 * (k**2).sum(-1, keepdims=True) * widths**2 - times / t2star_ms
    blobs = np.exp(exponent - 2j * np.pi * (k @ places.T + offsets_hz * times / 1e3))
    data = np.moveaxis(blobs @ weights, -1, 0)
    draws = np.random.default_rng([seed, int(1e3 * times[0, 0])]).normal(size=(*data.shape, 2))
    return (data + noise * draws @ [1, 1j]).astype("c8")


def head_scan(echo_times_ms=(0.5, 12.0), averages=1, readouts=60, samples=40, **physics):
    k, clock = radial(readouts, samples), DWELL_MS * np.arange(samples)
    # The averages' times differ by a microsecond, which gives each its own noise.
    data = [
        [signal(k, time + 1e-3 * a + clock, **physics) for a in range(averages)]
        for time in echo_times_ms
    ]
    return Scan(np.array(data), k, echo_times_ms)


def acquisition_of(scan):
    pairs = zip(scan.data, scan.echo_times_ms, strict=True)
    return Acquisition(tuple(Echo(d, scan.k, t, DWELL_MS) for d, t in pairs), (FOV_MM,) * 3)
