"""Where the readouts of one echo lie in the scanner, which must be one place."""

from pathlib import Path

import numpy as np

from na_pipeline.acquisition import Geometry
from na_pipeline.errors import InputError
from na_pipeline.io.scans.contents import LPS_TO_RAS

SAME_MM, SAME_RADIANS = 0.5, 0.005
# More places than this are no slabs: the sequence turns its axes, or follows the head.
MAX_SLABS = 16


def are_apart(axes_difference: np.ndarray, centre_difference_mm: np.ndarray) -> np.ndarray:
    """Tell whether differences of 3 x 3 axes and of centres are more than rounding."""
    is_turned = np.abs(axes_difference).max(axis=(-2, -1)) > SAME_RADIANS
    return is_turned | (np.linalg.norm(centre_difference_mm, axis=-1) > SAME_MM)


def echo_geometry(path: Path, readouts: np.ndarray) -> tuple[Geometry | None, list[str]]:
    """Return the geometry in RAS, if the readouts state a valid one, and warnings."""
    axes = readouts["axes_lps"].astype(float) * LPS_TO_RAS[:, None]
    centres_mm = readouts["centre_lps_mm"] * LPS_TO_RAS
    ignored = "so its scanner geometry was ignored."
    invalid = f"The position or the directions in {path.name} are not valid, {ignored}"
    if not (np.isfinite(axes).all() and np.isfinite(centres_mm).all()):
        return None, [invalid]
    if (is_stated := axes.any(axis=(1, 2))).any():
        axes, centres_mm = axes[is_stated], centres_mm[is_stated]

    if are_apart(axes - axes[0], centres_mm - centres_mm[0]).any():
        places = np.unique(np.c_[axes.reshape(-1, 9), centres_mm].round(2), axis=0)
        if len(places) > MAX_SLABS:
            return None, [
                f"The position or the directions in {path.name} change from readout to readout, "
                f"{ignored} The image is right only if they follow the head or the trajectory."
            ]
        apart_mm = np.linalg.norm(centres_mm - centres_mm[0], axis=1).max()
        how = f"up to {apart_mm:.3g} mm apart" if apart_mm > SAME_MM else "angled differently"
        raise InputError(
            path,
            f"holds readouts of {len(places)} slabs or positions, {how}",
            "Export each to a file, and give each another run- or acq- label.",
        )
    if not is_stated.any():
        return None, []
    if not np.allclose(axes[0].T @ axes[0], np.eye(3), atol=1e-2):
        return None, [invalid]
    return Geometry(axes[0], centres_mm[0]), []
