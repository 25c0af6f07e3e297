"""Shorter readouts that hold the same signal and white noise.

Each segment of a readout is projected onto its discrete orthonormal polynomials. In the basis
that diagonalises their Jacobi matrix, the coefficients of a smooth signal are its values at the
Gauss nodes times the roots of the Gauss weights, so the short readout obeys the same model.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal

from na_pipeline.recon.operators.band import phasor

SEGMENT_PATH = 16.0  # cycles/FOV
SEGMENT_MS = 8.0
TOLERANCE = 2e-3
PROBE_RADIUS = 0.55  # of the field of view; a neck reaches a little beyond its inscribed sphere
PROBE_T2STAR_MS = 2.0
PROBE_HZ = 100.0


@dataclass(frozen=True, eq=False)
class Compression:
    """An orthonormal projection of readouts.

    Attributes
    ----------
    segments
        For each run of samples, its slice and a float32 (samples, nodes) matrix.
    positions
        The fractional sample index of each node.
    gains
        A constant signal of 1 gives these values at the nodes.
    trajectory
        (readouts, nodes, 3).
    """

    segments: tuple[tuple[slice, np.ndarray], ...]
    positions: np.ndarray
    gains: np.ndarray
    trajectory: np.ndarray

    @property
    def discarded(self) -> int:
        """The number of dimensions of a readout that hold noise alone."""
        return sum(matrix.shape[0] - matrix.shape[1] for _, matrix in self.segments)

    def apply(self, readouts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the short readouts and, at full length, what they leave out."""
        rows = readouts.reshape(-1, readouts.shape[-1])
        parts, rest = [], np.empty(rows.shape, np.complex64)
        for span, matrix in self.segments:
            parts.append(rows[:, span] @ matrix)
            rest[:, span] = rows[:, span] - parts[-1] @ matrix.T
        short = np.concatenate(parts, axis=1).reshape(*readouts.shape[:-1], -1)
        return short, rest.reshape(readouts.shape)


def plan_compression(trajectory: np.ndarray, dwell_time_ms: float) -> Compression:
    """Choose segments and nodes for a (readouts, samples, 3) trajectory.

    Each segment gets the fewest nodes at which probe signals, from points all over the field of
    view, keep to the model. Where that saves little, its samples pass unchanged.
    """
    rng = np.random.default_rng(0)
    steps = np.linalg.norm(np.diff(trajectory[:: -(-len(trajectory) // 512)], axis=1), axis=-1)
    # Twisting readouts differ in length, and the longest decide what all of them need.
    by_length = np.argsort(steps.sum(axis=1)) * -(-len(trajectory) // 512)
    probed = trajectory[np.r_[by_length[-8:], rng.choice(by_length, 24)]]
    points = rng.standard_normal((3, 24))
    points *= PROBE_RADIUS * rng.random(24) ** (1 / 3) / np.linalg.norm(points, axis=0)

    progress = np.maximum(steps.max(axis=0) / SEGMENT_PATH, dwell_time_ms / SEGMENT_MS)
    progress = np.r_[0, np.cumsum(progress)]
    marks = np.linspace(0, progress[-1], max(int(np.ceil(progress[-1])), 1) + 1)[:-1]
    edges = np.unique(np.r_[np.searchsorted(progress, marks), len(progress)])

    segments, positions, nodes = [], [], []
    for start, stop in pairwise(edges.tolist()):
        matrix, at = _fewest_nodes(probed[:, start:stop], points.astype("f4"), dwell_time_ms)
        segments.append((slice(start, stop), matrix))
        positions.append(start + at)
        nodes.append(_resample(trajectory[:, start:stop], at))
    gains = np.concatenate([matrix.sum(axis=0) for _, matrix in segments])
    return Compression(tuple(segments), np.concatenate(positions), gains, np.concatenate(nodes, 1))


def no_compression(trajectory: np.ndarray) -> Compression:
    """Return the plan that keeps every sample."""
    length = trajectory.shape[1]
    spans = [slice(start, min(start + 64, length)) for start in range(0, length, 64)]
    segments = tuple((span, np.eye(span.stop - span.start, dtype=np.float32)) for span in spans)
    return Compression(segments, np.arange(float(length)), np.ones(length, np.float32), trajectory)


def _fewest_nodes(
    k: np.ndarray, points: np.ndarray, dwell_time_ms: float
) -> tuple[np.ndarray, np.ndarray]:
    length = k.shape[1]

    def probe(k: np.ndarray, at: np.ndarray) -> np.ndarray:
        evolution = np.exp(-at * dwell_time_ms * (1 / PROBE_T2STAR_MS + 2e-3j * np.pi * PROBE_HZ))
        # Half of the probes stand for fluid on resonance, half for the worst of tissue.
        signal = phasor(-k @ points).transpose(2, 0, 1)
        signal[::2] *= evolution.astype(np.complex64)
        return signal.reshape(-1, len(at))

    exact = probe(k, np.arange(length))

    def holds(count: int) -> bool:
        matrix, at = _gauss_basis(length, count)
        error = exact @ matrix - matrix.sum(axis=0) * probe(_resample(k, at), at)
        return bool(np.linalg.norm(error) <= TOLERANCE * np.linalg.norm(exact))

    low, high = 1, min(int(0.7 * length), int(8 * SEGMENT_PATH))
    if high < 2 or not holds(high):
        return np.eye(length, dtype=np.float32), np.arange(length, dtype=float)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return _gauss_basis(length, high)


def _gauss_basis(length: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (length, count) orthonormal basis, and its nodes as sample indices."""
    x = np.arange(length) - (length - 1) / 2
    # Lanczos with full reorthogonalisation: the three-term recurrence fails at high degree.
    polynomials = np.full((count, length), length**-0.5)
    couplings = np.empty(count - 1)
    for n in range(1, count):
        raised = x * polynomials[n - 1]
        raised -= polynomials[:n] @ raised @ polynomials[:n]
        couplings[n - 1] = np.linalg.norm(raised)
        polynomials[n] = raised / couplings[n - 1]
    nodes, rotation = eigh_tridiagonal(np.zeros(count), couplings)
    basis = polynomials.T @ (rotation * np.sign(rotation[0]))
    return basis.astype(np.float32), nodes + (length - 1) / 2


def _resample(k: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return (readouts, samples, 3) at fractional samples, by cubics through four neighbours."""
    length = k.shape[1]
    if len(at) == length:
        return k
    order = min(4, length)
    first = np.clip(np.floor(at).astype(int) - 1, 0, length - order)
    weights = CubicSpline(np.arange(order), np.eye(order))(at - first).astype(np.float32)
    return sum(weights[:, j, None] * k[:, first + j] for j in range(order))  # type: ignore[return-value]
