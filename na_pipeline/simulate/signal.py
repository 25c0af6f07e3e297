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
from na_pipeline.simulate.phantom import Phantom
from na_pipeline.simulate.protocol import Protocol
from na_pipeline.simulate.scene import Scene, draw_scene
from na_pipeline.simulate.tissues import RELAXATIONS
from na_pipeline.simulate.trajectories import make_trajectory

TOLERANCE = 1e-4
NOISE_SAMPLES = 4096
NEIGHBOUR_NOISE_CORRELATION = 0.3
_PHASE_STEP_RAD = 0.4  # between tabulated frequencies at the last sample, to meet TOLERANCE


@dataclass(frozen=True, eq=False)
class _Spins:
    """The voxels of a grid that hold sodium; ``amounts`` is (relaxations, voxels)."""

    inside: np.ndarray
    affine: np.ndarray
    points_mm: np.ndarray
    amounts: np.ndarray


def simulate_acquisition(
    phantom: Phantom, protocol: Protocol, *, seed: int = 0, threads: int | None = None
) -> Acquisition:
    """Return a noisy scan. ``draw_scene`` with the same seed gives its truth."""
    scene = draw_scene(phantom, protocol, seed)
    return add_noise(noise_free(phantom, protocol, scene, threads=threads), protocol, seed)


def noise_free(
    phantom: Phantom, protocol: Protocol, scene: Scene, *, threads: int | None = None
) -> Acquisition:
    """Return the scan without noise and dropouts."""
    k = make_trajectory(protocol)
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
        signals = _signals(spins, protocol, scene, pose, k, echoes, threads)
        for coil, signal in enumerate(signals):
            for echo, average in members:
                data[echo][average, coil] = signal[echoes.index(echo)]

    return Acquisition(
        tuple(
            Echo(samples, k, time_ms, protocol.dwell_time_ms, source="simulation")
            for samples, time_ms in zip(data, protocol.echo_times_ms, strict=True)
        ),
        (protocol.fov_mm,) * 3,
        scene.geometry,
        protocol.repetition_time_ms,
        protocol.flip_angle_deg,
    )


def add_noise(acquisition: Acquisition, protocol: Protocol, seed: int) -> Acquisition:
    """Return a copy with dropouts, white Gaussian noise and noise scans."""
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
        for average in data:
            average[:, dropout_rng.permutation(protocol.readouts)[: protocol.dropouts]] = 0
            average += noise(average[0].size).reshape(average.shape)
        echoes.append(replace(echo, data=data, noise=noise(NOISE_SAMPLES) if sd else None))
    return replace(acquisition, echoes=tuple(echoes))


def excitation(protocol: Protocol, transmit: np.ndarray, t1_ms: float) -> np.ndarray:
    """Return the spoiled steady-state signal over that of a relaxed spin at the nominal angle."""
    nominal = float(np.radians(protocol.flip_angle_deg))
    left = float(np.exp(-protocol.repetition_time_ms / t1_ms)) if protocol.saturation else 0.0
    flip = nominal * transmit
    return np.sin(flip) / float(np.sin(nominal)) * (1 - left) / (1 - left * np.cos(flip))


def _spins(phantom: Phantom, protocol: Protocol, scene: Scene) -> _Spins:
    concentrations, affine = phantom.compartments(protocol.phantom_mm)
    inside = concentrations.sum(axis=0) > 0
    points = apply_affine(affine, np.argwhere(inside)).astype(np.float32)
    # A long neck would fold into the image, where a real head coil does not excite it.
    offsets = apply_affine(scene.t1w_to_scanner, points) - scene.geometry.centre_mm
    in_view = np.abs(offsets @ scene.geometry.axes).max(axis=1) < protocol.fov_mm / 2
    inside[inside] = in_view
    voxel_ml = abs(float(np.linalg.det(affine))) / 1e3
    amounts = np.stack([image[inside] for image in concentrations]) * voxel_ml
    return _Spins(inside, affine, points[in_view], amounts)


def _signals(
    spins: _Spins,
    protocol: Protocol,
    scene: Scene,
    pose: np.ndarray,
    k: np.ndarray,
    echoes: Sequence[int],
    threads: int | None,
) -> Iterator[np.ndarray]:
    """Yield (echoes, readouts, samples) for each coil, with the head in one pose."""
    in_scanner = apply_affine(pose, spins.points_mm).astype(np.float32)
    transmit = scene.transmit(in_scanner)
    excited = spins.amounts * [excitation(protocol, transmit, r.t1_ms) for r in RELAXATIONS]
    times_ms = np.add.outer(
        np.take(protocol.echo_times_ms, echoes),
        np.arange(protocol.samples) * protocol.dwell_time_ms,
    )
    terms = _separate(excited, scene.off_resonance_hz(spins.points_mm), times_ms)
    transform = _fourier_sum(spins, scene, pose, k, protocol.fov_mm, threads)
    for sensitivity in scene.sensitivities(in_scanner):
        signal = np.zeros((len(echoes), *k.shape[:2]), np.complex64)
        for weights, course in terms:
            signal += transform(weights * sensitivity) * course[:, None]
        yield signal


def _separate(
    amounts: np.ndarray, frequencies_hz: np.ndarray, times_ms: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Write every voxel's time course as a sum of (voxel weights) x (shared time course)."""
    decays = np.stack([relaxation.decay(times_ms) for relaxation in RELAXATIONS])
    used = amounts.any(axis=1)
    amounts, decays = amounts[used], decays[used]
    if not frequencies_hz.any():
        return list(zip(amounts, decays.astype(np.float32), strict=True))

    rad_per_hz = 2 * np.pi * times_ms.ravel() / 1e3
    count = 4 + int(np.ptp(frequencies_hz) * rad_per_hz.max() / _PHASE_STEP_RAD)
    table_hz = np.linspace(frequencies_hz.min(), frequencies_hz.max(), count)
    courses = decays.reshape(len(decays), 1, -1) * np.exp(-1j * np.outer(table_hz, rad_per_hz))
    left, values, right = np.linalg.svd(courses.reshape(-1, times_ms.size), full_matrices=False)
    terms = []
    for term in np.flatnonzero(values > TOLERANCE * values[0]):
        weights = np.zeros(amounts.shape[1], np.complex64)
        for amount, row in zip(amounts, left[:, term].reshape(len(decays), -1), strict=True):
            present = np.flatnonzero(amount)
            weights[present] += amount[present] * CubicSpline(table_hz, row)(
                frequencies_hz[present]
            )
        course = (values[term] * right[term]).reshape(times_ms.shape).astype(np.complex64)
        terms.append((weights, course))
    return terms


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
