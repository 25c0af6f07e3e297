"""Trajectory units: converting to cycles per field of view, and inferring them where safe."""

import math
from pathlib import Path

import numpy as np

from na_pipeline.errors import InputError
from na_pipeline.io.scans.contents import Triple
from na_pipeline.io.scans.limits import LIMITS

_MM_PER_CYCLE = {"1/cm": 10.0, "1/m": 1000.0, "rad/m": 2000 * math.pi}
UNITS = ("cycles/FOV", "normalized", *_MM_PER_CYCLE)
MIN_MATRIX = 6
USUAL_VOXEL_MM = (1.0, 15.0)
_SET_UNITS = (
    f"Set TrajectoryUnits in the sidecar (for na-tools: --trajectory-units): {', '.join(UNITS)}."
)


def to_cycles_per_fov(
    path: Path,
    reach: np.ndarray,
    *,
    fov_mm: Triple,
    matrix: Triple | None,
    stated: str | None,
    customary: str | None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the factor for each axis, and warnings.

    Parameters
    ----------
    reach
        The largest magnitude of the trajectory along each axis, in its own units.
    matrix
        The acquired matrix, where a header or the sidecar gives it.
    stated, customary
        The units that the sidecar gives, and those that the file's format implies.
    """
    scales = {name: np.divide(fov_mm, mm) for name, mm in _MM_PER_CYCLE.items()}
    scales["cycles/FOV"] = np.ones(3)
    if matrix:
        scales["normalized"] = np.array(matrix)
    sizes = {name: 2 * float((reach * scale).max()) for name, scale in scales.items()}
    units = stated or _infer(path, float(reach.max()), sizes, max(fov_mm), matrix, customary)
    if units not in scales:
        raise InputError(
            path,
            "has a trajectory normalized to 0.5, and the acquired matrix is not known",
            "Set MatrixSize in the sidecar (for na-tools: --acquired-matrix).",
        )

    size = sizes[units]
    meaning = f"in {units}, spans a matrix of {size:.4g} with voxels of {max(fov_mm) / size:.3g} mm"
    if units == "normalized" and reach.max() > 0.6:
        raise InputError(
            path,
            f"has a trajectory up to {reach.max():.3g}, and 'normalized' ends at 0.5",
            _SET_UNITS,
        )
    if not MIN_MATRIX <= size <= 1.05 * LIMITS["voxels along an axis"]:
        raise InputError(
            path,
            f"has a trajectory that, read {meaning}; "
            f"the limits are {MIN_MATRIX} and {LIMITS['voxels along an axis']} voxels",
            _SET_UNITS,
        )
    doubt = None
    if matrix and not 0.75 < size / max(matrix) < 1.25:
        doubt = f"The stated matrix is {max(matrix):g}"
    elif not matrix and not _is_usual(size, max(fov_mm)):
        doubt = "That is unusual for sodium"
    elif not matrix and units not in (stated, customary):
        doubt = "Those units were inferred"
    warning = f"The trajectory of {path.name}, read {meaning}. {doubt}: check TrajectoryUnits."
    return scales[units], (warning,) if doubt else ()


def _is_usual(size: float, fov_mm: float) -> bool:
    return size * USUAL_VOXEL_MM[0] <= fov_mm <= size * USUAL_VOXEL_MM[1]


def _infer(
    path: Path,
    reach: float,
    sizes: dict[str, float],
    fov_mm: float,
    matrix: Triple | None,
    customary: str | None,
) -> str:
    """Return the one sensible reading, given the matrix that each unit would imply."""
    if matrix:
        ratios = {name: size / max(matrix) for name, size in sizes.items()}
        exact = [name for name, ratio in ratios.items() if abs(ratio - 1) < 0.03]
        fitting = exact or [name for name, ratio in ratios.items() if 0.8 < ratio < 1.1]
    elif customary != "1/m" and any(abs(reach / end - 1) < 0.02 for end in (0.5, 1, math.pi)):
        fitting = []  # scaled to a fixed range, so the resolution is lost
    else:
        fitting = [name for name, size in sizes.items() if _is_usual(size, fov_mm)]
    if customary in fitting:
        return str(customary)
    if fitting and all(math.isclose(sizes[n], sizes[fitting[0]], rel_tol=5e-3) for n in fitting):
        return fitting[0]
    readings = " or ".join(f"{name} ({fov_mm / sizes[name]:.3g} mm voxels)" for name in fitting)
    known = f"a matrix of {max(matrix):g}" if matrix else "a sodium scan"
    reason = f"which could be {readings}" if fitting else f"which fits {known} in no one unit"
    raise InputError(path, f"has a trajectory that reaches {reach:.4g}, {reason}", _SET_UNITS)
