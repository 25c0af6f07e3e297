"""From the scale of the reconstruction to mmol/L."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from na_pipeline.anatomy.regions import Regions
from na_pipeline.quantify.corrections import Correction
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.fluid_reference import scale_to_fluid
from na_pipeline.quantify.reference import Reference, parse_reference
from na_pipeline.quantify.scale import Calibration, Unusable
from na_pipeline.quantify.tube_reference import remaining_signal, scale_to_labels, scale_to_tubes
from na_pipeline.settings import RECONSTRUCTIONS, SCANNER
from na_pipeline.volume import Volume

__all__ = ["Calibration", "Reference", "calibrate", "parse_reference"]

_REMEDIES = {
    "vitreous": "For mmol/L, use --reference ventricles, or --reference tubes if there are "
    "tubes beside the head; --reference none asks for arbitrary units.",
    "ventricles": "For mmol/L, use --reference vitreous, or --reference tubes if there are "
    "tubes beside the head; --reference none asks for arbitrary units.",
    "tubes": "Give one concentration for each tube in the image, or draw the tubes and give "
    "--reference the label image, or use --reference vitreous.",
    "phantom": "Draw the labels on this scan's CR map and check --reference-concentration, or use "
    "--reference vitreous.",
}


def calibrate(
    images: Mapping[str, np.ndarray],
    regions: Regions | None,
    reference: Reference,
    affine: np.ndarray,
    correction: Correction | None = None,
    *,
    tubes: Volume | None = None,
    decay: DecaySettings = DecaySettings(),  # noqa: B008 (it is frozen)
    echo_time_ms: float = 0.0,
) -> Calibration:
    """Measure the reference in the best of the methods' magnitude images.

    A reference that cannot be trusted gives arbitrary units and a warning, never an error: the
    maps and their ratios are still of use.

    Parameters
    ----------
    images, affine
        The magnitude images by the names in ``RECONSTRUCTIONS``, and their place in the world.
    regions
        The anatomical labels, which only the vitreous and the ventricles need.
    reference
        What has a known concentration.
    correction
        The gain by which the images are divided first.
    tubes
        The labels of ``find_tubes``, for the reference ``tubes``.
    decay, echo_time_ms
        The decay of found tubes, and the time of the images other than AGRdm.
    """
    if correction:
        corrected = {method: image / correction.gain for method, image in images.items()}
        result = calibrate(
            corrected,
            regions,
            reference,
            affine,
            tubes=tubes,
            decay=decay,
            echo_time_ms=echo_time_ms,
        )
        details, warnings = result.details | correction.details, correction.warnings
        return replace(
            result, correction=correction, details=details, warnings=result.warnings + warnings
        )
    uncalibrated = {"Reference": "none", "RequestedReference": reference.kind}
    if reference.kind == "none":
        return Calibration("arbitrary", details=uncalibrated)
    method = max(images, key=RECONSTRUCTIONS.index)
    if reference.kind == "tubes" and method != "AGRdm":
        # AGR sharpens a tube's wall but does not return what decay has spread beyond it.
        method = min(images, key=RECONSTRUCTIONS.index)
    image = Volume(images[method], affine)
    try:
        if reference.kind == "phantom":
            result = scale_to_labels(image, reference)
        elif reference.kind == "tubes":
            remaining = remaining_signal(decay, 0.0 if method == "AGRdm" else echo_time_ms)
            result = scale_to_tubes(image, tubes, reference, remaining)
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
        name = "the scanner's image" if method == SCANNER else method
        warnings += (
            f"The maps' scale in mmol/L was measured on {name}, as there is no AGRdm. They keep "
            "some blur and decay, so compare their plain means only with maps made the same way. "
            "Values corrected for partial volume have a scale of their own.",
        )
    scale = {
        "Reference": reference.kind,
        "RequestedReference": reference.kind,
        "Method": method,
        "Factor": result.factor,
        "Offset": result.offset,
    }
    return replace(result, details=scale | result.details, warnings=warnings)
