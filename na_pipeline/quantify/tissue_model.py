"""The fit of the head's parts, each with a concentration and a decay, to the echoes' spectra.

A point of k-space shows the sum over parts of level x decay at its time x the part's spectrum.
The levels come from generalised least squares, and what two echoes tell of the decay from
Gauss-Newton steps around it.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from na_pipeline.quantify.compartments import WET, Compartments
from na_pipeline.quantify.covariance import Covariance
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.relaxation import SPREADS, Relaxation
from na_pipeline.recon.spectra import Spectra

# The share of a cortex label that is fluid, as mean and standard deviation. It takes two echoes
# to measure.
HIDDEN_SHARE = (0.01, 0.02)
BORDER_MM = 0.3  # one standard deviation of where a border lies
TISSUE_OVER_FLUID = 0.37  # about; it sets the unit and the first round's weights
MAX_ROUNDS = 5
SETTLED = 0.1  # a step in the decay below which the weights need not be made again
MAX_STEP = 0.5
_MEASURABLE_SHARE = 0.15  # the prior spread of hidden fluid where the echoes can overrule it
_FREE = 10.0  # the prior spread of a level, in units of pure fluid


def fluid_level(levels: dict[str, float]) -> float:
    """Return the level of pure fluid among those of the parts."""
    return levels.get("vitreous") or levels.get("ventricles") or 1.0


class TissueModel:
    """The fit to one scan.

    Parameters
    ----------
    spectra
        The echoes, free of any gain.
    head
        Its parts.
    assumed
        The decay to start from.
    threads
        Cores to use. The result does not depend on them.

    Attributes
    ----------
    names, levels
        The parts, and their signal at excitation in multiples of ``unit``.
    unit
        About the signal of pure fluid.
    relaxation, fitted
        The decay, and the names of those of its factors that the scan measured.
    """

    def __init__(
        self, spectra: Spectra, head: Compartments, assumed: DecaySettings, threads: int = 1
    ) -> None:
        lattice, parts = spectra.lattice, head.parts
        brain = np.sum([parts[name].spectrum for name in head.volumes_ml], axis=0)
        probe = brain * lattice.gaussian(8.0)
        mean = lattice.inner(probe, spectra.values[0]) / lattice.inner(probe, brain)
        self.unit = mean / TISSUE_OVER_FLUID
        values, noise = spectra.values / self.unit, spectra.noise / self.unit
        self._spectra, self._head = replace(spectra, values=values, noise=noise), head
        self.names, self.relaxation = list(parts), Relaxation(assumed)
        self._uncertain = [n for n in SPREADS if n != "Readout" or spectra.readout_assumed]
        # Labels are too rough for more: a fit of the decay's shape would follow their errors.
        measurable = ("TissueT2star", "VitreousT2star", "TubeT2star", "Readout")
        self.fitted = [n for n in self._uncertain if n in measurable and len(values) > 1]

        # Hidden fluid shows as slower decay than that of white matter, or not at all.
        wet = np.array([name.endswith(WET) for name in self.names])
        self._pinned = wet & (len(values) < 2 or "wm" not in parts)
        self.levels = np.array([0.0 if n.endswith("_layer") else self._guess(n) for n in parts])
        self._expected = self.levels.copy()
        spreads = np.where(self._pinned, 1e-5, np.where(wet, _MEASURABLE_SHARE, _FREE))
        self._stiffness = np.r_[spreads, [SPREADS[name] for name in self.fitted]] ** -2.0
        self._solved = np.zeros((len(self._stiffness), *values.shape), np.complex64)
        with ThreadPoolExecutor(threads) as pool:
            for _ in range(MAX_ROUNDS):
                if self._round(pool) < SETTLED:
                    break
        left = values - self._signal(self.relaxation)
        self._residual = self._covariance.solve(left)

    def _guess(self, name: str) -> float:
        if name.endswith(WET):
            return HIDDEN_SHARE[0]
        return 1.0 if self._head.parts[name].pool in ("fluid", "vitreous") else TISSUE_OVER_FLUID

    def _round(self, pool: ThreadPoolExecutor) -> float:
        """Solve for the levels, step the decay, and return the size of that step."""
        curves = self.relaxation.curves(self._spectra)
        levels = dict(zip(self.names, self.levels.tolist(), strict=True))
        room = fluid_level(levels) - levels.get("cortical_gm" + WET, 0.0)
        displaced = np.clip(levels.get("cortical_gm", TISSUE_OVER_FLUID) / max(room, 0.1), 0.2, 0.7)
        covariance = Covariance(
            self._spectra, self._head.leeway, float(displaced), curves["grey"], curves["fluid"]
        )
        columns = [curves[part.pool] * part.spectrum for part in self._head.parts.values()]
        design = np.stack([*columns, *map(self._slope, self.fitted)])
        self._solved = np.stack(list(pool.map(covariance.solve, design, self._solved)))
        self._inverse = np.linalg.inv(self._products(design) + np.diag(self._stiffness))
        back = [-self.relaxation.logs.get(name, 0.0) for name in self.fitted]
        seen = self._products(self._spectra.values[None])[:, 0]
        found = self._inverse @ (seen + self._stiffness * np.r_[self._expected, back])
        self.levels, steps = np.split(found, [len(self.names)])
        clipped = np.clip(steps, -MAX_STEP, MAX_STEP).tolist()
        self.relaxation = self.relaxation.changed(dict(zip(self.fitted, clipped, strict=True)))
        self._covariance = covariance
        # The decay of eyes and tubes does not enter the weights, and changes the signal little.
        matter = [name in ("TissueT2star", "Readout") for name in self.fitted]
        return float(np.abs(steps * np.where(matter, 1, SETTLED / MAX_STEP)).max(initial=0))

    def _signal(self, relaxation: Relaxation) -> np.ndarray:
        curves, parts = relaxation.curves(self._spectra), self._head.parts.values()
        pairs = zip(self.levels.tolist(), parts, strict=True)
        return np.sum([level * curves[part.pool] * part.spectrum for level, part in pairs], axis=0)

    def _slope(self, name: str, step: float = 0.05) -> np.ndarray:
        up, down = (self._signal(self.relaxation.changed({name: s})) for s in (step, -step))
        return (up - down) / (2 * step)

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        """Return the inner product of each solved column with each of these."""
        weighted = self._solved * self._spectra.lattice.twins
        left, right = (x.reshape(len(x), -1).view(np.float32) for x in (weighted, vectors))
        return left.astype(float) @ right.astype(float).T

    def departure(self, name: str, spectrum: np.ndarray) -> tuple[float, float]:
        """Return how far a piece of a class lies above it, and its share of the class's weight.

        The piece is read with the class's own weights, so the pieces average to the class.
        """
        lattice, part = self._spectra.lattice, self._head.parts[name]
        curve = self.relaxation.curves(self._spectra)[part.pool]
        solved = self._solved[self.names.index(name)]
        own, whole = (lattice.inner(solved, curve * s) for s in (spectrum, part.spectrum))
        if not own > 0:
            return np.nan, np.nan
        return lattice.inner(self._residual, curve * spectrum) / own, own / whole

    def covariances(self) -> dict[str, np.ndarray]:
        """Return the covariance of the levels that comes of each source of error."""
        respond = self._inverse[: len(self.names)]
        stray = self._covariance.stray(self._residual)
        # The errors of the labels, as large as they are seen to be, but each with either sign.
        swayed = np.stack([(self._covariance.seen(z) * stray).sum(0).ravel() for z in self._solved])
        priors = self._stiffness * np.r_[~self._pinned, np.ones(len(self.fitted))]
        middles = {
            "Noise": self._products(self._solved * self._spectra.noise**2),
            "Misfit": (swayed @ swayed.T).astype(float),
            "Priors": np.diag(priors),
        }
        result = {name: respond @ middle @ respond.T for name, middle in middles.items()}
        for name, change, shift in self._errors():
            moved = shift - respond @ self._products(change[None].astype(np.complex64))[:, 0]
            result[name] = result.get(name, 0) + np.outer(moved, moved)
        return result

    def _errors(self) -> Iterator[tuple[str, np.ndarray, np.ndarray | float]]:
        """Yield what one standard deviation of each assumption does to the model and its levels."""
        curves, head = self.relaxation.curves(self._spectra), self._head
        levels = dict(zip(self.names, self.levels.tolist(), strict=True))
        for name in self._uncertain:
            if name not in self.fitted:
                yield name, SPREADS[name] * self._slope(name), 0.0
        for index in np.flatnonzero(self._pinned):
            hidden = HIDDEN_SHARE[1] * curves["fluid"] * head.parts[self.names[index]].spectrum
            yield "HiddenFluid", hidden, HIDDEN_SHARE[1] * np.eye(len(levels))[index]
        for name in filter(levels.__contains__, head.borders):
            surface = head.borders[name] * curves[head.parts[name].pool]
            if name == "wm":
                contrast = levels["wm"] - levels["cortical_gm"]
                yield "WhiteMatterBorder", BORDER_MM * contrast * surface, 0.0
            else:
                yield "ReferenceBorder", BORDER_MM * levels[name] * surface, 0.0
