"""The settings of the voxelwise test. This module stays light, as the parser reads it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MapSettings:
    """The number of permutations, with 0 for no test, and the FWHM of the smoothing before it."""

    permutations: int = 1000
    smoothing_mm: float = 6.0
