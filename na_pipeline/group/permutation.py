"""Permutation tests of one contrast at every voxel, with family-wise correction."""

import warnings
from dataclasses import dataclass

import nibabel as nib
import numpy as np

from na_pipeline.group.design import Contrast, Design, means_by
from na_pipeline.group.mixed import fit_mixed, whiten

#: The two-sided p-value that forms clusters. Sodium's effects are weak and wide, hence not 0.001.
CLUSTER_P = 0.01
_MAX_CORRELATION = 0.999


@dataclass(frozen=True, eq=False)
class Permuted:
    """One value for each voxel of the mask.

    Attributes
    ----------
    voxel_logp, cluster_logp
        Minus the decimal logarithm of the corrected p-value of the voxel's t, and of the mass of
        its cluster.
    """

    effect: np.ndarray
    t: np.ndarray
    voxel_logp: np.ndarray
    cluster_logp: np.ndarray


def permute(
    design: Design, contrast: Contrast, data: np.ndarray, mask: np.ndarray, permutations: int
) -> Permuted:
    """Test a contrast. What is exchanged is always a participant, never a single scan.

    Where no term changes within a participant, their mean maps are permuted. Otherwise the sign
    of each participant's contribution to the contrast's score is flipped (Hemerik, Goeman and
    Finos, J R Stat Soc B 82:841, 2020), which for two visits is the paired test.

    Parameters
    ----------
    data
        A row for each scan, with the voxels of ``mask``.
    """
    # These take seconds to import, and most calls of the group level have no maps.
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    column = 1 + design.contrasts.index(contrast)
    design, data = design.averaged(data, design.people)
    if len(data) == design.n_people:
        effect = np.linalg.pinv(design.matrix)[column] @ data
        tested, others = design.matrix[:, [column]], np.delete(design.matrix, [0, column], axis=1)
    else:
        effect, data = _scores(design, column, data)
        tested, others = np.ones((len(data), 1)), np.empty(0)
    masker = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)), reports=False).fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Data array used to create a new image contains 64-bit")
        result = permuted_ols(
            tested,
            data,
            others if others.size else None,
            n_perm=permutations,
            random_state=0,
            masker=masker,
            threshold=CLUSTER_P,
        )
    # nilearn's p-value of a cluster leaves out the unpermuted data, and so comes out too small.
    mass, null = result["mass"][0], np.sort(result["h0_max_mass"][0])
    as_large = permutations - np.searchsorted(null, mass * (1 - 1e-6))
    cluster_logp = np.log10((permutations + 1) / (as_large + 1))
    return Permuted(effect, result["t"][0], result["logp_max_t"][0], cluster_logp)


def _scores(design: Design, column: int, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the effect, and the score of each participant who tells something of it."""
    person = np.unique(design.people, return_inverse=True)[1]
    # Any correlation gives a valid test, and that of the whole brain gives a powerful one.
    correlation = fit_mixed(data.mean(axis=1), design.matrix, person).correlation
    correlation = float(np.clip(correlation, 0, _MAX_CORRELATION))
    matrix, data = (whiten(array, person, correlation) for array in (design.matrix, data))
    basis = np.linalg.qr(np.delete(matrix, column, axis=1))[0]
    tested, data = (a - basis @ (basis.T @ a) for a in (matrix[:, column], data))
    counts = np.bincount(person)[:, None]
    scores, weights = (
        counts * means_by(person, tested[:, None] * data),
        np.bincount(person, tested**2),
    )
    return scores.sum(axis=0) / weights.sum(), scores[weights > 1e-9 * weights.max()]
