"""The bundled Colin27 head and its SAMSEG labels, and how to compare other labels with them."""

from functools import cache
from importlib.resources import files

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from na_pipeline.io.images import load_volume
from na_pipeline.volume import Volume


@cache
def colin(step=2):
    """Return the T1w and its labels with voxels of ``step`` mm. Copy them before any change."""
    t1w, labels = (
        load_volume(files("na_pipeline") / "data" / f"colin27_{name}.nii.gz")
        for name in ("T1w", "dseg")
    )
    affine = t1w.affine @ np.diag([step, step, step, 1])
    smooth = ndimage.gaussian_filter(t1w.data.astype(np.float32), 0.35 * (step - 1))
    kept = (slice(None, None, step),) * 3
    return Volume(smooth[kept].copy(), affine), Volume(labels.data[kept].copy(), affine)


def without_eyes(labels):
    """Return labels of the brain alone, as recon-all would give them."""
    brain = ~np.isin(labels.data, (24, 165, 258, 259))
    return Volume(labels.data * brain, labels.affine)


def motion(degrees, mm):
    return from_matvec(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), mm)


def on_grid_of(target, volume, order=0):
    mapping = np.linalg.inv(volume.affine) @ target.affine
    return ndimage.affine_transform(volume.data, mapping, 0, target.data.shape, order=order)


def dice(found, truth, numbers, true_numbers=None):
    a = np.isin(on_grid_of(truth, found), numbers)
    b = np.isin(truth.data, true_numbers or numbers)
    return 2 * (a & b).sum() / (a.sum() + b.sum())
