"""A blurred head with eyes, nose and ears, and tubes beside it."""

import numpy as np
from scipy import fft

from na_pipeline.volume import Volume

SHAPE, SPACING_MM = (112, 112, 96), 2.0
AFFINE = np.diag([-SPACING_MM, SPACING_MM, SPACING_MM, 1])
AFFINE[:3, 3] = -AFFINE[:3, :3] @ (np.array(SHAPE) - 1) / 2
X, Y, Z = np.ix_(*(AFFINE[i, i] * np.arange(n) + AFFINE[i, 3] for i, n in enumerate(SHAPE)))
HALF_WIDTH_MM = 62.0


def _ellipsoid(centre, radii):
    return sum(((v - c) / r) ** 2 for v, c, r in zip((X, Y, Z), centre, radii, strict=True)) < 1


def head():
    """Return the head in mmol/L."""
    image = np.zeros(SHAPE, np.float32)
    image[_ellipsoid((0, 80, -30), (11, 20, 26))] = 50  # nose
    for side in (-1, 1):
        image[_ellipsoid((side * 61, -10, -35), (4, 15, 27))] = 90  # ear
    for depth, value in ((0, 30), (6, 10), (11, 100), (14, 45)):
        image[_ellipsoid((0, 0, 0), np.array([HALF_WIDTH_MM, 84, 76]) - depth)] = value
    for side in (-1, 1):
        image[_ellipsoid((side * 28, 62, -15), (12, 12, 12))] = 145
        image[_ellipsoid((side * 10, 0, 10), (6, 35, 8))] = 145
    return image


def tube(centre, axis=(0, 1, 0), diameter=22, length=70):
    """Return a tube's share of each voxel."""
    offsets = [v - c for v, c in zip((X, Y, Z), centre, strict=True)]
    along = sum(v * a for v, a in zip(offsets, axis / np.linalg.norm(axis), strict=True))
    off = np.sqrt(np.maximum(sum(v**2 for v in offsets) - along**2, 0))
    depth = np.minimum(diameter / 2 - off, length / 2 - abs(along))
    return np.clip(0.5 + depth / SPACING_MM, 0, 1)


def scanned(image, noise=3.0, seed=0, resolution_mm=4.0):
    """Return what a scanner makes of an image: noisy, band-limited and Hamming-filtered."""
    padded = np.pad(image, 8)  # so that nothing wraps around
    k = np.sqrt(sum(f**2 for f in np.ix_(*(fft.fftfreq(n, SPACING_MM) for n in padded.shape))))
    k = 2 * resolution_mm * k
    window = (k < 1) * (0.54 + 0.46 * np.cos(np.pi * k))
    white = np.random.default_rng(seed).standard_normal(padded.shape)
    padded = padded + noise * white / np.sqrt(np.mean(window**2))
    seen = fft.ifftn(fft.fftn(padded.astype(np.float32)) * window.astype(np.float32)).real
    return Volume(seen[8:-8, 8:-8, 8:-8], AFFINE)
