"""How each pool of sodium decays, and how well that is known before a scan is seen."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.recon.spectra import Spectra

LESION = "lesion:"  # begins the name of a lesion class's part, of its pool and of its factor
# One standard deviation of the logarithm of each factor on what is assumed.
SPREADS = {
    "TissueT2star": 0.3,  # the short and the long one together
    "LongT2star": 0.25,
    "ShortOverLongShare": 0.35,
    "GreyMatterT2star": 0.2,  # over that of white matter
    "FluidT2star": 0.15,
    "VitreousT2star": 0.3,
    "TubeT2star": 0.4,
    "Readout": 0.6,
    "Blur": 0.08,  # the loss at the edge of the band, by motion, B0 or a misjudged filter
    LESION: 0.5,  # T2* over that of white matter
}
# The pool `dephased` is the signal of fluid that a field, missed by the reconstruction, takes away.
# That grows with the square of time, and is nearly all of it from about twice this time.
DEPHASING_MS = 6.0
# The factors to expect, where they are not 1.
USUAL = {"GreyMatterT2star": 1.1, LESION: 1.3}


def prior(name: str) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logarithm of a factor."""
    kind = LESION if name.startswith(LESION) else name
    return float(np.log(USUAL.get(kind, 1.0))), SPREADS[kind]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The assumed decay, with the logarithm of each factor that is not the usual one."""

    assumed: DecaySettings
    logs: Mapping[str, float] = field(default_factory=dict)

    def log(self, name: str) -> float:
        """Return the logarithm of a factor."""
        return self.logs.get(name, prior(name)[0])

    def factor(self, name: str) -> float:
        """Return what an assumed value is multiplied by."""
        return float(np.exp(self.log(name)))

    def changed(self, steps: Mapping[str, float]) -> "Relaxation":
        """Return the same with these steps added to the logarithms."""
        logs = {name: self.log(name) + step for name, step in steps.items()}
        return replace(self, logs={**self.logs, **logs})

    def components(self, pool: str) -> tuple[float, float, float]:
        """Return a pool's short fraction, and its short and long T2* in ms."""
        assumed, factor = self.assumed, self.factor
        if pool in ("fluid", "vitreous", "dephased"):
            own = factor("VitreousT2star" if pool == "vitreous" else "FluidT2star")
            ms = assumed.t2star_fluid_ms * own
            return 0.0, ms, ms
        if pool == "tubes":
            short_ms, long_ms = (ms * factor("TubeT2star") for ms in assumed.t2star_tubes_ms)
            return assumed.short_fraction, short_ms, long_ms
        # What is assumed lies midway between grey and white matter.
        grey = factor("GreyMatterT2star")
        slower = factor("TissueT2star") / grey**0.5
        slower *= 1 if pool == "white" else grey if pool == "grey" else factor(pool)
        short_ms, long_ms = (ms * slower for ms in assumed.t2star_tissue_ms)
        short = assumed.short_fraction * factor("ShortOverLongShare")
        share = short / (short + 1 - assumed.short_fraction)
        return share, short_ms, long_ms * factor("LongT2star")

    def curves(self, spectra: Spectra, pools: Iterable[str]) -> dict[str, np.ndarray]:
        """Return the part of each pool's signal that is left at each (echo, point)."""
        start_ms = spectra.times_ms.min(axis=1, keepdims=True)
        times_ms = start_ms + (spectra.times_ms - start_ms) * self.factor("Readout")
        lattice = spectra.lattice
        blur = np.exp(-self.log("Blur") * (lattice.cycles_per_mm / lattice.limit) ** 2)

        def left(share: float, short_ms: float, long_ms: float) -> np.ndarray:
            slow = (1 - share) * np.exp(-times_ms / long_ms)
            return blur * (slow + share * np.exp(-times_ms / short_ms) if share else slow)

        curves = {pool: left(*self.components(pool)) for pool in pools}
        if "dephased" in curves:
            curves["dephased"] *= np.expm1(-((times_ms / DEPHASING_MS) ** 2))
        return curves
