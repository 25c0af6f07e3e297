"""The flags of the group level."""

import argparse
import math
from typing import Any

from na_pipeline.group.settings import MapSettings

_FEWEST_PERMUTATIONS = 100
_MAX_SMOOTHING_MM = 30


def _permutations(text: str) -> int:
    if not text.isdecimal() or 0 < int(text) < _FEWEST_PERMUTATIONS:
        raise argparse.ArgumentTypeError(
            f"give 0, or at least {_FEWEST_PERMUTATIONS}, not {text!r}"
        )
    return int(text)


def _smoothing_mm(text: str) -> float:
    width = float(text) if text.replace(".", "", 1).isdecimal() else math.inf
    if width > _MAX_SMOOTHING_MM:
        raise argparse.ArgumentTypeError(f"give 0 to {_MAX_SMOOTHING_MM}, not {text!r}")
    return width


def add_group_flags(add: Any) -> None:
    """Add the flags that ask a question of a cohort."""
    add(
        "--model",
        metavar="FORMULA",
        help="columns of participants.tsv or of the sessions files whose effects to test, as in "
        "'group + age + sex' or 'group * session_id'; the first is the study's question",
    )
    add(
        "--controls",
        metavar="COLUMN=LEVEL",
        help="the scans against which the others get z-scores, as in group=HC; "
        "also the model's reference level",
    )
    add(
        "--group-by",
        metavar="COLUMN",
        help="the column to plot by (default: the model's first, that of the controls, or group)",
    )
    add(
        "--permutations",
        type=_permutations,
        default=MapSettings.permutations,
        metavar="N",
        help="for the model's voxelwise test, which runs on maps in standard space; 0 skips it "
        "(default: %(default)s)",
    )
    add(
        "--smoothing-mm",
        type=_smoothing_mm,
        default=MapSettings.smoothing_mm,
        metavar="FWHM",
        help="smoothing of the maps before that test (default: %(default)s)",
    )
