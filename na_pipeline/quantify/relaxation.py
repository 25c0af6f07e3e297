"""How each pool of sodium decays, and how well that is known before a scan is seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.recon.spectra import Spectra

# One standard deviation of the logarithm of each factor on what is assumed.
SPREADS = {
    "TissueT2star": 0.3,  # the short and the long one together
    "LongT2star": 0.25,
    "ShortOverLongShare": 0.35,
    "GreyMatterT2star": 0.07,  # over that of white matter
    "FluidT2star": 0.15,
    "VitreousT2star": 0.25,
    "TubeT2star": 0.4,
    "Readout": 0.6,
    "Blur": 0.08,  # the loss at the edge of the band, by motion, B0 or a misjudged filter
}


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The assumed decay, with the logarithm of a factor on each of ``SPREADS`` that is not 1."""

    assumed: DecaySettings
    logs: Mapping[str, float] = field(default_factory=dict)

    def factor(self, name: str) -> float:
        """Return what an assumed value is multiplied by."""
        return float(np.exp(self.logs.get(name, 0.0)))

    def changed(self, steps: Mapping[str, float]) -> "Relaxation":
        """Return the same with these steps added to the logarithms."""
        logs = {name: self.logs.get(name, 0.0) + step for name, step in steps.items()}
        return replace(self, logs={**self.logs, **logs})

    def curves(self, spectra: Spectra) -> dict[str, np.ndarray]:
        """Return the part of each pool's signal that is left at each (echo, point)."""
        assumed, factor = self.assumed, self.factor
        start_ms = spectra.times_ms.min(axis=1, keepdims=True)
        times_ms = start_ms + (spectra.times_ms - start_ms) * factor("Readout")

        def left(short_ms: float, long_ms: float, odds: float = 1.0) -> np.ndarray:
            short, long = odds * assumed.short_fraction, 1 - assumed.short_fraction
            both = short * np.exp(-times_ms / short_ms) + long * np.exp(-times_ms / long_ms)
            return both / (short + long)

        short_ms = assumed.t2star_tissue_ms[0] * factor("TissueT2star")
        long_ms = assumed.t2star_tissue_ms[1] * factor("TissueT2star") * factor("LongT2star")
        odds, grey = factor("ShortOverLongShare"), factor("GreyMatterT2star")
        curves = {
            "white": left(short_ms, long_ms, odds),
            "grey": left(grey * short_ms, grey * long_ms, odds),
            "fluid": np.exp(-times_ms / (assumed.t2star_fluid_ms * factor("FluidT2star"))),
            "vitreous": np.exp(-times_ms / (assumed.t2star_fluid_ms * factor("VitreousT2star"))),
            "tubes": left(*(ms * factor("TubeT2star") for ms in assumed.t2star_tubes_ms)),
        }
        blur = factor("Blur") ** -((spectra.lattice.cycles_per_mm / spectra.lattice.limit) ** 2)
        return {pool: curve * blur for pool, curve in curves.items()}
