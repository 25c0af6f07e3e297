"""Registering a FLAIR, a T2w or another T1w to the T1w, and what that T1w explains of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from na_pipeline.anatomy.registration import register_same_contrast
from na_pipeline.anatomy.t1w import load_t1w
from na_pipeline.volume import Volume


@dataclass(frozen=True, eq=False)
class Contrast:
    volume: Volume
    to_t1w: np.ndarray


def register_contrast(path: Path, t1w: Volume) -> Contrast:
    volume = load_t1w(path).volume
    return Contrast(volume, register_same_contrast(volume, t1w))
