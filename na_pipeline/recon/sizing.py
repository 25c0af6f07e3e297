"""The reconstruction grid, and the memory that a scan will need."""

import math

import numpy as np

from na_pipeline.settings import MAX_MATRIX, MIN_MATRIX

FINEST_VOXEL_MM = 1.25  # a T1w has little finer structure to lend


def acquired_matrix(trajectory: np.ndarray, fov_mm: tuple[float, ...]) -> int:
    """Return the matrix along the longest side that the trajectory's largest k stands for."""
    ends = trajectory[:, :: max(trajectory.shape[1] // 16, 1)], trajectory[:, -1:]
    radius = max(np.linalg.norm(k / np.array(fov_mm), axis=-1).max() for k in ends)
    return 2 * round(float(radius) * max(fov_mm))


def grid_shape(
    acquired_matrix: int, fov_mm: tuple[float, ...], matrix: int | None
) -> tuple[int, ...]:
    """Return the grid, with voxels as near to cubes as the field of view allows."""
    if matrix is None:
        finest = 2 * int(max(fov_mm) / FINEST_VOXEL_MM / 2)
        matrix = max(min(2 * acquired_matrix, finest), acquired_matrix)
        matrix = min(max(matrix, MIN_MATRIX), MAX_MATRIX)
    return tuple(max(round(matrix * side / max(fov_mm)), 2) for side in fov_mm)


def image_grid_shape(
    size: tuple[int, ...], acquired_matrix: int, fov_mm: tuple[float, ...], matrix: int | None
) -> tuple[int, ...]:
    """Return the grid for images of ``size``: their own or a multiple, where that will do."""
    wanted = grid_shape(acquired_matrix, fov_mm, matrix)
    ratios = np.divide(wanted, size)
    if matrix is not None or ratios.min() < 0.7:
        return wanted
    return tuple(int(n * max(round(ratio), 1)) for n, ratio in zip(size, ratios, strict=True))


def expected_memory_gb(
    *, data_bytes: int, shape: tuple[int, ...], n_coils: int, n_echoes: int
) -> float:
    """Return about the peak memory of the most demanding step, its libraries included."""
    reading = 2.5 * data_bytes
    per_voxel = 400 + 40 * n_echoes + 40 * n_coils * n_echoes
    return round(0.45 + max(reading, per_voxel * math.prod(shape)) / 1e9, 2)
