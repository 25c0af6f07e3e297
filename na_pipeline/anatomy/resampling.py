"""Moving images between grids.

Resampling works in voxel indices, so it takes any affine, also the sheared ones that ITK refuses.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine

from na_pipeline.volume import Volume


def moved(volume: Volume, transform: np.ndarray) -> Volume:
    """Return the same voxels, placed where ``transform`` takes them."""
    return Volume(volume.data, transform @ volume.affine)


def corners(shape: Sequence[int]) -> np.ndarray:
    """Return the eight outer corners of a grid, in voxel indices."""
    return np.array(list(product(*[(-0.5, n - 0.5) for n in shape])))


def cropped(volume: Volume, box: Sequence[slice]) -> Volume:
    """Return the part of a volume inside a box of voxels."""
    affine = volume.affine.copy()
    affine[:3, 3] = apply_affine(affine, np.array([side.start for side in box]))
    return Volume(volume.data[tuple(box)], affine)


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    """Return the box around the non-zero voxels, of which there must be some."""
    used = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(i[0] - margin, 0), i[-1] + 1 + margin) for i in used)


def subdivided(affine: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the affine of the grid that splits each voxel into ``parts`` along each axis."""
    fine = np.diag([*(1 / parts), 1.0])
    fine[:3, 3] = (1 / parts - 1) / 2
    return affine @ fine


def to_itk(volume: Volume) -> sitk.Image:
    """Return an ITK image whose physical points are RAS, not ITK's usual LPS."""
    image = sitk.GetImageFromArray(volume.data.T)
    image.SetSpacing(volume.spacing_mm.tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.spacing_mm).ravel().tolist())
    image.SetOrigin(volume.affine[:3, 3].tolist())
    return image


def resample(
    volume: Volume, shape: Sequence[int], affine: np.ndarray, *, nearest: bool = False
) -> np.ndarray:
    """Sample a volume at the voxel centres of a grid, with zero outside it.

    Linear interpolation gives float32; ``nearest`` keeps the data type.
    """
    data = volume.data.astype(volume.data.dtype.newbyteorder("=") if nearest else "f4", copy=False)
    mapping = np.linalg.inv(volume.affine) @ affine
    # ITK's first index is the fastest in memory. Reordering the matrix spares a transposed copy.
    if data.flags.f_contiguous:
        data, rows = data.T, mapping[:3]
    else:
        rows = mapping[2::-1]
    resampler = sitk.ResampleImageFilter()
    resampler.SetTransform(
        sitk.AffineTransform(rows[:, 2::-1].ravel().tolist(), rows[:, 3].tolist())
    )
    resampler.SetSize([int(n) for n in reversed(shape)])
    resampler.SetInterpolator(sitk.sitkNearestNeighbor if nearest else sitk.sitkLinear)
    return sitk.GetArrayFromImage(resampler.Execute(sitk.GetImageFromArray(data)))


def average_onto(volume: Volume, shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    """Return the mean of a volume over each voxel of a grid.

    Samples lie about one source voxel apart: wider would alias, and a Gaussian filter would blur
    more than the target voxel does.
    """
    steps = np.abs(np.linalg.inv(volume.affine) @ affine)[:3, :3]
    parts = np.maximum(np.ceil(np.linalg.norm(steps, axis=0) - 0.1), 1).astype(int)
    fine = resample(volume, parts * shape, subdivided(affine, parts))
    for axis, n in enumerate(parts):
        before = (slice(None),) * axis
        fine = np.add.reduce([fine[*before, i::n] for i in range(n)])
    return fine / np.float32(parts.prod())


def rebinned(volume: Volume, spacing_mm: float) -> Volume:
    """Average a volume onto voxels of about this size, with the same axes and extent."""
    shape = np.maximum(np.round(volume.spacing_mm * volume.data.shape / spacing_mm), 1).astype(int)
    affine = subdivided(volume.affine, shape / volume.data.shape)
    return Volume(average_onto(volume, shape, affine), affine)
