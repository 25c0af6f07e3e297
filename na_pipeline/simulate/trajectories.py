"""Centre-out trajectories that sample k-space with uniform density beyond a radial start.

Twisted projection imaging is from Boada et al., Magn Reson Med 37:706 (1997), and density-adapted
radial imaging from Nagel et al., Magn Reson Med 62:1565 (2009).
"""

import numpy as np

from na_pipeline.simulate.protocol import Protocol

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def make_trajectory(protocol: Protocol, at: np.ndarray | None = None) -> np.ndarray:
    """Return float32 (readouts, samples, 3) in cycles per field of view.

    Parameters
    ----------
    protocol
        The sequence.
    at
        Times since the gradients began, in samples; by default those of the samples.
    """
    at = np.arange(protocol.samples) if at is None else np.maximum(at, 0)
    relative = _relative_radius(at / (protocol.samples - 1), protocol.radial_fraction)
    radius = relative * protocol.radial_fraction * protocol.matrix / 2
    if protocol.trajectory == "tpi":
        height, azimuth = _cones(protocol.readouts, protocol.radial_fraction)
        twist = _twist(relative)
    else:
        height, azimuth = _spiral_on_sphere(protocol.readouts)
        twist = np.zeros_like(relative)

    k = np.empty((protocol.readouts, len(at), 3), np.float32)
    for readout, z, start in zip(k, height, azimuth, strict=True):
        ring = np.sqrt(1 - z**2)
        angle = start + twist / ring
        readout.T[:] = radius * ring * np.cos(angle), radius * ring * np.sin(angle), radius * z
    return k


def played_trajectory(protocol: Protocol, axes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the trajectory when each of the scanner's three gradient coils has its own delay.

    Parameters
    ----------
    protocol, at
        As for `make_trajectory`.
    axes
        The read, phase and slice directions in the scanner, as columns.
    """
    delays = np.array(protocol.gradient_delay_us) / 1e3 / protocol.dwell_time_ms
    if not np.ptp(delays):
        return make_trajectory(protocol, at - delays[0])
    along_coils = [
        make_trajectory(protocol, at - delay) @ coil
        for delay, coil in zip(delays, axes, strict=True)
    ]
    return (np.stack(along_coils, axis=-1) @ axes).astype(np.float32)


def _relative_radius(elapsed: np.ndarray, fraction: float) -> np.ndarray:
    """Return |k| over its value where the radial start ends, from 0 to ``1 / fraction``.

    Beyond 1 the radial speed falls as 1 / k**2, so the enclosed volume grows at a constant rate.
    """
    path = elapsed * (fraction**-3 + 2) / 3
    return np.where(path < 1, path, np.cbrt(3 * path - 2))


def _twist(relative_radius: np.ndarray) -> np.ndarray:
    """Return the azimuth that keeps the gradient amplitude constant, in the equatorial plane."""
    pitch = np.arccos(np.maximum(relative_radius, 1) ** -2)  # between the path and the radius
    return (np.tan(pitch) - pitch) / 2


def _cones(readouts: int, fraction: float) -> tuple[np.ndarray, np.ndarray]:
    """Share readouts among cones, with equal gaps between cones and between a cone's readouts."""
    n_cones = max(1, round(np.sqrt(np.pi * readouts / (4 * fraction))))
    # Points of equal area on the sphere, each moved to the nearest cone.
    polar = np.arccos(_spiral_on_sphere(readouts)[0])
    cone = (polar / np.pi * n_cones).astype(int)
    place = np.arange(readouts) - np.searchsorted(cone, cone)
    azimuth = 2 * np.pi * place / np.bincount(cone)[cone] + _GOLDEN_ANGLE * cone
    return np.cos((cone + 0.5) * np.pi / n_cones), azimuth


def _spiral_on_sphere(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return heights and azimuths on one spiral whose turns are as far apart as its points."""
    height = np.linspace(1, -1, 2 * points + 1)[1::2]
    return height, np.sqrt(np.pi * points) * np.arcsin(height)
