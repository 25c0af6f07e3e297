"""The flags that stand for sidecar keys, shared by ``na-tools import`` and ``na-tools recon``."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from na_pipeline.bids.loose_files import loose_files
from na_pipeline.io.scans import RawFile
from na_pipeline.io.scans.sidecar import FLAGS
from na_pipeline.io.scans.units import UNITS

_SECONDS: dict[str, Any] = {"type": float, "metavar": "SECONDS"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "EchoTime": {
        "help": "one for each file in the order given, or for each echo of a single file",
        "nargs": "+",
        **_SECONDS,
    },
    "DwellTime": {"help": "time between samples", **_SECONDS},
    "FieldOfView": {
        "help": "field of view: one number, or read, phase and slice",
        "type": float,
        "nargs": "+",
        "metavar": "MM",
    },
    "Trajectory": {
        "help": "separate trajectory: .h5, .cfl, .npy, .mat or Pulseq .seq",
        "type": lambda text: str(Path(text).absolute()),
        "metavar": "FILE",
    },
    "TrajectoryUnits": {"help": "inferred where only one reading is sensible", "choices": UNITS},
    "MatrixSize": {
        "help": "acquired matrix, which a normalized trajectory needs",
        "type": int,
        "nargs": "+",
        "metavar": "N",
    },
    "RepetitionTime": {"help": "time between excitations", **_SECONDS},
    "FlipAngle": {"help": "flip angle", "type": float, "metavar": "DEGREES"},
    "ResonantNucleus": {"help": "needed if the header names another than 23Na", "metavar": "NAME"},
    "EncodingDirections": {
        "help": "toward where read, phase and slice increase, such as LPS",
        "metavar": "XYZ",
    },
    "UseEchoes": {
        "help": "read only these echoes of each file, counted from 1",
        "type": int,
        "nargs": "+",
        "metavar": "N",
    },
    "AcquiredResolution": {
        "help": "images: the voxel size before zero-filling",
        "type": float,
        "metavar": "MM",
    },
    "KSpaceFilter": {"help": "images: none, Hamming, Hann, or a number", "metavar": "WINDOW"},
    "NoiseStandardDeviation": {
        "help": "images: of the real part, in the image's units",
        "type": float,
        "metavar": "SD",
    },
    "ReadoutDuration": {"help": "images: duration of one readout", **_SECONDS},
}


def add_raw_arguments(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each sidecar key."""
    group = parser.add_argument_group(
        "what the files do not say",
        "These override a .json sidecar beside a file, which overrides its header.",
    )
    for key, flag in FLAGS.items():
        group.add_argument(flag, dest=key, **_OPTIONS[key])


def raw_files(paths: Sequence[Path], args: argparse.Namespace) -> tuple[RawFile, ...]:
    """Describe a scan's files, or an authors' subject folder, by their sidecars and the flags."""
    given = {key: value for key in FLAGS if (value := getattr(args, key)) is not None}
    return loose_files([Path(path) for path in paths], given)
