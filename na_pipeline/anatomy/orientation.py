"""Placing the sodium grid in the world, and the T1w on it.

The encoding axes may lie in any of 48 orders and signs. A head is nearly its own mirror image, so
coarse images choose among the 24 rotations, and fine ones between the winner and its mirror.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from na_pipeline.acquisition import Geometry
from na_pipeline.anatomy.matching import Match, Matcher
from na_pipeline.anatomy.resampling import average_onto, moved, transform_points
from na_pipeline.errors import InputError
from na_pipeline.volume import Volume

MIN_QUALITY = 0.4
GOOD_QUALITY = 0.55
CLEAR_MARGIN = 0.08
MAX_SIZE_ERROR = 0.08
_HEAD_RADIUS_MM = 80.0
MAX_HEAD_TURN_DEG = 60.0  # beyond this, wrong axes are likelier than a head that turned
_LETTERS = "RASLPI"
_TOWARD = dict(zip(_LETTERS, np.vstack([np.eye(3), 0 - np.eye(3)]), strict=True))
_SETTLE = "EncodingDirections in the k-space sidecar"


@dataclass(frozen=True, eq=False)
class Alignment:
    """The sodium grid and the T1w, brought together.

    Attributes
    ----------
    affine
        From sodium voxels to RAS: the scanner's where the raw data have a geometry, or else with
        the axes along the nearest anatomical directions and the centre at zero.
    t1w_to_sodium
        Rigid, from points of the T1w to points of the sodium grid. Never a reflection.
    prior
        The T1w, averaged over each sodium voxel.
    failed
        The prior must not be used. The first warning then says why and what to do.
    """

    affine: np.ndarray
    t1w_to_sodium: np.ndarray
    prior: Volume
    failed: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def directions_of(axes: np.ndarray) -> str:
    """Return the three letters, such as ``LPS``, that the columns of ``axes`` point nearest to."""
    order = max(permutations(range(3)), key=lambda rows: np.abs(axes[rows, (0, 1, 2)]).sum())
    return "".join(_LETTERS[row + 3 * (axes[row, i] < 0)] for i, row in enumerate(order))


def grid_without_t1w(
    shape: Sequence[int],
    fov_mm: Sequence[float],
    geometry: Geometry | None,
    directions: str | None,
    *,
    image: bool = False,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the affine of the sodium grid where no T1w can check it, and any warnings."""
    affine = _stated(geometry, directions).affine(tuple(shape), tuple(fov_mm))
    if directions or image:
        return affine, ()
    if geometry:
        return affine, (
            "Without a T1w, the orientation in the raw data's header was not checked. Some "
            f"scanners invert all axes; if the maps show that, set {_SETTLE}.",
        )
    return affine, (
        "The orientation of the maps is unknown, and left and right may be swapped: the raw data "
        f"do not state it and there is no T1w. Set {_SETTLE}.",
    )


def align(
    cr: np.ndarray,
    fov_mm: Sequence[float],
    geometry: Geometry | None,
    t1w: Volume,
    *,
    directions: str | None = None,
    force: bool = False,
    image: bool = False,
    threads: int | None = None,
) -> Alignment:
    """Find or check the orientation of a sodium image, and register a T1w to it.

    ``directions`` are always obeyed. The axes of ``geometry`` stand unless the images clearly
    contradict them, and then a warning says so. ``force`` turns a failure into a warning.
    ``image`` says that ``geometry`` is that of a scanner's image. Its axes then always stand, and
    others are tried only to explain a bad fit.
    """
    stated = _stated(geometry, directions)
    stated_affine = stated.affine(cr.shape, tuple(fov_mm))
    matcher = Matcher(t1w, Volume(np.abs(cr), stated_affine), threads)
    source = "sidecar" if directions else "header" if geometry else "image"
    image = image and geometry is not None
    match, mirror = _stated_and_mirror(matcher) if image else _best_and_mirror(matcher)
    best = match
    if image:
        rivals = _best_and_mirror(matcher) if match.quality < MIN_QUALITY else ()
        best = max(match, mirror, *rivals, key=lambda found: found.quality)
        if _as_stated(best):
            match = best
    elif source != "image" and not _as_stated(best):
        if _as_stated(mirror):
            rival, other = mirror, best
        else:
            rival, other = _stated_and_mirror(matcher)
        if directions or best.quality < MIN_QUALITY or _margin(best, rival) < CLEAR_MARGIN:
            match, mirror = rival, other
        else:
            source = "image"
            # Left and right are a second question, which the header may still have to answer.
            if _margin(best, mirror) < CLEAR_MARGIN and _is_inversion(mirror):
                match, mirror = mirror, best
    margin = _margin(match, mirror)
    contradicted = best.quality >= MIN_QUALITY and _margin(best, match) >= CLEAR_MARGIN
    match = matcher.polish(match)

    final = _implied(stated, match) if source == "image" else stated
    affine = final.affine(cr.shape, tuple(fov_mm))
    t1w_to_sodium = affine @ np.linalg.inv(stated_affine) @ match.pose
    prior = Volume(average_onto(moved(t1w, t1w_to_sodium), cr.shape, affine), affine)
    size_error = matcher.size_ratio(match) - 1 if match.quality >= MIN_QUALITY else 0.0
    # Blur makes a coarse image's head look larger, by up to one acquired voxel or two of the grid.
    blur = 2 * float(prior.spacing_mm.max()) / _HEAD_RADIUS_MM
    wrong_size = not -MAX_SIZE_ERROR <= size_error <= max(MAX_SIZE_ERROR, blur)
    failed = match.quality < MIN_QUALITY or wrong_size
    shift = transform_points(t1w_to_sodium, matcher.centre) - matcher.centre
    details = {
        "Quality": round(match.quality, 3),
        "MutualInformation": round(match.information, 3),
        "MirrorMarginPercent": round(100 * margin, 1),
        "SidesKnown": source != "image" or (margin >= CLEAR_MARGIN and not failed),
        "EncodingDirections": directions_of(final.axes),
        "OrientationSource": source,
        "RotationDeg": round(_angle_deg(t1w_to_sodium[:3, :3]), 1),
        "ShiftMm": round(float(np.linalg.norm(shift)), 1),
    }
    warnings = _size_warnings(size_error, wrong_size, image) + _quality_warnings(
        match.quality, image
    )
    if failed and force:
        warnings = [
            f"The registration failed its checks (quality {match.quality:.2f}, head size "
            f"{size_error:+.0%}) and was used only because of --force-registration. If the T1w's "
            "contours do not fit, AGR and AGRdm show false anatomy and no value can be trusted."
        ]
        failed = False
    if contradicted and (directions or image):
        said, remedy = f"EncodingDirections is {directions}", "Correct or remove the key"
        if not directions:
            said = f"The header of the sodium image gives the axes {directions_of(stated.axes)}"
            remedy = "Left and right may be swapped: convert the image from DICOM again"
        warnings.append(
            f"{said} and was obeyed, but the sodium image fits the T1w clearly better as "
            f"{directions_of(_implied(stated, best).axes)} (quality {best.quality:.2f} against "
            f"{match.quality:.2f}). {remedy}, unless the T1w's own orientation is wrong."
        )
    elif not (directions or image or failed):
        warnings += _orientation_warnings(geometry, details, margin)
    return Alignment(affine, t1w_to_sodium, prior, failed, details, tuple(warnings))


def _stated(geometry: Geometry | None, directions: str | None) -> Geometry:
    """Return the geometry with its axes reordered and inverted to point along ``directions``."""
    geometry = geometry or Geometry(np.eye(3), np.zeros(3))
    if directions is None:
        return geometry
    if sorted(directions.translate(str.maketrans("LPI", "RAS"))) != sorted("RAS"):
        raise InputError(
            "EncodingDirections",
            f"is {directions!r}",
            "Give three letters, one each of R or L, A or P, and S or I, such as LPS.",
        )
    change = _axes(directions_of(geometry.axes)).T @ _axes(directions)
    return Geometry(geometry.axes @ change, geometry.centre_mm)


def _axes(directions: str) -> np.ndarray:
    return np.column_stack([_TOWARD[letter] for letter in directions])


def _implied(stated: Geometry, match: Match) -> Geometry:
    """Return the order and signs of the stated axes that need the least turn of the head."""
    in_t1w = match.pose[:3, :3].T @ stated.axes
    options = [
        stated.axes[:, order] * signs
        for order in permutations(range(3))
        for signs in 1 - 2 * np.array(list(np.ndindex(2, 2, 2)))
    ]
    turns = [axes @ np.linalg.inv(in_t1w) for axes in options]
    nearness = [np.trace(turn) if np.linalg.det(turn) > 0 else -np.inf for turn in turns]
    return Geometry(options[int(np.argmax(nearness))], stated.centre_mm)


def _best_and_mirror(matcher: Matcher) -> tuple[Match, Match]:
    """Return the best pose of all, and the best of the other handedness."""
    starts = [matcher.start(turn) for turn in Rotation.create_group("O").as_matrix()]
    leader = matcher.screen([*starts, np.eye(4)])[0]
    found = _with_mirror(matcher, _explore(matcher, [leader]))
    # Only a doubtful result pays for tilting the stated axes too, and then all 24.
    for poses in ([matcher.start(np.eye(3))], starts):
        if max(match.quality for match in found) < GOOD_QUALITY:
            found += _with_mirror(matcher, _explore(matcher, poses))
    best = max(found, key=lambda match: match.quality)
    mirrors = [match for match in found if _is_proper(match) != _is_proper(best)]
    return best, max(mirrors, key=lambda match: match.quality)


def _stated_and_mirror(matcher: Matcher) -> tuple[Match, Match]:
    """Return the best pose that keeps the stated axes, and its mirror."""
    centred = matcher.start(np.eye(3))
    match = _explore(matcher, [centred, np.eye(4)])
    if not _as_stated(match):  # the optimiser ran off to other axes
        match = matcher.settle([centred])
    return match, _explore(matcher, [matcher.mirrored(match.pose)])


def _explore(matcher: Matcher, poses: list[np.ndarray]) -> Match:
    leaders = matcher.screen(start for pose in poses for start in matcher.around(pose))[:3]
    # Coarse images can lead a start astray that was already right, so the first goes on as it is.
    return matcher.settle([*leaders, poses[0]])


def _with_mirror(matcher: Matcher, match: Match) -> list[Match]:
    """Add the mirror, and its mirror again: neither hand may win by a luckier start."""
    mirror = _explore(matcher, [matcher.mirrored(match.pose)])
    return [match, mirror, matcher.settle([matcher.mirrored(mirror.pose)])]


def _is_proper(match: Match) -> bool:
    return bool(np.linalg.det(match.pose) > 0)


def _as_stated(match: Match) -> bool:
    return _is_proper(match) and _angle_deg(match.pose[:3, :3]) <= MAX_HEAD_TURN_DEG


def _is_inversion(match: Match) -> bool:
    """Whether a pose has all stated axes inverted, the known fault of some scanners."""
    return not _is_proper(match) and _angle_deg(-match.pose[:3, :3]) <= MAX_HEAD_TURN_DEG


def _angle_deg(turn: np.ndarray) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1))))


def _margin(match: Match, other: Match) -> float:
    return (match.quality - other.quality) / max(match.quality, other.quality, 1e-9)


def _size_warnings(error: float, fatal: bool, image: bool) -> list[str]:
    if not error:
        return []
    outcome = (
        "AGR, AGRdm and regional values cannot be made"
        if fatal
        else "the T1w's edges may be misplaced by a few millimetres in AGR and AGRdm"
    )
    scale = (
        "the voxel size in the headers of both images"
        if image
        else "FieldOfView and the scale of the trajectory"
    )
    return [
        f"The head is about {abs(error):.0%} {'larger' if error > 0 else 'smaller'} in the sodium "
        f"image than in the T1w, so {outcome}. Check {scale}, "
        "and that the T1w is of this person."
    ]


def _quality_warnings(quality: float, image: bool) -> list[str]:
    if quality < MIN_QUALITY:
        shown, keys = "CR", "FieldOfView, TrajectoryUnits and EncodingDirections"
        if image:
            shown, keys = "the sodium image", "its orientation and voxel size"
        return [
            f"The T1w could not be registered to the sodium image (quality {quality:.2f}, at least "
            f"{MIN_QUALITY} is needed). A misplaced T1w would draw false anatomy, so AGR, AGRdm "
            "and regional values cannot be made. Check that the T1w is of this person, that "
            f"{shown} shows a head, and that {keys} are right. "
            "If the contours in the report do fit, --force-registration goes on."
        ]
    if quality < GOOD_QUALITY:
        return [
            f"The T1w fits the sodium image poorly (quality {quality:.2f}; {GOOD_QUALITY} or more "
            "is usual). Check that it is of this person, and look at its contours in the "
            "report before you use AGR, AGRdm or regional values."
        ]
    return []


def _orientation_warnings(
    geometry: Geometry | None, details: dict[str, Any], margin: float
) -> list[str]:
    used, from_header = details["EncodingDirections"], details["OrientationSource"] == "header"
    warnings = []
    if geometry and not from_header:
        warnings.append(
            f"The raw data's header gives the encoding directions {directions_of(geometry.axes)}, "
            f"but the image fits the T1w clearly better as {used}, which was used. Check that the "
            f"T1w's own orientation is right, then set {_SETTLE} to confirm or overrule this."
        )
    if margin < CLEAR_MARGIN:
        mirrored = used.translate(str.maketrans("LR", "RL"))
        outcome = "The header was trusted." if from_header else "The maps may be mirrored."
        warnings.append(
            f"Left and right cannot be told apart from the images: the margin of {used} over "
            f"{mirrored} is {margin:.1%}, where {CLEAR_MARGIN:.0%} would be clear. {outcome} "
            f"Set {_SETTLE} to settle it."
        )
    return warnings
