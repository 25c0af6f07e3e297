"""Calibration on the vitreous or the ventricles, and the checks that they deserve it."""

from typing import Any

import numpy as np

from na_pipeline.anatomy.regions import MIN_COVERAGE, Eye, Region, Regions
from na_pipeline.quantify.reference import Reference
from na_pipeline.quantify.scale import Calibration, Unusable
from na_pipeline.volume import Volume

# Wide on purpose: they are to catch labels that missed the fluid, not unusual people.
EYE_VOLUME_ML = (2.5, 14.0)
MAX_EYE_VOLUME_RATIO = 1.6
MAX_EYE_SIGNAL_RATIO = 1.25
MAX_BLANK_SURROUND = 0.2
FLUID_TO_WM = (1.7, 10.0)
MIN_CORE_ML = 0.2


def scale_to_fluid(image: Volume, regions: Regions | None, reference: Reference) -> Calibration:
    if regions is None:
        raise Unusable(f"there are no anatomical labels to find the {reference.kind} with")
    details: dict[str, Any] = {}
    if reference.kind == "vitreous":
        details = _check_eyes(regions.eyes, image.data)
        core = regions.regions["vitreous"]
    else:
        core = regions.ventricle_core
        _check_core(core, "the ventricles")
    signal, wm = core.mean(image.data), regions.regions["wm"].mean(image.data)
    if not wm > 0:
        raise Unusable(f"there is no white matter signal to check the {reference.kind} against")
    if not FLUID_TO_WM[0] <= signal / wm <= FLUID_TO_WM[1]:
        raise Unusable(
            f"the signal of the {reference.kind} is {signal / wm:.1f} times that of white matter, "
            f"where fluid gives {FLUID_TO_WM[0]:g} to {FLUID_TO_WM[1]:g}"
        )
    (concentration,) = reference.concentrations
    details |= {
        "Concentration": concentration,
        "VolumeMl": round(core.volume_ml, 2),
        "ContrastToWhiteMatter": round(signal / wm, 2),
    }
    mask = Volume(core.to_array(image.data.shape), image.affine)
    return Calibration("mmol/L", concentration / signal, mask=mask, details=details)


def _check_eyes(eyes: tuple[Eye, ...], image: np.ndarray) -> dict[str, Any]:
    if len(eyes) != 2:
        raise Unusable(
            f"the labels hold {len(eyes)} eye(s), not two; the T1w may be defaced, skull-stripped "
            "or cropped"
        )
    if any(eye.blank_surround > MAX_BLANK_SURROUND for eye in eyes):
        raise Unusable("the T1w is blank around the eyes: it is defaced, stripped or cropped")
    small, large = sorted(eye.volume_ml for eye in eyes)
    if small < EYE_VOLUME_ML[0] or large > min(EYE_VOLUME_ML[1], MAX_EYE_VOLUME_RATIO * small):
        raise Unusable(
            f"the eyes' labels measure {small:.1f} and {large:.1f} ml, where two like volumes of "
            f"{EYE_VOLUME_ML[0]:g} to {EYE_VOLUME_ML[1]:g} ml are expected"
        )
    for side, eye in zip(("left", "right"), eyes, strict=True):
        _check_core(eye.core, f"the {side} eye")
    left, right = (eye.core.mean(image) for eye in eyes)
    if not max(left, right) < MAX_EYE_SIGNAL_RATIO * min(left, right):
        raise Unusable(
            f"the signals of the left and right eye ({left:.3g} and {right:.3g}) differ by more "
            f"than {MAX_EYE_SIGNAL_RATIO - 1:.0%}"
        )
    return {
        "EyeVolumesMl": [round(eye.volume_ml, 2) for eye in eyes],
        "LeftToRightEye": round(left / right, 3),
    }


def _check_core(core: Region, name: str) -> None:
    if core.coverage < MIN_COVERAGE:
        raise Unusable(f"the sodium field of view cuts off {name}")
    if core.volume_ml < MIN_CORE_ML:
        raise Unusable(f"erosion leaves only {core.volume_ml:.2f} ml of {name}")
