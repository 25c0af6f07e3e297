"""Concentrations and relaxation times of the simulated tissues."""

from dataclasses import astuple, dataclass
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
    TUMOUR = 13
    OEDEMA = 14


@dataclass(frozen=True)
class Relaxation:
    """Biexponential transverse decay and monoexponential recovery."""

    short_t2star_ms: float
    long_t2star_ms: float
    t1_ms: float
    short_share: float = SHORT_SHARE

    def decay(self, time_ms: np.ndarray) -> np.ndarray:
        """Return the part of the signal that is left at each time after excitation."""
        short, long = (np.exp(-time_ms / t) for t in (self.short_t2star_ms, self.long_t2star_ms))
        return long + self.short_share * (short - long)


FLUID = Relaxation(50, 50, 60)
GREY = Relaxation(3, 20, 35)
WHITE = Relaxation(3, 18, 35)
OUTSIDE = Relaxation(2, 20, 30)
GEL = Relaxation(6, 30, 50)
SWOLLEN = Relaxation(6, 32, 42, 0.5)
RELAXATIONS = (FLUID, GREY, WHITE, OUTSIDE, GEL, SWOLLEN)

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
    Tissue.TUMOUR: (85.0, SWOLLEN),
    Tissue.OEDEMA: (65.0, SWOLLEN),
}
CONCENTRATION_MMOL_L = {tissue: row[0] for tissue, row in _TABLE.items()}
RELAXATION = {tissue: row[1] for tissue, row in _TABLE.items()}
DISEASED = (Tissue.TUMOUR, Tissue.OEDEMA, Tissue.LESION)
BRAIN = (Tissue.CORTICAL_GM, Tissue.OTHER_GM, Tissue.WM, Tissue.BRAINSTEM, *DISEASED)
FLUIDS = (Tissue.CSF, Tissue.VENTRICLES, Tissue.VITREOUS)
TUBES = (Tissue.LEFT_TUBE, Tissue.RIGHT_TUBE)
UNIFORM = (*FLUIDS, *TUBES)  # these have no texture

# T2* of cortex and white matter is from Riemer et al. (doi:10.1002/nbm.3899), and that of CSF
# from Fleysher et al. (doi:10.1002/mrm.22133). The other values are assumed.
_IN_VIVO = {
    (Tissue.CSF, Tissue.VENTRICLES): Relaxation(54, 54, 60),
    (Tissue.VITREOUS,): Relaxation(48, 48, 56),
    (Tissue.CORTICAL_GM,): Relaxation(3.9, 26.3, 36, 0.56),
    (Tissue.OTHER_GM,): Relaxation(3.4, 22, 35),
    (Tissue.WM,): Relaxation(3.4, 23.5, 33, 0.62),
    (Tissue.BRAINSTEM,): Relaxation(3.2, 22, 33, 0.62),
    (Tissue.LESION,): Relaxation(4.5, 28, 38, 0.55),
    (Tissue.TUMOUR, Tissue.OEDEMA): SWOLLEN,
    (Tissue.SOFT_TISSUE, Tissue.SKULL): Relaxation(1.5, 16, 28),
    TUBES: GEL,
}
# SDs of the logarithms of the short T2*, the long T2*, T1 and the short share.
_SCATTER_OF_PEOPLE = np.array([0.1, 0.08, 0.03, 0.06])
_SCATTER_OF_TISSUES = np.array([0.06, 0.05, 0.03, 0.03])


def draw_relaxation(rng: np.random.Generator) -> dict[Tissue, Relaxation]:
    """Return one person's relaxation, in which each tissue has values of its own."""
    person = rng.normal(0, _SCATTER_OF_PEOPLE)
    drawn: dict[Tissue, Relaxation] = {}
    for tissues, typical in _IN_VIVO.items():
        logs = rng.normal(0, _SCATTER_OF_TISSUES) + (0 if tissues[0] in UNIFORM else person)
        short, long, t1, share = (np.exp(logs) * astuple(typical)).tolist()
        own = Relaxation(long if tissues[0] in FLUIDS else short, long, t1, share)
        drawn |= dict.fromkeys(tissues, own)
    return drawn
