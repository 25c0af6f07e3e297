"""The fit of the head's parts, each with a concentration and a decay, to the echoes' spectra.

A point of k-space shows the sum over parts of level x decay at its time x the part's spectrum.
Levels and decay come from Gauss-Newton steps of generalised least squares with Gaussian priors.
Applying the inverse covariance is what takes time, so those weights are renewed only while the
decay still changes much. Older weights leave the fit unbiased.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from na_pipeline.quantify.compartments import WET, Compartments
from na_pipeline.quantify.covariance import Covariance
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.relaxation import LESION, SPREADS, Relaxation, prior
from na_pipeline.recon.spectra import Spectra

# The share of fluid in a label of folded tissue that has no white matter to compare with: its mean
# and standard deviation.
HIDDEN_SHARE = (0.01, 0.02)
BORDER_MM = 0.3  # one standard deviation of where a border lies
TISSUE_OVER_FLUID = 0.37  # about; it sets the unit and the first round's weights
MAX_ROUNDS, MAX_STEPS = 4, 12
SAME_WEIGHTS = 0.35  # a change in the logarithm of the decay that needs no new weights
SETTLED = 0.005
MAX_STEP = 0.5
MIN_VITREOUS_FACTOR = 0.5  # on the T2* of fluid; eyes that lose signal faster are dephased
# Two echoes tell one rate for each pool. A fit of the decay's shape would follow label errors.
_SHAPE = ("LongT2star", "ShortOverLongShare")
_ALWAYS = ("white", "grey", "fluid", "dephased")
_NEVER_FITTED = ("Blur", "FluidT2star")
_MEASURABLE_SHARE = 0.15  # the prior spread of hidden fluid where the scan can overrule it
_LOSS = 0.5  # the prior spread of the share of the eyes that dephases
_UNSEEN_LOSS = 0.2  # the same where it is not fitted
_FREE = 10.0  # the prior spread of a level, in units of pure fluid


def fluid_level(levels: dict[str, float]) -> float:
    """Return the level of pure fluid among those of the parts."""
    return levels.get("vitreous") or levels.get("ventricles") or 1.0


class TissueModel:
    """The fit to one scan.

    Parameters
    ----------
    spectra
        The echoes.
    head
        Its parts, under any gain that the echoes have.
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
        The decay, and the names of those of its factors that the scan had a say in.
    covariance, residual
        Of what the model leaves, and that remainder times the inverse covariance.
    settled
        Whether the steps came to an end.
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
        self.spectra, self._head = replace(spectra, values=values, noise=noise), head
        self.names, self.relaxation = list(parts), Relaxation(assumed)
        self._pools = sorted({*_ALWAYS, *(part.pool for part in parts.values())})
        absent = {
            LESION: True,
            "Readout": not spectra.readout_assumed,
            "TubeT2star": "tubes" not in self._pools,
            "VitreousT2star": "vitreous" not in parts,
            "GreyMatterT2star": "wm" not in parts,
        }
        self._uncertain = [name for name in SPREADS if not absent.get(name)]
        self._uncertain += [pool for pool in self._pools if pool.startswith(LESION)]
        kept = _NEVER_FITTED if len(values) > 2 else _NEVER_FITTED + _SHAPE
        self.fitted = [n for n in self._uncertain if n not in kept and len(values) > 1]

        # Hidden fluid shows as outer cortex that is brighter and decays more slowly than the inner.
        wet = np.array([name.endswith(WET) for name in self.names])
        # In one echo, dephasing blurs the eyes much as the unlabelled tissue around them does.
        loss = np.equal(self.names, "vitreous_loss")
        self._pinned = (wet & ("wm" not in parts)) | (loss & (len(values) == 1))
        self.levels = np.array([self._guess(name) for name in parts])
        spreads = np.select([self._pinned, wet, loss], [1e-5, _MEASURABLE_SHARE, _LOSS], _FREE)
        priors = np.reshape([prior(name) for name in self.fitted], (-1, 2))
        self._expected = np.r_[self.levels, priors[:, 0]]
        self._stiffness = np.r_[spreads, priors[:, 1]] ** -2.0
        self._solved = np.zeros((len(self._stiffness), *values.shape), np.complex64)
        for _ in range(MAX_ROUNDS):
            before = self._state()
            self._weigh(threads)
            self.settled = any(self._step() < SETTLED for _ in range(MAX_STEPS))
            matter = [name in ("TissueT2star", "Readout") for name in self.names + self.fitted]
            if np.abs((self._state() - before) * matter).max() < SAME_WEIGHTS:
                break
        self.residual = self.covariance.solve(self.unexplained())

    def _guess(self, name: str) -> float:
        if name.endswith(WET):
            return HIDDEN_SHARE[0]
        if name.endswith(("_layer", "_loss")):
            return 0.0
        return 1.0 if self._head.parts[name].pool in ("fluid", "vitreous") else TISSUE_OVER_FLUID

    def _state(self) -> np.ndarray:
        return np.r_[self.levels, [self.relaxation.log(name) for name in self.fitted]]

    def curves(self) -> dict[str, np.ndarray]:
        """Return the fitted decay of each pool."""
        return self.relaxation.curves(self.spectra, self._pools)

    def _displaced(self, name: str) -> float:
        """Return the level of a tissue over that of the fluid that may take its place."""
        levels = dict(zip(self.names, self.levels.tolist(), strict=True))
        ratio = levels.get(name, TISSUE_OVER_FLUID) / max(fluid_level(levels), 0.1)
        return float(np.clip(ratio, 0.2, 0.7))

    def _columns(self) -> Iterator[np.ndarray]:
        """Yield the signal of each part at a level of 1."""
        curves = self.curves()
        for name, part in self._head.parts.items():
            curve = curves[part.pool]
            if name.endswith(WET):
                curve = curve - self._displaced(name.removesuffix(WET)) * curves["grey"]
            yield curve * part.spectrum

    def _by_pool(self) -> dict[str, np.ndarray]:
        """Return the spectrum of each pool at excitation."""
        sums = {pool: np.zeros_like(self.spectra.values[0]) for pool in self._pools}
        for level, (name, part) in zip(self.levels.tolist(), self._head.parts.items(), strict=True):
            sums[part.pool] += level * part.spectrum
            if name.endswith(WET):
                sums["grey"] -= level * self._displaced(name.removesuffix(WET)) * part.spectrum
        return sums

    def unexplained(self) -> np.ndarray:
        """Return the echoes less the model, in multiples of ``unit``."""
        curves = self.curves()
        return self.spectra.values - sum(curves[p] * sums for p, sums in self._by_pool().items())

    def _slopes(self, names: list[str], step: float = 0.01) -> Iterator[np.ndarray]:
        """Yield the change of the signal with the logarithm of each of these factors."""
        curves, sums, now = self.curves(), self._by_pool(), self.relaxation
        for name in names:
            then, common = now.changed({name: step}), name in ("Readout", "Blur")
            moved = [p for p in sums if common or then.components(p) != now.components(p)]
            changed = then.curves(self.spectra, moved)
            terms = ((changed[pool] - curves[pool]) * sums[pool] for pool in moved)
            yield sum(terms, np.zeros_like(self.spectra.values)) / step

    def _design(self) -> np.ndarray:
        return np.stack([*self._columns(), *self._slopes(self.fitted)]).astype(np.complex64)

    def _weigh(self, threads: int) -> None:
        """Apply the inverse covariance, as the present decay has it, to each column."""
        given = self._head.leeway, self._displaced("cortical_gm"), self.curves()
        self.covariance = Covariance(self.spectra, *given)
        with ThreadPoolExecutor(threads) as pool:
            solved = pool.map(self.covariance.solve, self._design(), self._solved)
            self._solved = np.stack(list(solved))
        weighted = self._solved * self.spectra.lattice.twins
        self._weights = weighted.reshape(len(weighted), -1).view(np.float32)

    def _step(self) -> float:
        """Change levels and decay, and return the largest change."""
        self._inverse = np.linalg.inv(self._products(self._design()) + np.diag(self._stiffness))
        left = self._products(self.unexplained()[None])[:, 0]
        steps = self._inverse @ (left + self._stiffness * (self._expected - self._state()))
        steps /= max(np.abs(steps[len(self.names) :]).max(initial=0) / MAX_STEP, 1)
        self.levels = self.levels + steps[: len(self.names)]
        logs = zip(self.fitted, steps[len(self.names) :].tolist(), strict=True)
        self.relaxation = self.relaxation.changed(dict(logs))
        if self.relaxation.log("VitreousT2star") < np.log(MIN_VITREOUS_FACTOR) - SETTLED:
            index = len(self.names) + self.fitted.index("VitreousT2star")
            self._expected[index], self._stiffness[index] = np.log(MIN_VITREOUS_FACTOR), 1e8
        return float(np.abs(steps).max())

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        """Return the inner product of each solved column with each of these."""
        flat = vectors.astype(np.complex64, copy=False).reshape(len(vectors), -1).view(np.float32)
        return (self._weights @ flat.T).astype(float)

    def departure(self, name: str, spectrum: np.ndarray) -> tuple[float, float]:
        """Return how far a piece of a class lies above it, and its share of the class's weight.

        The piece is read with the class's own weights, so the pieces average to the class.
        """
        lattice, part = self.spectra.lattice, self._head.parts[name]
        curve = self.relaxation.curves(self.spectra, [part.pool])[part.pool]
        solved = self._solved[self.names.index(name)]
        own, whole = (lattice.inner(solved, curve * s) for s in (spectrum, part.spectrum))
        if not own > 0:
            return np.nan, np.nan
        return lattice.inner(self.residual, curve * spectrum) / own, own / whole

    def covariances(self) -> dict[str, np.ndarray]:
        """Return the covariance of the levels that comes of each source of error."""
        respond = self._inverse[: len(self.names)]
        stray = self.covariance.stray(self.residual)
        # The errors of the labels, as large as they are seen to be, but each with either sign.
        swayed = np.stack([(self.covariance.seen(z) * stray).sum(0).ravel() for z in self._solved])
        priors = self._stiffness * np.r_[~self._pinned, np.ones(len(self.fitted))]
        middles = {
            "Noise": self._products(self._solved * self.spectra.noise**2),
            "Misfit": (swayed @ swayed.T).astype(float),
            "Priors": np.diag(priors),
        }
        result = {name: respond @ middle @ respond.T for name, middle in middles.items()}
        for name, change in self._errors():
            moved = respond @ self._products(change[None])[:, 0]
            result[name] = result.get(name, 0) + np.outer(moved, moved)
        return result

    def _errors(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield what one standard deviation of each assumption does to the signal."""
        curves, head = self.curves(), self._head
        levels = dict(zip(self.names, self.levels.tolist(), strict=True))
        assumed = [name for name in self._uncertain if name not in self.fitted]
        for name, slope in zip(assumed, self._slopes(assumed), strict=True):
            yield "LesionT2star" if name.startswith(LESION) else name, prior(name)[1] * slope
        for name, column, pinned in zip(self.names, self._columns(), self._pinned, strict=True):
            if pinned and name.endswith(WET):
                yield "HiddenFluid", HIDDEN_SHARE[1] * column
            elif pinned:
                yield "EyeDephasing", _UNSEEN_LOSS * column
        for name in filter(levels.__contains__, head.borders):
            surface = head.borders[name] * curves[head.parts[name].pool]
            if name.startswith(LESION):
                contrast = levels[name] - levels.get("wm", TISSUE_OVER_FLUID)
                yield "LesionBorder", BORDER_MM * contrast * surface
            elif name == "wm":
                contrast = levels["wm"] - levels["cortical_gm"]
                yield "WhiteMatterBorder", BORDER_MM * contrast * surface
            else:
                yield "ReferenceBorder", BORDER_MM * levels[name] * surface
