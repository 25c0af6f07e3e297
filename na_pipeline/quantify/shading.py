"""Whether a map still shows the shading of a receive coil."""

from typing import Any

import numpy as np

from na_pipeline.anatomy.regions import Regions
from na_pipeline.anatomy.resampling import transform_points
from na_pipeline.volume import Volume

VOLUME_COIL_CHANNELS = 2.5  # the two ports of a birdcage may be stored apart
# Anatomy and a volume coil's own field stay below these ratios.
MAX_OUTWARD, MAX_ACROSS = 1.4, 1.5
_CORTEX_OUTWARD = 1.2  # what cortex and sulci add when white matter has no label of its own
_MIN_VOXELS = 200
_ACQUIRE = (
    "Acquire two short, coarse sodium images with the same sequence, one received by the array "
    "and one by the volume coil, and put them in fmap/ as acq-head23Na_RB1COR and "
    "acq-body23Na_RB1COR."
)


def judge_shading(
    image: Volume, regions: Regions | None, *, channels: float, corrected: bool
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the measured shading, and a warning if it is likely to spoil regional values.

    Parameters
    ----------
    image
        The plainest magnitude image, divided by any gain.
    regions
        The labels on its grid. Without them nothing is measured.
    channels
        How many channels received the signal, as far as the data show.
    corrected
        Whether a receive sensitivity was divided out.
    """
    details: dict[str, Any] = {}
    found = []
    if trends := regions and _trends(image, regions):
        outward, across = trends
        details = {"ShadingOutward": round(outward, 2), "ShadingAcross": round(across, 2)}
        if not 1 / MAX_OUTWARD <= outward <= MAX_OUTWARD:
            found.append(f"{outward:.1f} times as bright near the brain's surface as at its centre")
        if across > MAX_ACROSS:
            found.append(f"{across:.1f} times as bright on one side of the brain as on the other")
    seen = f"Tissue is {' and '.join(found)}" if found else ""
    harm = "Concentrations and ratios between regions may be off by tens of percent."
    if corrected and seen:
        return details, (
            f"{seen}, even after the receive correction. {harm} Check that the receive images "
            "are of this session and coil, and that the scanner had not already normalised the "
            "image. An uneven flip angle needs a TB1map and --transmit-correction map.",
        )
    if not corrected and channels > VOLUME_COIL_CHANNELS:
        cause = "The signal comes from a receive array whose shading was not corrected."
        return details, (" ".join(filter(None, (cause, seen and f"{seen}.", harm, _ACQUIRE))),)
    if seen:
        return details, (f"{seen}, which suggests the shading of a coil. {harm} {_ACQUIRE}",)
    return details, ()


def _trends(image: Volume, regions: Regions) -> tuple[float, float] | None:
    """Return the signal of tissue at the surface over the centre, and one side over the other."""
    tissue = regions.regions.get("wm")
    anatomy = 1.0
    if tissue is None or not tissue.voxels.size:
        tissue, anatomy = regions.regions.get("whole_brain"), _CORTEX_OUTWARD
    if tissue is None:
        return None
    values = tissue.values(image.data)
    used = (tissue.fractions > 0.9) & (values > 0)
    if used.sum() < _MIN_VOXELS:
        return None
    indices = np.column_stack(np.unravel_index(tissue.voxels[used], image.data.shape))
    points = transform_points(image.affine, indices)
    points -= points.mean(axis=0)
    # A filled ellipsoid reaches to the root of five standard deviations.
    points /= np.sqrt(5) * points.std(axis=0)
    design = np.column_stack([np.ones(len(points)), (points**2).sum(axis=1), points])
    logs = np.log(values[used])
    weights = np.ones(len(logs))
    for _ in range(8):  # fluid and lesions only add signal, so the fit follows the darker tissue
        slopes = np.linalg.lstsq(design * weights[:, None], logs * weights)[0]
        residuals = logs - design @ slopes
        weights = np.sqrt(np.where(residuals > 0, 0.2, 0.8) / np.maximum(np.abs(residuals), 0.02))
    return float(np.exp(slopes[1]) / anatomy), float(np.exp(2 * np.linalg.norm(slopes[2:])))
