"""The k-space of a phantom.

The sum runs over the phantom's own voxels, by FINUFFT. The head's pose enters as a rotation of k
and a phase ramp, so no image is resampled, and nothing is shared with the reconstruction's grid or
operator. The unit of the signal is the micromole: mmol/L times mL.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import finufft
import numpy as np
from nibabel.affines import apply_affine
from scipy.interpolate import CubicSpline

from na_pipeline.acquisition import Acquisition, Echo
from na_pipeline.anatomy.resampling import resample
from na_pipeline.simulate.phantom import NECK_LENGTH_MM, Phantom, merged, with_neck
from na_pipeline.simulate.protocol import Protocol
from na_pipeline.simulate.scene import Scene, draw_scene
from na_pipeline.simulate.tissues import UNIFORM, Relaxation, Tissue
from na_pipeline.simulate.trajectories import make_trajectory, played_trajectory

TOLERANCE = 1e-4
NOISE_SAMPLES = 4096
NEIGHBOUR_NOISE_CORRELATION = 0.3
_PHASE_STEP_RAD = 0.4  # between tabulated frequencies at the last sample, to meet TOLERANCE
_ROUNDING_RAD = 1e-3  # to which the phase of a spin at the last sample is rounded
_KNOT_CYCLES = 0.25  # per field of view: how far k may move between samples that are computed
_DENSE_SAMPLES = 24
_NECK_IN_COIL_MM = 50.0  # beyond it, the coil sees less and less


@dataclass(frozen=True, eq=False)
class _Pool:
    """The sodium that relaxes in one way: which of the spins hold some, and how much."""

    relaxation: Relaxation
    spins: np.ndarray
    amounts: np.ndarray


@dataclass(frozen=True, eq=False)
class _Spins:
    """The voxels of a grid that hold sodium."""

    inside: np.ndarray
    affine: np.ndarray
    points_mm: np.ndarray
    frequencies_hz: np.ndarray
    pools: tuple[_Pool, ...]


def simulate_acquisition(
    phantom: Phantom, protocol: Protocol, *, seed: int = 0, threads: int | None = None
) -> Acquisition:
    """Return a noisy scan. ``draw_scene`` with the same seed gives its truth."""
    scene = draw_scene(phantom, protocol, seed)
    return add_noise(noise_free(phantom, protocol, scene, threads=threads), protocol, seed)


def noise_free(
    phantom: Phantom, protocol: Protocol, scene: Scene, *, threads: int | None = None
) -> Acquisition:
    """Return the scan without what the receiver does to it in `add_noise`."""
    k = make_trajectory(protocol)
    knots = _knots(k)
    played = played_trajectory(protocol, scene.geometry.axes, knots)
    spins = _spins(phantom, protocol, scene)
    data = [
        np.empty((len(poses), protocol.coils, *k.shape[:2]), np.complex64) for poses in scene.poses
    ]
    # Whatever was acquired in one pose shares its transforms.
    groups: dict[bytes, list[tuple[int, int]]] = {}
    for echo, poses in enumerate(scene.poses):
        for average, pose in enumerate(poses):
            groups.setdefault(pose.tobytes(), []).append((echo, average))
    for members in groups.values():
        echoes = sorted({echo for echo, _ in members})
        pose = scene.poses[members[0][0]][members[0][1]]
        signals = _signals(spins, protocol, scene, pose, played, knots, echoes, threads)
        for coil, signal in enumerate(signals):
            if len(knots) < protocol.samples:
                signal = CubicSpline(knots, signal, axis=-1)(np.arange(protocol.samples))
            for echo, average in members:
                data[echo][average, coil] = signal[echoes.index(echo)]

    return Acquisition(
        tuple(
            Echo(samples, k, time_ms, protocol.dwell_time_ms, source="simulation")
            for samples, time_ms in zip(data, protocol.echo_times_ms, strict=True)
        ),
        (protocol.fov_mm,) * 3,
        scene.geometry,
        protocol.stated_repetition_time_ms,
        protocol.flip_angle_deg,
        field_strength_t=protocol.field_strength_t,
    )


def add_noise(acquisition: Acquisition, protocol: Protocol, seed: int) -> Acquisition:
    """Return a copy with dropouts, the filter's transient, white Gaussian noise and noise scans."""
    noise_rng, dropout_rng = np.random.default_rng((seed, 1)).spawn(2)
    sd = protocol.noise * np.linalg.norm(acquisition.echoes[0].data[0, :, 0, 0])
    coil = np.arange(protocol.coils)
    correlation = NEIGHBOUR_NOISE_CORRELATION ** np.abs(coil[:, None] - coil)
    mixing = (sd * np.linalg.cholesky(correlation)).astype(np.float32)

    def noise(samples: int) -> np.ndarray:
        white = noise_rng.standard_normal((protocol.coils, 2 * samples), np.float32)
        return (mixing @ white).view(np.complex64)

    echoes = []
    for echo in acquisition.echoes:
        data = echo.data.copy()
        data[..., : protocol.adc_filter_samples] *= filter_transient(protocol.adc_filter_samples)
        for average in data:
            average[:, dropout_rng.permutation(protocol.readouts)[: protocol.dropouts]] = 0
            average += noise(average[0].size).reshape(average.shape)
        echoes.append(replace(echo, data=data, noise=noise(NOISE_SAMPLES) if sd else None))
    return replace(acquisition, echoes=tuple(echoes))


def filter_transient(samples: int) -> np.ndarray:
    """Return the gain of the first samples, for which the decimation filter is not yet full.

    That is the step response of a Hann-windowed sinc which reaches this many samples to each side.
    """
    oversampling = 32
    time = (np.arange(-samples * oversampling, samples * oversampling) + 0.5) / oversampling
    taps = np.sinc(time) * np.hanning(len(time))
    return np.cumsum(taps)[samples * oversampling - 1 : -1 : oversampling] / taps.sum()


def excitation(protocol: Protocol, transmit: np.ndarray, t1_ms: float) -> np.ndarray:
    """Return the spoiled steady-state signal over that of a relaxed spin at the nominal angle."""
    nominal = float(np.radians(protocol.flip_angle_deg))
    left = float(np.exp(-protocol.repetition_time_ms / t1_ms)) if protocol.saturation else 0.0
    flip = nominal * transmit
    return np.sin(flip) / float(np.sin(nominal)) * (1 - left) / (1 - left * np.cos(flip))


def _knots(k: np.ndarray) -> np.ndarray:
    """Return the samples to compute. Readouts are oversampled, so a spline gives the others."""
    samples = k.shape[1]
    stride = max(int(_KNOT_CYCLES / np.linalg.norm(k[0, 1])), 1)
    # Late gradients put a kink among the first samples.
    return np.unique(np.r_[: min(_DENSE_SAMPLES, samples), :samples:stride, samples - 1])


def _spins(phantom: Phantom, protocol: Protocol, scene: Scene) -> _Spins:
    tissues = (with_neck(phantom) if protocol.neck else phantom).tissues
    total = merged(tissues, phantom.lookup(*Tissue), protocol.phantom_mm)
    inside = total.data > 0
    points = apply_affine(total.affine, np.argwhere(inside)).astype(np.float32)
    if protocol.neck:
        below_mm = phantom.points_mm(*Tissue)[:, 2].min() - points[:, 2]
        seen = np.interp(below_mm, (_NECK_IN_COIL_MM, NECK_LENGTH_MM), (1, 0))
    else:
        offsets = apply_affine(scene.t1w_to_scanner, points) - scene.geometry.centre_mm
        seen = np.abs(offsets @ scene.geometry.axes).max(axis=1) < protocol.fov_mm / 2
    inside[inside] = seen > 0
    points, seen_ml = points[seen > 0], (seen[seen > 0] * total.voxel_ml).astype(np.float32)
    texture = resample(scene.texture, inside.shape, total.affine)[inside] if scene.texture else 1

    pools, present = [], np.bincount(tissues.data.ravel(), minlength=len(Tissue))
    for relaxation in dict.fromkeys(own for t, own in scene.relaxation.items() if present[t]):
        members = [tissue for tissue, own in scene.relaxation.items() if own == relaxation]
        amounts = merged(tissues, phantom.lookup(*members), protocol.phantom_mm).data[inside]
        amounts *= seen_ml * (1 if members[0] in UNIFORM else texture)
        pools.append(_Pool(relaxation, np.flatnonzero(amounts), amounts[amounts != 0]))
    return _Spins(inside, total.affine, points, scene.off_resonance_hz(points), tuple(pools))


def _signals(
    spins: _Spins,
    protocol: Protocol,
    scene: Scene,
    pose: np.ndarray,
    k: np.ndarray,
    knots: np.ndarray,
    echoes: Sequence[int],
    threads: int | None,
) -> Iterator[np.ndarray]:
    """Yield (echoes, readouts, knots) for each coil, with the head in one pose."""
    in_scanner = apply_affine(pose, spins.points_mm).astype(np.float32)
    transmit = scene.transmit(in_scanner)
    excited = [
        pool.amounts * excitation(protocol, transmit[pool.spins], pool.relaxation.t1_ms)
        for pool in spins.pools
    ]
    times_ms = np.add.outer(np.take(protocol.echo_times_ms, echoes), knots * protocol.dwell_time_ms)
    transform = _fourier_sum(spins, scene, pose, k, protocol.fov_mm, threads)
    for sensitivity in scene.sensitivities(in_scanner):
        signal = np.zeros((len(echoes), *k.shape[:2]), np.complex64)
        for shares, course in _separate(spins, times_ms):
            weights = np.zeros(len(in_scanner), np.complex64)
            for pool, amounts, share in zip(spins.pools, excited, shares, strict=True):
                weights[pool.spins] += amounts * share
            signal += transform(weights * sensitivity) * course[:, None]
        yield signal


def _separate(spins: _Spins, times_ms: np.ndarray) -> Iterator[tuple[Sequence, np.ndarray]]:
    """Write every spin's time course as a sum of (each pool's shares) x (shared time course)."""
    decays = np.stack([pool.relaxation.decay(times_ms) for pool in spins.pools])
    lowest_hz, range_hz = float(spins.frequencies_hz.min()), float(np.ptp(spins.frequencies_hz))
    rad_per_hz = 2 * np.pi * times_ms / 1e3
    if not range_hz:
        courses = (decays * np.exp(-1j * lowest_hz * rad_per_hz)).astype(np.complex64)
        yield from zip(np.eye(len(decays), dtype=np.float32), courses, strict=True)
        return

    range_rad = range_hz * rad_per_hz.max()
    table = np.linspace(0, 1, 4 + int(range_rad / _PHASE_STEP_RAD))
    turning = np.exp(-1j * np.outer(lowest_hz + range_hz * table, rad_per_hz))
    courses = (decays.reshape(len(decays), 1, -1) * turning).reshape(-1, times_ms.size)
    # Their rank is low, so a few random mixtures span them (Halko et al. 2011).
    mixing = np.random.default_rng(0).normal(size=(30 + int(range_rad / 3), len(courses)))
    _, values, right = np.linalg.svd(mixing @ courses, full_matrices=False)

    steps = 1 + int(range_rad / _ROUNDING_RAD)
    rounded = np.rint((spins.frequencies_hz - lowest_hz) * (steps / range_hz)).astype(np.int32)
    places = [rounded[pool.spins] for pool in spins.pools]
    for course in right[values > TOLERANCE * values[0]]:
        spline = CubicSpline(table, (courses @ course.conj()).reshape(len(decays), -1), axis=1)
        fine = spline(np.linspace(0, 1, steps + 1)).astype(np.complex64)
        shares = [row[place] for row, place in zip(fine, places, strict=True)]
        yield shares, course.reshape(times_ms.shape).astype(np.complex64)


def _fourier_sum(
    spins: _Spins, scene: Scene, pose: np.ndarray, k: np.ndarray, fov_mm: float, threads: int | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that takes a weight for each spin to (readouts, samples)."""
    to_scanner = pose @ spins.affine
    shape = spins.inside.shape
    rad_per_mm = 2 * np.pi / fov_mm * scene.geometry.axes  # in RAS, for a cycle along each axis
    rad_per_voxel = (to_scanner[:3, :3].T @ rad_per_mm).astype(np.float32) @ k.reshape(-1, 3).T
    origin_mm = apply_affine(to_scanner, np.array(shape) // 2) - scene.geometry.centre_mm
    ramp = np.exp(-1j * (k @ (origin_mm @ rad_per_mm).astype(np.float32)))

    plan = finufft.Plan(
        2, shape, eps=TOLERANCE, isign=-1, dtype="complex64", upsampfac=1.25, nthreads=threads or 0
    )
    plan.setpts(*rad_per_voxel)
    image = np.zeros(shape, np.complex64)

    def transform(weights: np.ndarray) -> np.ndarray:
        image[spins.inside] = weights
        return plan.execute(image).reshape(ramp.shape) * ramp

    return transform
