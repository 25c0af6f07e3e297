"""Sliding a pattern over an image. ``scipy.signal`` takes longer to import than this to run."""

import numpy as np
from scipy import fft


def correlate_within(image: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Return the sum of the products at each place where the whole pattern lies in the image."""
    shape = [fft.next_fast_len(n, real=True) for n in image.shape]
    sums = fft.irfftn(fft.rfftn(image, shape) * fft.rfftn(pattern, shape).conj(), shape)
    return sums[*(slice(n - m + 1) for n, m in zip(image.shape, pattern.shape, strict=True))]
