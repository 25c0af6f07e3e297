"""From the scale of the reconstruction to mmol/L."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from na_pipeline.anatomy.regions import Regions
from na_pipeline.findings import Finding, Unusable
from na_pipeline.quantify.corrections import Correction
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.fluid_reference import scale_to_fluid
from na_pipeline.quantify.reference import Reference, parse_reference
from na_pipeline.quantify.scale import Calibration
from na_pipeline.quantify.tube_reference import remaining_signal, scale_to_labels, scale_to_tubes
from na_pipeline.settings import RECONSTRUCTIONS
from na_pipeline.volume import Volume

__all__ = ["Calibration", "Reference", "calibrate", "parse_reference"]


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
    result = Calibration("arbitrary")
    details: dict[str, Any] = {"Reference": "none", "RequestedReference": reference.kind}
    warnings: tuple[Finding, ...] = ()
    method = max(images, key=RECONSTRUCTIONS.index)
    if reference.kind == "tubes" and method != "AGRdm":
        # AGR sharpens a tube's wall but does not return what decay has spread beyond it.
        method = min(images, key=RECONSTRUCTIONS.index)
    image = Volume(images[method] / correction.gain if correction else images[method], affine)
    try:
        if reference.kind == "phantom":
            result = scale_to_labels(image, reference)
        elif reference.kind == "tubes":
            remaining = remaining_signal(decay, 0.0 if method == "AGRdm" else echo_time_ms)
            result = scale_to_tubes(image, tubes, reference, remaining)
        elif reference.kind != "none":
            result = scale_to_fluid(image, regions, reference)
    except Unusable as error:
        details["Rejected"] = error.reason["code"]
        warnings += (Finding("reference-rejected", kind=reference.kind, reason=error.reason),)
    if result.units == "mmol/L":
        details |= {"Reference": reference.kind, "Method": method}
        details |= {"Factor": result.factor, "Offset": result.offset, **result.details}
        if method != "AGRdm":
            warnings += (Finding("scale-without-agrdm", method=method),)
    if correction:
        details, warnings = details | correction.details, warnings + correction.warnings
    return replace(
        result, correction=correction, details=details, warnings=result.warnings + warnings
    )
