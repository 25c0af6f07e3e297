"""Regions on the sodium grid, each as the share that it has of every voxel."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage, sparse

from na_pipeline.anatomy.labels import EYES, NAMED_REGIONS, NOT_BRAIN, NOT_TISSUE, label_name
from na_pipeline.anatomy.orientation import Alignment
from na_pipeline.anatomy.parcellation import Parcellation
from na_pipeline.anatomy.resampling import (
    bounding_box,
    corners,
    cropped,
    moved,
    resample,
    subdivided,
)
from na_pipeline.anatomy.segmenter.eyes import draw_eye
from na_pipeline.anatomy.vitreous import find_vitreous
from na_pipeline.findings import Finding, Unusable, clause
from na_pipeline.volume import Volume

BRAINSTEM_EROSION_MM = 4.0
VITREOUS_EROSION_MM = 5.0  # the blur of a sodium image, and a millimetre or two of label error
VENTRICLE_EROSIONS_MM = (3.0, 2.0)
MIN_COVERAGE = 0.9
# Wide on purpose: they are to catch labels that missed the fluid, not unusual people.
EYE_VOLUME_ML = (2.5, 14.0)
MAX_EYE_VOLUME_RATIO = 1.6
MAX_BLANK_SURROUND = 0.2
_SAMPLES_PER_LABEL_VOXEL = 1.7  # along one axis
_AMPLE_CORE_ML = 0.5
_EYE_SPECK_ML = 0.5
_EYE_SURROUND_MM = 3.0


@dataclass(frozen=True, eq=False)
class Region:
    """One region on a grid.

    Attributes
    ----------
    voxels
        Flat indices, in C order, of the voxels that it touches.
    fractions
        Its share of each of them.
    volume_ml
        Its volume inside the grid.
    coverage
        The part of it that lies inside the grid.
    """

    voxels: np.ndarray
    fractions: np.ndarray
    volume_ml: float
    coverage: float

    def values(self, image: np.ndarray) -> np.ndarray:
        """Return the image at the region's voxels."""
        return image.flat[self.voxels].astype(float)

    def mean(self, image: np.ndarray) -> float:
        """Return the mean weighted by partial volume, or NaN for an empty region."""
        if not self.voxels.size:
            return np.nan
        return float(np.average(self.values(image), weights=self.fractions))

    def to_array(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the shares as an image."""
        image = np.zeros(shape, np.float32)
        image.flat[self.voxels] = self.fractions
        return image


@dataclass(frozen=True, eq=False)
class Eye:
    """One eye, with what is needed to judge it as a reference.

    Attributes
    ----------
    core
        The vitreous: the filled label, eroded.
    volume_ml
        Of the filled label.
    blank_surround
        The part of the tissue around the eye in which the T1w is blank, as after defacing.
    """

    core: Region
    volume_ml: float
    blank_surround: float


@dataclass(frozen=True, eq=False)
class Regions:
    """A parcellation on the sodium grid.

    Attributes
    ----------
    regions
        The rows of the tables, in order: the named regions, empty or not, then every label.
    dseg, names
        The label with the largest share of each voxel, and the labels' names.
    eyes
        From left to right.
    ventricle_core
        The lateral ventricles, eroded.
    eye_source
        The image in which the eyes were found: ``anatomical`` or ``sodium``.
    eye_problem
        Why the eyes cannot be a reference, as a `findings.clause`; empty if they can.
    """

    regions: dict[str, Region]
    dseg: Volume
    names: dict[int, str]
    eyes: tuple[Eye, ...]
    ventricle_core: Region
    backend: str
    warnings: tuple[Finding, ...] = ()
    eye_source: str = "anatomical"
    eye_problem: dict[str, Any] = field(default_factory=dict)


_EMPTY = Region(np.zeros(0, np.int32), np.zeros(0, np.float32), 0.0, 1.0)


class PartialVolumes:
    """The share of each non-zero label in each voxel of a grid, held as a sparse matrix."""

    def __init__(self, labels: Volume, shape: tuple[int, ...], affine: np.ndarray) -> None:
        self._grid = Volume(np.broadcast_to(0, shape), affine)
        if labels.data.any():
            labels = cropped(labels, bounding_box(labels.data))
        data = np.ascontiguousarray(labels.data, np.int32)
        counts = np.bincount(data.ravel())
        counts[0] = 1  # so that row 0 is always the background
        self.numbers = np.flatnonzero(counts)
        self._whole_ml = counts[self.numbers] * labels.voxel_ml
        row_of = (np.cumsum(counts > 0) - 1).astype(np.min_scalar_type(len(self.numbers)))
        self._shares = self._count(Volume(row_of[data], labels.affine))

    def _count(self, rows: Volume) -> sparse.csr_array:
        """Sample the labels at several points in each voxel that they can reach."""
        shape, affine = self._grid.data.shape, self._grid.affine
        size = (len(self.numbers), self._grid.data.size)
        reach = apply_affine(np.linalg.inv(affine) @ rows.affine, corners(rows.data.shape))
        start = np.maximum(np.round(reach.min(axis=0)), 0).astype(int)
        stop = np.minimum(np.round(reach.max(axis=0)) + 1, shape).astype(int)
        if (stop <= start).any():
            return sparse.csr_array(size, dtype=np.float32)
        box = tuple(slice(*ends) for ends in zip(start, stop, strict=True))
        # Labels finer than 1 mm need no more points, and would cost their cube in memory.
        step_mm = max(rows.spacing_mm.min(), 1.0) / _SAMPLES_PER_LABEL_VOXEL
        parts = np.ceil(self._grid.spacing_mm / step_mm).astype(int)
        fine_affine = subdivided(cropped(self._grid, box).affine, parts)
        fine = resample(rows, parts * (stop - start), fine_affine, nearest=True)
        blocks = fine.reshape(np.column_stack([stop - start, parts]).ravel())
        points = blocks.transpose(0, 2, 4, 1, 3, 5).reshape(-1, parts.prod())
        voxels = np.ravel_multi_index(np.ix_(*map(np.arange, start, stop)), shape).ravel()
        touched = points.any(axis=1)
        points, voxels = np.sort(points[touched], axis=1, kind="stable"), voxels[touched]
        # After sorting, each run of equal points is one label's share of one voxel.
        first = np.ones(points.shape, bool)
        first[:, 1:] = points[:, 1:] != points[:, :-1]
        runs = np.flatnonzero(first)
        shares = (np.diff(runs, append=points.size) / parts.prod()).astype(np.float32)
        where = (points.flat[runs], voxels[runs // parts.prod()].astype(np.int32))
        return sparse.csr_array((shares, where), shape=size)

    def region(self, *numbers: int) -> Region:
        """Return the union of some labels."""
        rows = np.flatnonzero(np.isin(self.numbers, numbers))
        if not rows.size:
            return _EMPTY
        shares = self._shares[rows]
        voxels, slots = np.unique(shares.indices, return_inverse=True)
        fractions = np.bincount(slots, shares.data).astype(np.float32)
        volume_ml = float(fractions.sum(dtype=float)) * self._grid.voxel_ml
        coverage = min(volume_ml / float(self._whole_ml[rows].sum()), 1.0)
        return Region(voxels, fractions, volume_ml, coverage)

    def largest(self) -> np.ndarray:
        """Return the label with the largest share of each voxel."""
        shares = self._shares.tocoo()
        rising = np.argsort(shares.data, kind="stable")
        labels = np.zeros(self._grid.data.size, np.min_scalar_type(-max(self.numbers[-1], 2**15)))
        labels[shares.col[rising]] = self.numbers[shares.row[rising]]
        return labels.reshape(self._grid.data.shape)


def regions_on_grid(
    parcellation: Parcellation, alignment: Alignment, sodium: np.ndarray | None = None
) -> Regions:
    """Carry a parcellation to the sodium grid.

    Parameters
    ----------
    parcellation, alignment
        The labels of a T1w, and where that lies on the sodium grid.
    sodium
        An unguided magnitude image on that grid. The eyes are looked for in it if the labels do
        not hold two sound ones.
    """
    labels, grid = moved(parcellation.labels, alignment.t1w_to_sodium), alignment.prior
    if labels.data.any():
        labels = cropped(labels, bounding_box(labels.data))
    eyes = _find_eyes(_select(labels, (EYES,)), grid)
    source, problem, warnings = "anatomical", _eye_problem(eyes), parcellation.eye_warnings
    if problem and sodium is not None:
        try:
            labels, eyes = _with_sodium_eyes(labels, Volume(np.abs(sodium), grid.affine))
            source, problem, warnings = "sodium", _eye_problem(eyes), (Finding("eyes-from-sodium"),)
        except Unusable as error:
            problem = clause("eyes-in-neither-image", anatomical=problem, sodium=error.reason)
    shares = PartialVolumes(labels, grid.data.shape, grid.affine)
    names = {int(n): label_name(int(n)) for n in shares.numbers[1:]}

    regions = {name: shares.region(*numbers) for name, numbers in NAMED_REGIONS.items()}
    regions["brainstem"] = _core(
        _select(labels, NAMED_REGIONS["brainstem"]), BRAINSTEM_EROSION_MM, grid
    )
    regions["vitreous"] = _joined([eye.core for eye in eyes])
    regions["whole_brain"] = shares.region(*(n for n in names if n not in NOT_TISSUE))
    if cut := {name: r.coverage for name, r in regions.items() if r.coverage < MIN_COVERAGE}:
        warnings += (Finding("regions-cut-off", inside=cut),)
    regions |= {name: shares.region(n) for n, name in names.items() if n not in NOT_BRAIN}
    return Regions(
        regions=regions,
        dseg=Volume(shares.largest(), grid.affine),
        names=names,
        eyes=eyes,
        ventricle_core=_ventricle_core(_select(labels, NAMED_REGIONS["ventricles"]), grid),
        backend=parcellation.backend,
        warnings=warnings,
        eye_source=source,
        eye_problem=problem,
    )


def to_t1w_grid(image: Volume, t1w: Volume, t1w_to_sodium: np.ndarray) -> Volume:
    """Interpolate an image of the sodium grid at the voxels of the T1w."""
    return Volume(resample(image, t1w.data.shape, t1w_to_sodium @ t1w.affine), t1w.affine)


def _select(labels: Volume, numbers: tuple[int, ...]) -> Volume:
    """Return the mask of some labels, in a box that leaves a blank rim around it."""
    mask = Volume(np.logical_or.reduce([labels.data == n for n in numbers]), labels.affine)
    mask = cropped(mask, bounding_box(mask.data) if mask.data.any() else (slice(0, 1),) * 3)
    rim = int(_EYE_SURROUND_MM / labels.spacing_mm.min()) + 2
    return Volume(np.pad(mask.data, rim), mask.affine @ from_matvec(np.eye(3), [-rim] * 3))


def _depth_mm(mask: Volume) -> np.ndarray:
    """Return the distance from each voxel of a mask to the nearest voxel outside it."""
    return ndimage.distance_transform_edt(mask.data, sampling=mask.spacing_mm)


def _region(mask: np.ndarray, affine: np.ndarray, grid: Volume) -> Region:
    return PartialVolumes(Volume(mask, affine), grid.data.shape, grid.affine).region(1)


def _core(mask: Volume, erosion_mm: float, grid: Volume) -> Region:
    """Return what an erosion by a ball of that radius leaves of a mask."""
    # The allowance keeps a header's 0.9999999 mm and 1.0000001 mm from giving different cores.
    return _region(_depth_mm(mask) > erosion_mm + 1e-3, mask.affine, grid)


def _ventricle_core(mask: Volume, grid: Volume) -> Region:
    """Erode deeply, unless the ventricles are so narrow that noise would rule what is left."""
    deep, shallow = (_core(mask, erosion_mm, grid) for erosion_mm in VENTRICLE_EROSIONS_MM)
    return deep if deep.volume_ml >= _AMPLE_CORE_ML else shallow


def _find_eyes(mask: Volume, t1w: Volume) -> tuple[Eye, ...]:
    # Closing first seals the pinholes that reach the surface, which filling alone would leave.
    filled = ndimage.binary_fill_holes(ndimage.binary_closing(mask.data))
    parts, count = ndimage.label(filled)
    centres = ndimage.center_of_mass(filled, parts, range(1, count + 1))
    rightward = [apply_affine(mask.affine, np.array(centre))[0] for centre in centres]
    blank = t1w.data <= 0
    eyes = []
    for index in np.argsort(rightward):
        ball = Volume(parts == index + 1, mask.affine)
        volume_ml = float(ball.data.sum()) * ball.voxel_ml
        if volume_ml < _EYE_SPECK_ML:
            continue
        outside_mm = _depth_mm(Volume(~ball.data, ball.affine))
        near = outside_mm <= max(_EYE_SURROUND_MM, ball.spacing_mm.max())
        surround = _region(near & ~ball.data, ball.affine, t1w)
        eyes.append(Eye(_core(ball, VITREOUS_EROSION_MM, t1w), volume_ml, surround.mean(blank)))
    return tuple(eyes)


def _eye_problem(eyes: tuple[Eye, ...]) -> dict[str, Any]:
    if len(eyes) != 2:
        return clause("eye-count", count=len(eyes))
    if any(eye.blank_surround > MAX_BLANK_SURROUND for eye in eyes):
        return clause("eye-surround-blank")
    small, large = sorted(eye.volume_ml for eye in eyes)
    if small < EYE_VOLUME_ML[0] or large > min(EYE_VOLUME_ML[1], MAX_EYE_VOLUME_RATIO * small):
        return clause("eye-volumes", small_ml=small, large_ml=large, range_ml=list(EYE_VOLUME_ML))
    return {}


def _with_sodium_eyes(labels: Volume, sodium: Volume) -> tuple[Volume, tuple[Eye, ...]]:
    """Replace whatever eyes the labels hold with those of the sodium image."""
    masks = find_vitreous(sodium, labels)
    labels = Volume(labels.data * (labels.data != EYES), labels.affine)
    eyes = []
    for mask in masks:
        labels = draw_eye(labels, mask)
        # From the mask, as coarse labels would make the core jump with the last digit of the fit.
        core = _core(mask, VITREOUS_EROSION_MM, sodium)
        eyes.append(Eye(core, float(mask.data.sum()) * mask.voxel_ml, 0.0))
    return labels, tuple(eyes)


def _joined(regions: list[Region]) -> Region:
    """Return the union of regions that share no voxel."""
    if not regions:
        return _EMPTY
    return Region(
        np.concatenate([region.voxels for region in regions]),
        np.concatenate([region.fractions for region in regions]),
        sum(region.volume_ml for region in regions),
        float(np.mean([region.coverage for region in regions])),
    )
