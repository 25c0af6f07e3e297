"""Calibration on tubes: those that were found, or those of the user's label image."""

from typing import Any

import numpy as np
from scipy import ndimage, optimize

from na_pipeline.anatomy.regions import MIN_COVERAGE, PartialVolumes
from na_pipeline.anatomy.resampling import bounding_box
from na_pipeline.findings import Finding, Unusable
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.reference import Reference
from na_pipeline.quantify.scale import Calibration
from na_pipeline.volume import Volume

MIN_PHANTOM_R_SQUARED = 0.95
MAX_PHANTOM_OFFSET = 0.15  # of the highest concentration
MAX_TUBE_DEVIATION = 0.1
CORE_DEPTH = 0.35  # of the radius; the core keeps about 40% of the cross-section
CUT_WEIGHT = 0.2  # of a tube that reaches the edge of the field of view
MAX_BLUR_MM = 7.0
BORDER_MM = 4.0  # of the field of view, where the blur of a cut tube is not known


def remaining_signal(decay: DecaySettings, time_ms: float) -> float:
    """Return the share of a tube's signal that is left at a time after the excitation."""
    short, long = np.exp(-time_ms / np.array(decay.t2star_tubes_ms))
    return float(decay.short_fraction * short + (1 - decay.short_fraction) * long)


def scale_to_tubes(
    image: Volume, tubes: Volume | None, reference: Reference, remaining: float = 1.0
) -> Calibration:
    """Match found tubes to the concentrations by brightness, and fit a line through zero.

    Parameters
    ----------
    image
        A magnitude image.
    tubes
        The labels of the whole tubes.
    reference
        Gives the concentrations, in any order.
    remaining
        The share of the tubes' signal that decay has left in the image.
    """
    labels = [] if tubes is None else [int(n) for n in np.unique(tubes.data[tubes.data > 0])]
    known = np.sort(reference.concentrations)
    if tubes is None or len(labels) != len(known):
        raise Unusable("tube-count", found=len(labels), given=len(known))
    parts = PartialVolumes(tubes, image.data.shape, image.affine)
    regions = [parts.region(label) for label in labels]
    shares = np.array([region.to_array(image.data.shape) for region in regions])
    signals = _signals(image, shares) / remaining
    if not signals.min() > 0:
        raise Unusable("tube-empty")
    order = np.argsort(signals)
    signals, labels = signals[order], [labels[n] for n in order]
    # Shading and misplaced walls give relative errors, so dim and bright tubes count alike.
    cut = [bool(shares[n].sum() > shares[n, 1:-1, 1:-1, 1:-1].sum() + 1) for n in order]
    weights = np.where(cut, CUT_WEIGHT, 1.0)
    factor = float(np.exp(np.average(np.log(known / signals), weights=weights)))
    fitted = factor * signals
    details = {
        "Labels": labels,
        "Concentration": known.tolist(),
        "FittedConcentration": np.round(fitted, 2).tolist(),
        "Signals": signals.tolist(),
        "VolumesMl": [round(regions[n].volume_ml, 2) for n in order],
        "CutByFieldOfView": cut,
        "RemainingSignal": round(remaining, 4),
    }
    warnings: tuple[Finding, ...] = ()
    if np.abs(fitted / known - 1).max() > MAX_TUBE_DEVIATION:
        warnings = (Finding("tubes-off-line", given=known, read=fitted, limit=MAX_TUBE_DEVIATION),)
    mask = Volume(shares.sum(axis=0), image.affine)
    matched = dict(zip(labels, known.tolist(), strict=True))
    return Calibration(
        "mmol/L", factor, 0.0, mask, details, warnings, tubes=tubes, tube_concentrations=matched
    )


def _signals(image: Volume, shares: np.ndarray) -> np.ndarray:
    """Return each tube's signal free of partial volume.

    The fall of the image across the walls gives its blur. The cores, which depend least on where
    exactly the walls are, then give the signals, less what blur takes out and brings in.
    """
    spacing = image.spacing_mm
    margin = np.ceil(BORDER_MM / spacing).astype(int)
    clear = np.zeros(image.data.shape, bool)
    clear[tuple(slice(n, -n) for n in margin)] = True
    inside = (shares > 0.5) & clear
    if not inside.any(axis=(1, 2, 3)).all():
        raise Unusable("tube-cut-off")
    voxels = inside.any(axis=0)
    voxels = clear & ndimage.binary_dilation(voxels, iterations=int(margin.max()))
    values = image.data[voxels].astype(float)
    boxes = [bounding_box(share, int(3 * MAX_BLUR_MM / spacing.min())) for share in shares]

    def on_voxels(box: tuple[slice, ...], part: np.ndarray) -> np.ndarray:
        whole = np.zeros(voxels.shape, np.float32)
        whole[box] = part
        return whole[voxels]

    def blurred(blur_mm: float) -> np.ndarray:
        columns = [
            on_voxels(box, ndimage.gaussian_filter(share[box], blur_mm / spacing, mode="nearest"))
            for share, box in zip(shares, boxes, strict=True)
        ]
        return np.array(columns, float).T

    cores = []
    for share, box, own in zip(shares, boxes, inside, strict=True):
        depth = on_voxels(box, ndimage.distance_transform_edt(share[box] > 0.5, spacing))
        depth = (depth - spacing.min() / 2) * own[voxels]
        cores.append(depth >= CORE_DEPTH * depth.max())
    sums = np.array(cores, float)

    def fit(blur_mm: float) -> tuple[np.ndarray, float]:
        columns = blurred(blur_mm)
        signals = np.linalg.solve(sums @ columns, sums @ values)
        # Absolute errors, so that the scalp beside a tube has little say.
        return signals, float(np.abs(columns @ signals - values).sum())

    best = optimize.minimize_scalar(
        lambda blur_mm: fit(blur_mm)[1], bounds=(0, MAX_BLUR_MM), options={"xatol": 0.05}
    )
    return fit(best.x)[0]


def scale_to_labels(image: Volume, reference: Reference) -> Calibration:
    """Fit signal against concentration, which is the known one of the two, and invert the line."""
    labels, tubes = reference.load_tubes()
    shares = PartialVolumes(labels, image.data.shape, image.affine)
    regions = [shares.region(label) for label in tubes]
    for label, region in zip(tubes, regions, strict=True):
        if region.coverage < MIN_COVERAGE or not region.voxels.size:
            raise Unusable("tube-label-cut-off", label=label, path=str(reference.image))
    known = np.array(list(tubes.values()))
    signals = np.array([region.mean(image.data) for region in regions])
    # Labels that lie on air would calibrate on noise; with one or two tubes no fit can tell.
    if not signals.max() > 0.1 * np.percentile(image.data, 99):
        raise Unusable("tube-labels-on-air", path=str(reference.image))
    if np.ptp(known):
        slope, intercept = np.polyfit(known, signals, 1)
    else:
        slope, intercept = signals.mean() / known[0], 0.0
    if not slope * known.max() > 1e-3 * signals.max():
        raise Unusable("tubes-not-rising")
    details: dict[str, Any] = {
        "LabelImage": str(reference.image),
        "Labels": list(tubes),
        "Concentration": known.tolist(),
        "FittedConcentration": np.round((signals - intercept) / slope, 2).tolist(),
        "Signals": signals.tolist(),
    }
    if np.ptp(known) and len(known) > 2:
        r_squared = float(np.corrcoef(known, signals)[0, 1] ** 2)
        if r_squared < MIN_PHANTOM_R_SQUARED:
            raise Unusable("tubes-not-linear", r_squared=r_squared)
        details["RSquared"] = round(r_squared, 4)
    offset = float(0.0 - intercept / slope)
    warnings: tuple[Finding, ...] = ()
    if abs(offset) > MAX_PHANTOM_OFFSET * known.max():
        warnings = (Finding("tubes-offset", offset=offset),)
    mask = Volume(shares.region(*tubes).to_array(image.data.shape), image.affine)
    return Calibration("mmol/L", float(1 / slope), offset, mask, details, warnings)
