"""The B0 field that a head makes itself, after a second-order shim.

Each voxel is a magnetic dipole, and their sum is a product in k-space (Salomir et al. 2003;
Marques and Bowtell 2005).
"""

from itertools import combinations_with_replacement

import numpy as np
from nibabel.affines import apply_affine
from scipy import fft

from na_pipeline.simulate.phantom import Phantom, merged, with_neck
from na_pipeline.simulate.tissues import BRAIN, Tissue
from na_pipeline.volume import Volume

# Volume susceptibility relative to air.
WATER_PPM, BONE_PPM = -9.4, -10.0  # the skull's label also holds marrow and the air cells' walls
LIMIT_PPM = 3.5  # beyond it lie only the linings of sinuses, whose cost would be out of proportion
_VOXEL_MM = 2.0
_PADDING = 1.6  # keeps the FFT's periodic copies of the head at a distance


def head_field_ppm(phantom: Phantom, b0_direction: np.ndarray, voxel_mm: float) -> Volume:
    """Return the relative change of the Larmor frequency, which averages zero over the brain.

    Parameters
    ----------
    phantom
        Its air cavities are whatever its tissues leave as air.
    b0_direction
        A unit vector in the phantom's world.
    voxel_mm
        The finest grid that is of use.
    """
    tissues = with_neck(phantom).tissues  # a head cut off at the skull base would face air there
    lookup = np.full(len(Tissue), WATER_PPM, np.float32)
    lookup[[Tissue.AIR, Tissue.SKULL]] = 0, BONE_PPM
    voxel_mm = max(voxel_mm, _VOXEL_MM)
    field = dipole_field(merged(tissues, lookup, voxel_mm), b0_direction)
    brain = merged(tissues, np.isin(list(Tissue), BRAIN), voxel_mm).data > 0.5
    return Volume(shimmed(field, brain).clip(-LIMIT_PPM, LIMIT_PPM), field.affine)


def dipole_field(susceptibility: Volume, b0_direction: np.ndarray) -> Volume:
    """Return the field that a nucleus feels, in the units of the susceptibility."""
    shape = susceptibility.data.shape
    padded = [fft.next_fast_len(int(_PADDING * n), real=True) for n in shape]
    per_voxel = np.ix_(fft.fftfreq(padded[0]), fft.fftfreq(padded[1]), fft.rfftfreq(padded[2]))
    to_world = np.linalg.inv(susceptibility.affine[:3, :3]).T

    def along(row: np.ndarray) -> np.ndarray:
        x, y, z = ((step * k).astype(np.float32) for step, k in zip(row, per_voxel, strict=True))
        return x + y + z

    squared = sum(along(row) ** 2 for row in to_world)
    kernel = 1 / 3 - along(b0_direction @ to_world) ** 2 / np.maximum(squared, 1e-20)
    kernel[0, 0, 0] = 0
    field = fft.irfftn(kernel * fft.rfftn(susceptibility.data, padded), padded)
    return Volume(field[*map(slice, shape)], susceptibility.affine)


def shimmed(field: Volume, target: np.ndarray) -> np.ndarray:
    """Subtract the harmonic polynomial of second order that fits best within the target."""
    points = apply_affine(field.affine, np.indices(field.data.shape).reshape(3, -1).T)
    points = (points - points[target.ravel()].mean(axis=0)) / 100
    terms = [np.ones(len(points)), *points.T]
    for i, j in list(combinations_with_replacement(range(3), 2))[:-1]:
        terms.append(points[:, i] * points[:, j] - (i == j) * points[:, 2] ** 2)
    basis = np.stack(terms, axis=1)
    currents = np.linalg.lstsq(basis[target.ravel()], field.data[target])[0]
    return field.data - (basis @ currents).reshape(target.shape).astype(np.float32)
