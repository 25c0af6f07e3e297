"""The trajectory and timing of a Pulseq sequence, one readout for each ADC event."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from na_pipeline.errors import InputError
from na_pipeline.io.scans.contents import Parameters, TrajectoryFile, Triple, glimpsed
from na_pipeline.io.scans.limits import check_shape
from na_pipeline.io.scans.trajectory_shape import SUPPORTED

_POINTS_AT_ONCE = 200_000


def open_sequence(path: Path, n_samples: int) -> TrajectoryFile:
    """Read the ADC events that follow an excitation; those before any are noise scans."""
    try:
        import pypulseq
    except ImportError as error:
        raise InputError(path, "needs pypulseq to be read", "Run: pip install pypulseq") from error

    # pypulseq fills the memory if no empty line ends the last shape.
    _, has_shapes, last_shape = path.read_bytes().rpartition(b"num_samples")
    if not has_shapes or not re.search(rb"\n\s*[-\d][^\n]*\n\s*\n", last_shape):
        raise InputError(path, "is truncated, or is no Pulseq file", "Write it again.")
    sequence = pypulseq.Sequence(use_block_cache=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about scanner limits and older versions of the format
        sequence.read(str(path))
        excitations_s, _, refocusings_s, _ = sequence.rf_times()
    if len(refocusings_s):
        raise InputError(path, "has refocusing pulses", SUPPORTED)
    events = _adc_events(sequence)
    if (events[:, 2] == n_samples).any():
        events = events[events[:, 2] == n_samples]
    n_noise = int((events[:, 0] < min(excitations_s, default=np.inf)).sum())
    events = events[n_noise:]
    if not len(events):
        raise InputError(path, "has no readout after an excitation", "Give the imaging sequence.")
    starts_s, dwell_s, samples = events[:, 0], events[0, 1], int(events[0, 2])
    check_shape(path, readouts=len(events), coils=1, samples=samples)
    if (events[:, 1:] != events[0, 1:]).any():
        raise InputError(
            path, "has readouts of different dwell time or length", "Export its trajectory as .npy."
        )

    excited_s = np.asarray(excitations_s)[np.searchsorted(excitations_s, starts_s) - 1]
    echo_times_ms, echo = np.unique(np.round(1e3 * (starts_s - excited_s), 5), return_inverse=True)
    k = _trajectory(sequence, starts_s, excited_s, dwell_s * np.arange(samples))
    intervals_s = np.diff(excitations_s)
    parameters = Parameters(
        echo_times_ms=tuple(echo_times_ms.tolist()),
        dwell_time_ms=round(1e3 * float(dwell_s), 9),
        fov_mm=_fov_mm(sequence),
        repetition_time_ms=round(1e3 * float(np.median(intervals_s)), 5)
        if len(intervals_s)
        else None,
        flip_angle_deg=_flip_angle_deg(sequence),
        trajectory_units="1/m",
    )
    return TrajectoryFile(
        path,
        len(events),
        samples,
        load=lambda chosen: k[:, chosen].copy(),
        glimpse=k[:, glimpsed(samples)],
        parameters=parameters,
        echo_of_readout=echo,
        n_noise=n_noise,
    )


def _adc_events(sequence: Any) -> np.ndarray:
    """Return the time of the first sample, the dwell time and the length of each ADC event."""
    events, now_s = [], 0.0
    for number, duration_s in sequence.block_durations.items():
        if sequence.block_events[number][5]:
            adc = sequence.get_block(number).adc
            # Pulseq samples in the middle of each dwell period.
            events.append((now_s + adc.delay + adc.dwell / 2, adc.dwell, adc.num_samples))
        now_s += duration_s
    return np.array(events, float).reshape(-1, 3)


def _flip_angle_deg(sequence: Any) -> float | None:
    """Return the angle on resonance of the pulses that precede readouts, if they share one."""
    last, pulses = None, {}
    for number, events in sequence.block_events.items():
        last = number if events[1] else last
        if events[5] and last is not None:
            pulses[sequence.block_events[last][1]] = last
    angles_deg = []
    for number in list(pulses.values())[:: len(pulses) // 16 + 1]:  # spoiling makes each distinct
        pulse = sequence.get_block(number).rf
        # Samples on the raster stand for one period each; others are the corners of a polygon.
        steps_s = np.diff(pulse.t)
        is_raster = len(steps_s) and np.allclose(steps_s, 2 * pulse.t[0], rtol=1e-3, atol=0)
        turns = pulse.signal.sum() * steps_s[0] if is_raster else trapezoid(pulse.signal, pulse.t)
        angles_deg.append(360 * abs(turns))
    return round(float(angles_deg[0]), 1) if np.ptp(angles_deg) < 0.5 else None


def _fov_mm(sequence: Any) -> Triple | None:
    metres = np.ravel(sequence.definitions.get("FOV", []))
    if metres.dtype.kind not in "fi" or len(metres) not in (1, 3):
        return None
    x, y, z = np.broadcast_to(np.round(1e3 * metres, 6), 3).tolist()
    return x, y, z


def _trajectory(
    sequence: Any, starts_s: np.ndarray, excited_s: np.ndarray, offsets_s: np.ndarray
) -> np.ndarray:
    """Return k in 1/m: the area of the gradients since the last excitation.

    ``Sequence.calculate_kspace`` gives the same, but takes gigabytes for the whole scan at once.
    """
    k = np.zeros((len(starts_s), len(offsets_s), 3), "f4")
    step = max(1, _POINTS_AT_ONCE // len(offsets_s))
    for start in range(0, len(k), step):
        rows = slice(start, start + step)
        times_s = np.c_[excited_s[rows], starts_s[rows, None] + offsets_s]
        gradients = sequence.get_gradients(time_range=[times_s.min(), times_s.max()])
        for axis, gradient in enumerate(gradients):
            if gradient is not None:
                area = gradient.antiderivative()(times_s.clip(gradient.x[0], gradient.x[-1]))
                k[rows, :, axis] = area[:, 1:] - area[:, :1]
    return k
