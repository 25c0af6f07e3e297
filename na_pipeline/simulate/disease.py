"""A patient: a tumour with oedema, white-matter lesions, their mask and a FLAIR."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from na_pipeline.simulate.phantom import Phantom, ball, merged, thin_out, white_matter_depth
from na_pipeline.simulate.scene import displacement
from na_pipeline.simulate.tissues import BRAIN, DISEASED, FLUIDS, Tissue
from na_pipeline.volume import Volume

TUMOUR_RADIUS_MM, OEDEMA_RADIUS_MM = 14.0, 26.0
LESION_RADII_MM = (8.0, 3.0)
_GAP_MM = 12.0  # between a lesion and other disease
# Both contrasts are relative to normal white matter.
_ON_T1W = {Tissue.TUMOUR: 0.6, Tissue.OEDEMA: 0.85, Tissue.LESION: 0.72}
_ON_FLAIR = dict.fromkeys(FLUIDS, 0.15) | {
    Tissue.CORTICAL_GM: 1.3,
    Tissue.OTHER_GM: 1.25,
    Tissue.WM: 1.0,
    Tissue.BRAINSTEM: 1.0,
    Tissue.LESION: 1.8,
    Tissue.TUMOUR: 1.5,
    Tissue.OEDEMA: 1.9,
    Tissue.SOFT_TISSUE: 0.9,
    Tissue.SKULL: 0.2,
}
_FLAIR_NOISE = 0.04
_BLUR_MM = 0.6


def with_disease(phantom: Phantom) -> Phantom:
    """Add a tumour with oedema on the right, and two lesions on the left. The T1w shows them.

    Parameters
    ----------
    phantom
        With its tissues and its T1w on one grid. Its labels stay as they are.
    """
    before = phantom.tissues
    tissues = Volume(before.data.copy(), before.affine)
    points, depth = white_matter_depth(before)
    right = points[:, 0] > points[:, 0].mean()

    centre = points[np.argmax(depth * right)]
    tissues.data[ball(before, centre, OEDEMA_RADIUS_MM) & (before.data == Tissue.WM)] = (
        Tissue.OEDEMA
    )
    tissues.data[ball(before, centre, TUMOUR_RADIUS_MM) & np.isin(before.data, BRAIN)] = (
        Tissue.TUMOUR
    )
    for radius_mm in LESION_RADII_MM:
        diseased = replace(phantom, tissues=tissues).points_mm(*DISEASED)
        free = KDTree(diseased).query(points)[0] > radius_mm + _GAP_MM
        inside = ball(before, points[np.argmax(depth * (free & ~right))], radius_mm)
        tissues.data[inside & np.isin(before.data, BRAIN)] = Tissue.LESION

    new = tissues.data != before.data
    white = float(np.median(phantom.t1w.data[before.data == Tissue.WM]))
    change = new * (white * _lookup(_ON_T1W)[tissues.data] - phantom.t1w.data)
    t1w = phantom.t1w.data + ndimage.gaussian_filter(change, _BLUR_MM / before.spacing_mm)
    return replace(phantom, tissues=tissues, t1w=Volume(t1w.clip(0), before.affine))


def lesion_mask(phantom: Phantom, voxel_mm: float) -> tuple[Volume, dict[int, str]]:
    """Return an image of the diseased tissues in the world of the T1w, and its labels' names."""
    tissues, lookup = thin_out(phantom.tissues, voxel_mm), np.zeros(len(Tissue), np.uint8)
    lookup[list(DISEASED)] = 1 + np.arange(len(DISEASED))
    names = {int(lookup[tissue]): tissue.name.lower() for tissue in DISEASED}
    return Volume(lookup[tissues.data], tissues.affine), names


def flair(phantom: Phantom, voxel_mm: float, rng: np.random.Generator) -> Volume:
    """Return a noisy FLAIR, for which the head has moved by 2 degrees and 2 mm since the T1w."""
    image = merged(phantom.tissues, _lookup(_ON_FLAIR), voxel_mm)
    blurred = ndimage.gaussian_filter(image.data, _BLUR_MM / image.spacing_mm)
    real, imaginary = _FLAIR_NOISE * rng.standard_normal((2, *blurred.shape), np.float32)
    magnitude = np.rint(200 * np.hypot(blurred + real, imaginary)).astype(np.int16)
    return Volume(magnitude, displacement(rng, 2, 2, phantom.centre_mm()) @ image.affine)


def _lookup(contrast: Mapping[Tissue, float]) -> np.ndarray:
    return np.array([contrast.get(tissue, 0) for tissue in Tissue], np.float32)
