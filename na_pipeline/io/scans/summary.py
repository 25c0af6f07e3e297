"""A description of a scan from its headers, for listings and memory estimates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from na_pipeline.acquisition import ImageSeries
from na_pipeline.errors import InputError
from na_pipeline.io.scans.contents import RawFile, Triple
from na_pipeline.io.scans.echoes import EchoPlan
from na_pipeline.io.scans.image_series import are_images, read_images
from na_pipeline.io.scans.plan import plan_scan
from na_pipeline.io.scans.sidecar import SODIUM


@dataclass(frozen=True)
class Summary:
    """The size and parameters of a scan. Each count is the largest over its echoes.

    Attributes
    ----------
    echo_times_ms
        As stated, in rising order.
    matrix
        The acquired matrix along the longest axis, where headers or a trajectory file tell it.
    data_bytes
        The size of all samples in memory, without the trajectories.
    directions
        The checked ``EncodingDirections``, in capitals.
    is_image
        The scan is the scanner's images. It then has no readouts, and ``matrix`` follows from
        ``AcquiredResolution`` or else is the longest side of the image.
    """

    echo_times_ms: tuple[float, ...]
    n_coils: int
    n_averages: int
    n_readouts: int
    n_samples: int
    fov_mm: Triple
    matrix: int | None
    has_geometry: bool
    data_bytes: int
    directions: str | None = None
    nucleus: str | None = None
    warnings: tuple[str, ...] = ()
    repetition_time_ms: float | None = None
    flip_angle_deg: float | None = None
    is_image: bool = False


def inspect_files(files: Sequence[RawFile]) -> Summary:
    """Check the headers and sidecars of one scan. Images are small, and are checked in full."""
    if are_images(files):
        return _image_summary(read_images(files))
    plan = plan_scan(files)
    averages, coils, readouts, samples = np.max([e.shape for e in plan.echoes], axis=0).tolist()
    return Summary(
        echo_times_ms=tuple(echo.echo_time_ms for echo in plan.echoes),
        n_coils=coils,
        n_averages=averages,
        n_readouts=readouts,
        n_samples=samples,
        fov_mm=plan.echoes[0].fov_mm,
        matrix=max(_matrix(echo) for echo in plan.echoes) or None,
        has_geometry=plan.geometry is not None,
        data_bytes=plan.data_bytes,
        directions=plan.parameters.directions,
        nucleus=plan.parameters.nucleus,
        warnings=plan.warnings,
        repetition_time_ms=plan.parameters.repetition_time_ms,
        flip_angle_deg=plan.parameters.flip_angle_deg,
    )


def _image_summary(series: ImageSeries) -> Summary:
    shape = series.images.shape[1:]
    x, y, z = (np.linalg.norm(series.affine[:3, :3], axis=0) * shape).round(3).tolist()
    return Summary(
        echo_times_ms=series.echo_times_ms,
        n_coils=1,
        n_averages=1,
        n_readouts=0,
        n_samples=0,
        fov_mm=(x, y, z),
        matrix=round(max(x, y, z) / series.resolution_mm) if series.resolution_mm else max(shape),
        has_geometry=True,
        data_bytes=series.images.nbytes,
        nucleus=SODIUM,
        warnings=series.warnings,
        repetition_time_ms=series.repetition_time_ms,
        flip_angle_deg=series.flip_angle_deg,
        is_image=True,
    )


def _matrix(echo: EchoPlan) -> int:
    file = echo.trajectory
    if file is None:
        return round(max(echo.parameters.matrix or (0,)))
    try:
        return echo.scale(file.glimpse)[1]
    except InputError:
        # A glimpse may miss the far end of a readout, so only the whole can condemn the file.
        return echo.scale(file.load(echo.trajectory_samples))[1]
