"""What a calibration gives, whichever reference it was made on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from na_pipeline.findings import Finding
from na_pipeline.quantify.corrections import Correction
from na_pipeline.volume import Volume


@dataclass(frozen=True, eq=False)
class Calibration:
    """The one scale that all methods of a scan share.

    Attributes
    ----------
    units
        ``mmol/L`` or ``arbitrary``.
    factor, offset
        A map is ``factor * image + offset``. Only a fit to a label image has an offset.
    mask
        The share that the reference has of each sodium voxel, if one was used.
    correction
        The gain of B1 and T1, by which an image is divided first.
    tubes, tube_concentrations
        The labels of the whole tubes that were found, and the mmol/L matched to each label.
    """

    units: str
    factor: float = 1.0
    offset: float = 0.0
    mask: Volume | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    correction: Correction | None = None
    tubes: Volume | None = None
    tube_concentrations: dict[int, float] = field(default_factory=dict)

    @property
    def scale(self) -> np.ndarray | float:
        """The factor of each voxel."""
        return self.factor / self.correction.gain if self.correction else self.factor

    def apply(self, image: np.ndarray) -> np.ndarray:
        """Return a magnitude image in ``units``."""
        return (self.scale * image + self.offset).astype(np.float32)
