"""A description of a scan from its headers, for listings and memory estimates."""

from dataclasses import dataclass

import numpy as np

from na_pipeline.acquisition import ImageSeries
from na_pipeline.io.scans.contents import Triple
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
    field_strength_t: float | None = None


def summarise_images(series: ImageSeries) -> Summary:
    """Describe a scan that is the scanner's images."""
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
        field_strength_t=series.field_strength_t,
    )
