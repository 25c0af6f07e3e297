"""A warp that is known in closed form, and a subject that it makes of the template."""

from functools import cache

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine
from scipy import ndimage

from na_pipeline.anatomy.template import icbm
from na_pipeline.anatomy.template.tissues import TISSUES
from na_pipeline.anatomy.template.warp import Warp
from na_pipeline.volume import Volume
from tests.colin import motion

AFFINE = motion((12, -7, 9), (6, 25, -14)) @ np.diag([0.9, 0.93, 0.88, 1])
LPS = np.array([-1.0, -1.0, 1.0])
# FreeSurfer's left and right label for each of `TISSUES`.
_LABELS = ((0, 0), (3, 42), (2, 41), (10, 49), (16, 16), (8, 47), (7, 46), (4, 43), (85, 85))
assert len(_LABELS) == len(TISSUES) + 1


def bend(points):
    """A displacement of up to 3 mm that is not symmetric about the midline."""
    return 3 * np.sin(points[..., [1, 2, 0]] / 25 + (0.3, 1.0, 0.7))


def in_t1w(points):
    points = np.asarray(points, float)
    return apply_affine(AFFINE, points + bend(points))


def points_of(volume):
    return apply_affine(volume.affine, np.moveaxis(np.indices(volume.data.shape), 0, -1))


@cache
def known_warp():
    return Warp.of(AFFINE, np.moveaxis(bend(points_of(icbm.grid())), -1, 0))


@cache
def subject():
    """Return the T1w and the labels, at 2 mm, of the head that `in_t1w` makes of the template."""
    grid = Volume(icbm.grid().data, AFFINE @ icbm.grid().affine)
    target = points = points_of(icbm.grid()).astype(np.float32)
    for _ in range(3):
        points = target - bend(points)
    tissues = icbm.template_tissues()
    voxels = np.moveaxis(apply_affine(np.linalg.inv(tissues.affine), points), -1, 0)
    codes = ndimage.map_coordinates(tissues.data, voxels, order=0)
    labels = np.array(_LABELS, np.int16)[codes, (points[..., 0] > 0).astype(int)]
    t1w = ndimage.map_coordinates(icbm.load_template().t1w.data, voxels / 2, order=1)
    return Volume(t1w, grid.affine), Volume(labels, grid.affine)


def write_like_ants(path, shift_mm=(0, 0, 0)):
    """Let ITK itself write `in_t1w` and a shift after it, with the field on a grid of its own."""
    origin, step = np.array([100.0, 140.0, -80.0]), 5.0
    lps = origin + np.moveaxis(np.indices((41, 49, 41)), 0, -1) * step * LPS
    field = sitk.GetImageFromArray((bend(lps * LPS) * LPS).transpose(2, 1, 0, 3), isVector=True)
    field.SetOrigin(origin.tolist())
    field.SetSpacing([step] * 3)
    field.SetDirection(np.diag(LPS).ravel().tolist())
    matrix, offset = AFFINE[:3, :3] * np.outer(LPS, LPS), (AFFINE[:3, 3] + shift_mm) * LPS
    parts = [sitk.AffineTransform(matrix.ravel().tolist(), offset.tolist())]
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteTransform(
        sitk.CompositeTransform([*parts, sitk.DisplacementFieldTransform(field)]), str(path)
    )
    return path


def ball(like, centre_mm, radius_mm):
    return np.linalg.norm(points_of(like) - centre_mm, axis=-1) < radius_mm


def centre_of(volume):
    return apply_affine(volume.affine, np.array(ndimage.center_of_mass(volume.data)))
