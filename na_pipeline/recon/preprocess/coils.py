"""Receive arrays: one noise level for all channels, and no more channels than hold signal."""

import numpy as np

KEPT_ENERGY = 0.99


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix that makes the channels' noise independent and of unit variance.

    Dead or duplicated channels, which have no noise of their own, are dropped.
    """
    variances, directions = np.linalg.eigh(covariance)
    live = variances > 1e-6 * variances[-1]
    return (directions[:, live] / np.sqrt(variances[live])).conj().T


def principal_coils(data: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Return the rows that mix (coils, ...) data into few virtual coils.

    ``importance`` weights the samples. With density weights it is the image's energy that is
    kept, and not that of the heavily sampled centre of k-space.
    """
    rows = (data * np.sqrt(importance)).reshape(len(data), -1)
    energy, directions = np.linalg.eigh((rows @ rows.conj().T).astype(complex))
    signal = (energy - energy[0])[::-1]  # the weakest direction shows the noise floor
    count = 1 + int(np.sum(np.cumsum(signal) < KEPT_ENERGY * signal.sum()))
    if energy[0] > (1 - KEPT_ENERGY) * energy.sum():
        count = len(energy)
    return directions[:, ::-1][:, :count].conj().T


def mix(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Apply a (new, old) channel matrix to (averages, coils, readouts, nodes) data."""
    flat = matrix.astype(np.complex64) @ data.reshape(*data.shape[:2], -1)
    return flat.reshape(len(data), len(matrix), *data.shape[2:])
