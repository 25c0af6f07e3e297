"""Putting averages together into the samples of each echo, undoing motion where there was any."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from na_pipeline.errors import InputError
from na_pipeline.recon.fields import quick_images, within
from na_pipeline.recon.operators.backend import Backend
from na_pipeline.recon.operators.density import sample_volumes
from na_pipeline.recon.preprocess.combining import Readouts
from na_pipeline.recon.preprocess.motion import (
    MOTION_K,
    SIGNIFICANCE,
    SMALLEST_MM,
    Pose,
    estimate_pose,
)
from na_pipeline.recon.problem import Samples

# An average with fewer of its readouts gives no image to register.
FULL_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Stay:
    """Averages during which the head lay in one pose; None is the pose of the first echo."""

    averages: tuple[int, ...]
    pose: Pose | None = None


def assemble(
    echo: Readouts, stays: Sequence[Stay], fov_mm: tuple[float, ...], uniform: np.ndarray
) -> Samples:
    """Return an echo's samples, with a set of readouts for each stay, ``uniform`` as its maps."""
    parts = []
    for stay in stays:
        data, weights = echo.mean(stay.averages)
        k = echo.trajectory
        if stay.pose is not None:
            data, k = stay.pose.undo(data, k, fov_mm)
        parts.append((data, k, weights))
    data, k, weights = parts[0]
    if len(parts) > 1:
        data, k, weights = (
            np.concatenate([part[i] for part in parts], axis) for i, axis in enumerate((1, 0, 0))
        )
    return Samples(data, k, echo.times_ms, weights, weights, uniform, echo.echo_time_ms)


def fit_to_grid(echoes: Sequence[Samples], backend: Backend) -> list[Samples]:
    """Leave out what the grid is too coarse to hold, and work out each echo's density."""
    limits = np.array(echoes[0].maps.shape[1:]) / 2 + 0.5
    fitted: list[Samples] = []
    for original in echoes:
        echo, keep = original, (np.abs(original.trajectory) <= limits).all(axis=-1)
        if not keep[:, 0].any():
            raise InputError("the trajectory", "starts far from k = 0", "Check its units.")
        if not keep.all():
            echo = within(echo, keep)
        twins = [
            f for f, e in zip(fitted, echoes, strict=False) if e.trajectory is original.trajectory
        ]
        if twins:
            echo = replace(echo, trajectory=twins[0].trajectory)
        if twins and np.array_equal(twins[0].weights > 0, echo.weights > 0):
            density = twins[0].density
        else:
            density = sample_volumes(echo.trajectory, echo.weights, backend)
        fitted.append(replace(echo, density=density))
    return fitted


def find_stays(
    echoes: Sequence[Readouts],
    fov_mm: tuple[float, ...],
    uniform: np.ndarray,
    scale: float,
    backend: Backend,
) -> tuple[list[list[Stay]], float, int]:
    """Return each echo's stays, the largest displacement in mm, and how many fits failed.

    Averages are registered to the first of their echo, then each echo as a whole to the first.
    ``scale`` brings the weights to those of an operator of norm 1.
    """
    largest, failed = 0.0, 0

    def image(echo: Readouts, stays: Sequence[Stay]) -> np.ndarray:
        samples = assemble(echo, stays, fov_mm, uniform)
        # The same blur for a single average as for all of them.
        gain = scale * float(echoes[0].gains[0] / np.median(samples.weights[:, 0]).clip(1e-30))
        samples = replace(samples, weights=samples.weights * gain, data=samples.data * gain)
        return np.linalg.norm(quick_images(samples, backend, k_max=MOTION_K), axis=0)

    def moved(reference: np.ndarray, other: np.ndarray) -> Pose | None:
        nonlocal largest, failed
        pose, error_mm = estimate_pose(reference, other, fov_mm)
        failed += not np.isfinite(error_mm)
        distance = pose.distance_mm(Pose.still())
        if not distance > SIGNIFICANCE * error_mm:
            return None
        largest = max(largest, distance)
        return pose if distance > SMALLEST_MM else None

    found = []
    for echo in echoes:
        full = np.flatnonzero(echo.valid.mean(axis=1) >= FULL_SHARE).tolist()
        poses = {}
        if len(full) > 1:
            reference = image(echo, [Stay((full[0],))])
            poses = {a: moved(reference, image(echo, [Stay((a,))])) for a in full[1:]}
        found.append(_group(poses, len(echo.valid)))
    if len(echoes) > 1:
        reference = image(echoes[0], found[0])
        for number, echo in enumerate(echoes[1:], 1):
            if pose := moved(reference, image(echo, found[number])):
                found[number] = [
                    Stay(stay.averages, stay.pose.after(pose) if stay.pose else pose)
                    for stay in found[number]
                ]
    return found, largest, failed


def _group(poses: dict[int, Pose | None], n_averages: int) -> list[Stay]:
    """Gather averages of nearly one pose. One without an estimate joins the average before it."""
    stays: list[Stay] = []
    pose = None
    for average in range(n_averages):
        pose = poses.get(average, pose)
        for number, stay in enumerate(stays):
            if (pose or Pose.still()).distance_mm(stay.pose or Pose.still()) < SMALLEST_MM:
                stays[number] = Stay((*stay.averages, average), stay.pose)
                break
        else:
            stays.append(Stay((average,), pose))
    return stays
