"""Calibration on the vitreous or the ventricles, and the checks that they deserve it."""

from typing import Any

import numpy as np

from na_pipeline.anatomy.regions import MIN_COVERAGE, Region, Regions
from na_pipeline.quantify.reference import Reference
from na_pipeline.quantify.scale import Calibration, Unusable
from na_pipeline.volume import Volume

# Wide on purpose: they are to catch labels that missed the fluid, not unusual people.
MAX_EYE_SIGNAL_RATIO = 1.25
FLUID_TO_WM = (1.7, 10.0)
FLUID_TO_BRAIN = (1.3, 8.0)  # grey matter and the blur of CSF make the whole brain brighter
MIN_CORE_ML = 0.2


def scale_to_fluid(image: Volume, regions: Regions | None, reference: Reference) -> Calibration:
    if regions is None:
        raise Unusable(f"there are no anatomical labels to find the {reference.kind} with")
    details: dict[str, Any] = {}
    if reference.kind == "vitreous":
        details = _check_eyes(regions, image.data)
        core = regions.regions["vitreous"]
    else:
        core = regions.ventricle_core
        _check_core(core, "the ventricles")
    if regions.regions["wm"].voxels.size:
        region, name, key, (low, high) = "wm", "white matter", "WhiteMatter", FLUID_TO_WM
    else:
        region, name, key, (low, high) = "whole_brain", "brain tissue", "Brain", FLUID_TO_BRAIN
    signal, tissue = core.mean(image.data), regions.regions[region].mean(image.data)
    if not tissue > 0:
        raise Unusable(f"there is no {name} signal to check the {reference.kind} against")
    if not low <= signal / tissue <= high:
        raise Unusable(
            f"the signal of the {reference.kind} is {signal / tissue:.1f} times that of {name}, "
            f"where fluid gives {low:g} to {high:g}"
        )
    (concentration,) = reference.concentrations
    details |= {
        "Concentration": concentration,
        "VolumeMl": round(core.volume_ml, 2),
        f"ContrastTo{key}": round(signal / tissue, 2),
    }
    mask = Volume(core.to_array(image.data.shape), image.affine)
    return Calibration("mmol/L", concentration / signal, mask=mask, details=details)


def _check_eyes(regions: Regions, image: np.ndarray) -> dict[str, Any]:
    if regions.eye_problem:
        raise Unusable(regions.eye_problem)
    eyes = regions.eyes
    for side, eye in zip(("left", "right"), eyes, strict=True):
        _check_core(eye.core, f"the {side} eye")
    left, right = (eye.core.mean(image) for eye in eyes)
    if not max(left, right) < MAX_EYE_SIGNAL_RATIO * min(left, right):
        raise Unusable(
            f"the signals of the left and right eye ({left:.3g} and {right:.3g}) differ by more "
            f"than {MAX_EYE_SIGNAL_RATIO - 1:.0%}"
        )
    return {
        "EyeSource": regions.eye_source,
        "EyeVolumesMl": [round(eye.volume_ml, 2) for eye in eyes],
        "LeftToRightEye": round(left / right, 3),
    }


def _check_core(core: Region, name: str) -> None:
    if core.coverage < MIN_COVERAGE:
        raise Unusable(f"the sodium field of view cuts off {name}")
    if core.volume_ml < MIN_CORE_ML:
        raise Unusable(f"erosion leaves only {core.volume_ml:.2f} ml of {name}")
