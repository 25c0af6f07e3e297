"""From the scale of the reconstruction to mmol/L."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from na_pipeline.anatomy.regions import MIN_COVERAGE, PartialVolumes, Regions
from na_pipeline.quantify.corrections import Correction
from na_pipeline.quantify.fluid_reference import scale_to_fluid
from na_pipeline.quantify.reference import Reference, parse_reference
from na_pipeline.quantify.scale import Calibration, Unusable
from na_pipeline.settings import RECONSTRUCTIONS
from na_pipeline.volume import Volume

__all__ = ["Calibration", "Reference", "calibrate", "parse_reference"]

MIN_PHANTOM_R_SQUARED = 0.95
MAX_PHANTOM_OFFSET = 0.15  # of the highest concentration

_REMEDIES = {
    "vitreous": "For mmol/L, use --reference ventricles, or --reference with a label image of "
    "phantom tubes; --reference none asks for arbitrary units.",
    "ventricles": "For mmol/L, use --reference vitreous, or --reference with a label image of "
    "phantom tubes; --reference none asks for arbitrary units.",
    "phantom": "Draw the labels on this scan's CR map and check --reference-concentration, or use "
    "--reference vitreous.",
}


def calibrate(
    images: Mapping[str, np.ndarray],
    regions: Regions | None,
    reference: Reference,
    affine: np.ndarray,
    correction: Correction | None = None,
) -> Calibration:
    """Measure the reference in the best of the methods' magnitude images.

    A reference that cannot be trusted gives arbitrary units and a warning, never an error: the
    maps and their ratios are still of use.
    """
    if correction:
        corrected = {method: image / correction.gain for method, image in images.items()}
        result = calibrate(corrected, regions, reference, affine)
        details, warnings = result.details | correction.details, correction.warnings
        return replace(
            result, correction=correction, details=details, warnings=result.warnings + warnings
        )
    uncalibrated = {"Reference": "none", "RequestedReference": reference.kind}
    if reference.kind == "none":
        return Calibration("arbitrary", details=uncalibrated)
    method = max(images, key=RECONSTRUCTIONS.index)
    image = Volume(images[method], affine)
    try:
        if reference.kind == "phantom":
            result = _fit_tubes(image, reference)
        else:
            result = scale_to_fluid(image, regions, reference)
    except Unusable as reason:
        warning = (
            f"The maps are in arbitrary units, not mmol/L, because {reason}. Ratios between "
            f"regions are not affected. {_REMEDIES[reference.kind]}"
        )
        details = uncalibrated | {"Rejected": str(reason)}
        return Calibration("arbitrary", details=details, warnings=(warning,))

    warnings = result.warnings
    if method != "AGRdm":
        warnings += (
            f"The scale in mmol/L was measured on {method}, as there is no AGRdm. Blur and decay "
            "change the reference's signal there, so do not pool these values with ones "
            "calibrated on AGRdm.",
        )
    scale = {
        "Reference": reference.kind,
        "RequestedReference": reference.kind,
        "Method": method,
        "Factor": result.factor,
        "Offset": result.offset,
    }
    return replace(result, details=scale | result.details, warnings=warnings)


def _fit_tubes(image: Volume, reference: Reference) -> Calibration:
    """Fit signal against concentration, which is the known one of the two, and invert the line."""
    labels, tubes = reference.load_tubes()
    shares = PartialVolumes(labels, image.data.shape, image.affine)
    regions = [shares.region(label) for label in tubes]
    for label, region in zip(tubes, regions, strict=True):
        if region.coverage < MIN_COVERAGE or not region.voxels.size:
            raise Unusable(f"the sodium field of view cuts off label {label} of {reference.image}")
    known = np.array(list(tubes.values()))
    signals = np.array([region.mean(image.data) for region in regions])
    # Labels that lie on air would calibrate on noise; with one or two tubes no fit can tell.
    if not signals.max() > 0.1 * np.percentile(image.data, 99):
        raise Unusable(f"the labels of {reference.image} lie where there is no sodium signal")
    if np.ptp(known):
        slope, intercept = np.polyfit(known, signals, 1)
    else:
        slope, intercept = signals.mean() / known[0], 0.0
    if not slope * known.max() > 1e-3 * signals.max():
        raise Unusable("the tubes' signal does not rise with their concentration")
    details: dict[str, Any] = {
        "LabelImage": str(reference.image),
        "Labels": list(tubes),
        "Concentration": known.tolist(),
        "FittedConcentration": np.round((signals - intercept) / slope, 2).tolist(),
    }
    if np.ptp(known) and len(known) > 2:
        r_squared = float(np.corrcoef(known, signals)[0, 1] ** 2)
        if r_squared < MIN_PHANTOM_R_SQUARED:
            raise Unusable(f"the tubes do not lie on a line (R squared {r_squared:.2f})")
        details["RSquared"] = round(r_squared, 4)
    offset = float(0.0 - intercept / slope)
    warnings: tuple[str, ...] = ()
    if abs(offset) > MAX_PHANTOM_OFFSET * known.max():
        warnings = (
            f"The line through the phantom tubes puts zero signal at {offset:.0f} mmol/L, which "
            "shifts all values and their ratios. Check the labels and --reference-concentration.",
        )
    mask = Volume(shares.region(*tubes).to_array(image.data.shape), image.affine)
    return Calibration("mmol/L", float(1 / slope), offset, mask, details, warnings)
