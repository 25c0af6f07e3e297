"""Concentrations and relaxation times of the simulated tissues."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

SHORT_SHARE = 0.6
_MMOL_L_PER_UNIT = 145 / 1.5  # the paper's table is in arbitrary units, with CSF at 1.5


class Tissue(IntEnum):
    """The codes of a phantom's tissue image."""

    AIR = 0
    CSF = 1
    VENTRICLES = 2
    VITREOUS = 3
    CORTICAL_GM = 4
    OTHER_GM = 5
    WM = 6
    BRAINSTEM = 7
    LESION = 8
    SOFT_TISSUE = 9
    SKULL = 10
    LEFT_TUBE = 11
    RIGHT_TUBE = 12


@dataclass(frozen=True)
class Relaxation:
    """Biexponential transverse decay and monoexponential recovery."""

    short_t2star_ms: float
    long_t2star_ms: float
    t1_ms: float

    def decay(self, time_ms: np.ndarray) -> np.ndarray:
        """Return the part of the signal that is left at each time after excitation."""
        short, long = (np.exp(-time_ms / t) for t in (self.short_t2star_ms, self.long_t2star_ms))
        return long + SHORT_SHARE * (short - long)


FLUID = Relaxation(50, 50, 60)
GREY = Relaxation(3, 20, 35)
WHITE = Relaxation(3, 18, 35)
OUTSIDE = Relaxation(2, 20, 30)
GEL = Relaxation(6, 30, 50)
RELAXATIONS = (FLUID, GREY, WHITE, OUTSIDE, GEL)

# The paper gives neither T1 nor values outside the brain: those are typical ones.
_TABLE = {
    Tissue.CSF: (145.0, FLUID),
    Tissue.VENTRICLES: (145.0, FLUID),
    Tissue.VITREOUS: (145.0, FLUID),
    Tissue.CORTICAL_GM: (0.6 * _MMOL_L_PER_UNIT, GREY),
    Tissue.OTHER_GM: (0.6 * _MMOL_L_PER_UNIT, GREY),
    Tissue.WM: (0.4 * _MMOL_L_PER_UNIT, WHITE),
    Tissue.BRAINSTEM: (0.4 * _MMOL_L_PER_UNIT, WHITE),
    Tissue.LESION: (0.6 * _MMOL_L_PER_UNIT, WHITE),
    Tissue.SOFT_TISSUE: (25.0, OUTSIDE),
    Tissue.SKULL: (8.0, OUTSIDE),
    Tissue.LEFT_TUBE: (40.0, GEL),
    Tissue.RIGHT_TUBE: (80.0, GEL),
}
CONCENTRATION_MMOL_L = {tissue: row[0] for tissue, row in _TABLE.items()}
RELAXATION = {tissue: row[1] for tissue, row in _TABLE.items()}
BRAIN = (Tissue.CORTICAL_GM, Tissue.OTHER_GM, Tissue.WM, Tissue.BRAINSTEM, Tissue.LESION)
