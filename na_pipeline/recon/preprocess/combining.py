"""From raw echoes to white, compressed readouts, and from their averages to one set of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from na_pipeline.acquisition import Echo
from na_pipeline.findings import Finding
from na_pipeline.recon.preprocess.coils import mix, principal_coils, whitening
from na_pipeline.recon.preprocess.compression import Compression, no_compression, plan_compression
from na_pipeline.recon.preprocess.first_samples import without_first
from na_pipeline.recon.preprocess.screening import Screened, screen

# Relative to the k-space centre. Less than this is what compression leaves of noise-free data.
SMALLEST_NOISE = 2e-4
SAME_NOISE = 0.05  # relative, in power


@dataclass(frozen=True, eq=False)
class Readouts:
    """One echo after screening, whitening and compression, its averages still apart.

    Attributes
    ----------
    data
        (averages, coils, readouts, nodes): the signal times ``gains``.
    valid
        (averages, readouts).
    times_ms, echo_time_ms
        From excitation to each node, and to the centre of k-space. Inward readouts run backward.
    precision
        One over the noise of one average, relative to that of the first echo's mean.
    noise_power
        That of one average over the bandwidth, relative to the first echo's. It is 1 unless the
        two clearly differ and the numbers of averages, which would explain it, are unknown.
    """

    data: np.ndarray
    valid: np.ndarray
    trajectory: np.ndarray
    times_ms: np.ndarray
    gains: np.ndarray
    echo_time_ms: float
    precision: float
    noise_power: float

    def mean(self, averages: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the data and the weights of some averages together, with the noise of one."""
        valid = self.valid[list(averages)]
        root = np.sqrt(valid.sum(axis=0), dtype=np.float32)[:, None]
        summed = sum(self.data[a] * keep[:, None] for a, keep in zip(averages, valid, strict=True))
        return summed * (self.precision / np.maximum(root, 1)), self.precision * root * self.gains


@dataclass(frozen=True, eq=False)
class Cleaned:
    """All echoes, times ``gain``; ``noise`` is that of the first one's mean, per real part."""

    echoes: tuple[Readouts, ...]
    gain: float
    noise: float | None
    details: dict[str, Any]
    warnings: tuple[Finding, ...]


def clean(echoes: Sequence[Echo], compress: bool, spoiled: int = 0) -> Cleaned:
    """Screen, compress and whiten the echoes, and reduce an array to its principal coils.

    The first ``spoiled`` samples in time are left out, and all readouts are listed centre first.
    """
    echo_times_ms = [float(echo.centre_time_ms) for echo in echoes]
    echoes = [
        replace(e, data=np.asarray(e.data, "c8"), trajectory=np.asarray(e.trajectory, "f4"))
        for e in (without_first(echo, spoiled) for echo in echoes)
    ]
    plans: list[Compression] = []
    for echo in echoes:
        twins = (
            plan for plan, other in zip(plans, echoes, strict=False) if _same_path(echo, other)
        )
        plan = next(twins, None)
        if plan is None and compress:
            plan = plan_compression(echo.trajectory, abs(echo.dwell_time_ms))
        plans.append(plan or no_compression(echo.trajectory))
    # Scanners' units lie anywhere, and squares of them may leave the range of float32.
    peak = float(np.abs(echoes[0].data[..., :4]).max())
    gain = 2.0 ** -round(np.log2(peak)) if 0 < peak < np.inf else 1.0
    screened = [screen(echo, plan, gain) for echo, plan in zip(echoes, plans, strict=True)]
    warnings = [warning for result in screened for warning in result.warnings]

    first, n_coils = screened[0], echoes[0].data.shape[1]
    centre = float(np.median(np.linalg.norm(gain * echoes[0].data[..., 0], axis=1)[first.valid]))
    covariances = _covariances(screened, centre)
    matrix = np.eye(n_coils)
    if n_coils > 1:
        if covariances:
            matrix = whitening(covariances[0])
            matrix /= np.linalg.norm(matrix, 2)
        else:
            warnings.append(Finding("coils-not-whitened"))
        fullest = int(np.argmax(first.valid.sum(axis=1)))
        radius = np.linalg.norm(plans[0].trajectory, axis=-1)
        importance = first.valid[fullest, :, None] * (radius**2 + 1) * (radius < 8)
        white = mix(matrix, first.data[fullest : fullest + 1])[0]
        matrix = principal_coils(white, importance.astype(np.float32)) @ matrix

    noises = [
        np.sqrt(np.trace(matrix @ c @ matrix.conj().T).real / len(matrix) / 2) for c in covariances
    ]
    # Without a measurement, noise is taken to follow the bandwidth.
    relative = noises or [abs(echo.dwell_time_ms) ** -0.5 for echo in echoes]
    # What compression leaves of the signal would pass for a difference in very faint noise.
    audible = bool(noises) and min(noises) > 10 * SMALLEST_NOISE * centre
    # The first echo's mean over its averages gets weight 1, as the paper's data have.
    root = np.sqrt(max(np.median(first.valid.sum(axis=0)), 1))
    cleaned = tuple(
        Readouts(
            result.data if n_coils == 1 else mix(matrix, result.data),
            result.valid,
            plan.trajectory,
            echo.echo_time_ms + plan.positions * echo.dwell_time_ms,
            plan.gains,
            echo_time_ms,
            float(relative[0] / noise / root),
            _noise_power(echo, echoes[0], noise / relative[0], result) if audible else 1.0,
        )
        for echo, echo_time_ms, plan, result, noise in zip(
            echoes, echo_times_ms, plans, screened, relative, strict=True
        )
    )
    details = {
        "EchoTimesMs": echo_times_ms,
        "Averages": [len(echo.data) for echo in echoes],
        "Readouts": sum(int(s.valid.sum()) + s.dropouts + s.spikes for s in screened),
        "DroppedReadouts": sum(result.dropouts for result in screened),
        "SpikedReadouts": sum(result.spikes for result in screened),
        "Coils": n_coils,
        "VirtualCoils": len(matrix),
    }
    return Cleaned(
        cleaned, gain, float(noises[0] / root) if noises else None, details, tuple(warnings)
    )


def _noise_power(echo: Echo, first: Echo, ratio: float, result: Screened) -> float:
    """Return ``Readouts.noise_power`` for a ratio of the noise of single samples."""
    power = float(ratio**2 * abs(echo.dwell_time_ms / first.dwell_time_ms))
    differs = abs(np.log(power)) > SAME_NOISE + 5 / np.sqrt(result.noise_samples)
    stated = echo.summed_averages and first.summed_averages
    return power if differs and not stated else 1.0


def _same_path(echo: Echo, other: Echo) -> bool:
    same = echo.trajectory is other.trajectory or np.array_equal(echo.trajectory, other.trajectory)
    return same and echo.dwell_time_ms == other.dwell_time_ms


def _covariances(screened: Sequence[Screened], centre: float) -> list[np.ndarray]:
    """Return every echo's noise covariance, or none unless all could be measured."""
    found = [result.noise_covariance for result in screened if result.noise_covariance is not None]
    noisy = all(np.trace(c).real > (SMALLEST_NOISE * centre) ** 2 for c in found)
    return found if noisy and len(found) == len(screened) else []
