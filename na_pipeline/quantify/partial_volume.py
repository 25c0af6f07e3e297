"""Regional concentrations corrected for partial volume and decay, and their uncertainty."""

from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from na_pipeline.anatomy.regions import Regions
from na_pipeline.findings import Finding, clause
from na_pipeline.quantify.compartments import WET, Compartments, find_compartments
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.reference import FLUIDS
from na_pipeline.quantify.scale import Calibration
from na_pipeline.quantify.statistics import PVC_ENDINGS, RATIOS
from na_pipeline.quantify.tissue_model import TissueModel, fluid_level
from na_pipeline.recon.problem import Problem
from na_pipeline.recon.spectra import Spectra, echo_spectra

MISLABELLED_SHARE = 0.04  # of grey matter that is white, and the reverse, wherever the border lies
# Of a label that holds grey matter, white matter and sulci, which the fit does not weight alike.
COARSE_ERROR = 0.08
MAX_UNCERTAINTY = 0.25  # of the value
MIN_BRAIN_ML = 100.0
T2STAR_FACTORS = (0.3, 2.5)  # over the assumed T2*, beyond which the echoes are not of a brain


@dataclass(frozen=True)
class Estimate:
    """A value with its standard uncertainty, and the part of that which is thermal noise."""

    value: float
    uncertainty: float
    noise: float


@dataclass(frozen=True, eq=False)
class Corrected:
    """Corrected values in the calibration's units. What could not be corrected is left out."""

    regions: dict[str, Estimate] = field(default_factory=dict)
    ratios: dict[str, Estimate] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    pieces: tuple[Estimate | None, ...] = ()  # in the order of the regions' lesion_pieces


def correct_partial_volume(
    problem: Problem,
    regions: Regions,
    calibration: Calibration,
    decay: DecaySettings | None = None,
    *,
    threads: int | None = None,
) -> Corrected:
    """Correct a scan's regions; if it does not allow that, ``details`` says why.

    Parameters
    ----------
    problem
        The scan's samples.
    regions
        Its labels.
    calibration
        Names the reference, which is measured again in the fit, and holds the gain of B1 and T1.
    decay
        What to assume where the echoes do not tell.
    threads
        Cores to use.
    """
    spectra = echo_spectra(problem, threads=threads)
    return correct_spectra(spectra, regions, calibration, decay, threads=threads)


def correct_spectra(
    spectra: Spectra,
    regions: Regions,
    calibration: Calibration,
    decay: DecaySettings | None = None,
    *,
    threads: int | None = None,
) -> Corrected:
    """Do the work of `correct_partial_volume` on spectra."""
    if regions.regions["whole_brain"].volume_ml < MIN_BRAIN_ML:
        return _skipped(clause("no-brain"))
    if calibration.correction:
        spectra = spectra.divided(calibration.correction.tissue_gain)
    head = find_compartments(regions, spectra, calibration.tubes)
    model = TissueModel(spectra, head, decay or DecaySettings(), threads or 1)
    assumed, slower = model.relaxation.assumed, model.relaxation.factor("TissueT2star")
    if not T2STAR_FACTORS[0] < slower < T2STAR_FACTORS[1]:
        return _skipped(clause("decay-implausible"))

    values = _Values(model, head, regions, calibration)
    estimates, budget = values.estimates()
    if "whole_brain" not in estimates:
        return _skipped(clause("too-uncertain", limit=MAX_UNCERTAINTY))
    details = {
        "Corrected": True,
        "ResolutionMm": round(0.5 / spectra.lattice.limit, 1),
        "DecayMeasured": bool(model.fitted),
        "Factor": values.factor(model.levels) / model.unit,
        "WhiteMatterShortT2starMs": round(slower * assumed.t2star_tissue_ms[0], 2),
        "WhiteMatterLongT2starMs": round(slower * assumed.t2star_tissue_ms[1], 1),
        "ShortFraction": assumed.short_fraction,
        "FluidT2starMs": assumed.t2star_fluid_ms,
        **({"CortexUncertaintyPercent": budget} if budget else {}),
    }
    if "Readout" in model.fitted:
        details["ReadoutOverAssumed"] = round(model.relaxation.factor("Readout"), 2)
    ratios = {name: estimates.pop(name) for name in RATIOS if name in estimates}
    return Corrected(estimates, ratios, details)


def with_corrected(
    stats: pd.DataFrame, ratios: pd.DataFrame, corrected: Corrected
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables with more columns, filled in the rows of their last method.

    The values belong to no method, so they are given only once.
    """
    last = stats["method"].iloc[-1]

    def add(table: pd.DataFrame, stem: str, estimates: list[Estimate | None]) -> pd.DataFrame:
        cells = np.array([astuple(e) if e else (np.nan,) * 3 for e in estimates])
        cells[table["method"] != last] = np.nan
        return table.assign(**{stem + end: cells[:, i] for i, end in enumerate(PVC_ENDINGS)})

    stats = add(stats, "mean", [corrected.regions.get(name) for name in stats["region"]])
    for name in RATIOS:
        ratios = add(ratios, name, [corrected.ratios.get(name)] * len(ratios))
    return stats, ratios


def _skipped(reason: dict[str, Any]) -> Corrected:
    warning = Finding("partial-volume-skipped", reason=reason)
    return Corrected(details={"Corrected": False, "Reason": reason["code"]}, warnings=(warning,))


class _Values:
    """The rows of the table, as functions of the model's levels."""

    def __init__(
        self, model: TissueModel, head: Compartments, regions: Regions, calibration: Calibration
    ) -> None:
        self._model, self._head, self._calibration = model, head, calibration
        self._rows = {
            name: (home, *((0.0, 1.0) if piece is None else model.departure(home, piece)))
            for name, (home, piece) in head.rows.items()
        }
        known = {f"tube-{n}": value for n, value in calibration.tube_concentrations.items()}
        if (kind := calibration.details.get("Reference")) in FLUIDS:
            known = {kind: calibration.details["Concentration"]}
        self._known = {name: value for name, value in known.items() if name in head.parts}
        # T1 and the flip angle weight fluid and tubes otherwise than the tissue.
        self._gains = dict.fromkeys((*FLUIDS, *known), 1.0)
        if gains := calibration.correction:
            for name in FLUIDS:
                mean = regions.regions[name].mean(gains.fluid_gain / gains.tissue_gain)
                self._gains[name] = mean if np.isfinite(mean) else 1.0
            if calibration.tubes is not None and calibration.mask is not None:
                mean = np.average(gains.gain / gains.tissue_gain, weights=calibration.mask.data)
                self._gains |= dict.fromkeys(known, float(mean))

    def factor(self, levels: np.ndarray) -> float:
        """Return the concentration that a level of 1 stands for."""
        if not self._known:
            return self._calibration.factor * self._model.unit
        known = np.array(list(self._known.values()))
        signals = [levels[self._model.names.index(n)] / self._gains[n] for n in self._known]
        return float(known @ known / (known @ signals))

    def _table(self, levels: np.ndarray, departures: float = 0.0) -> dict[str, float]:
        factor, offset = self.factor(levels), self._calibration.offset
        found = dict(zip(self._model.names, levels, strict=True))
        volumes = self._head.volumes_ml
        # Hidden fluid takes up part of a label, so its tissue is that much denser.
        dry = {name: 1 - found.get(name + WET, 0.0) / fluid_level(found) for name in volumes}
        signals = {
            "whole_brain": sum(found[name] * ml for name, ml in volumes.items())
            / sum(dry[name] * ml for name, ml in volumes.items()),
            **{
                name: (found[home] + above + departures * (share < 1)) / dry[home]
                for name, (home, above, share) in self._rows.items()
            },
            **{name: found[name] / self._gains[name] for name in FLUIDS if name in found},
        }
        table = {name: factor * signal + offset for name, signal in signals.items()}
        for name, row in RATIOS.items():
            if row in table and "cortical_gm" in table:
                table[name] = table["cortical_gm"] / table[row]
        return table

    def estimates(self) -> tuple[dict[str, Estimate], dict[str, float]]:
        """Return the rows that are certain enough, and what each source adds to the cortex's."""
        levels, names, step = self._model.levels, self._model.names, 1e-4
        table = self._table(levels)
        best = np.array(list(table.values()))

        def slope(change: np.ndarray, departures: float = 0.0) -> np.ndarray:
            changed = self._table(levels + step * change, step * departures)
            return (np.array(list(changed.values())) - best) / step

        slopes = np.stack([slope(change) for change in np.eye(len(levels))], axis=1)
        covariances = self._model.covariances()
        budget = {name: ((slopes @ c) * slopes).sum(axis=1) for name, c in covariances.items()}
        # A piece of a class has only its share of the data to average over.
        own = slope(np.zeros(len(levels)), 1.0) ** 2
        for row, name in enumerate(table):
            home, _, share = self._rows.get(name, ("", 0.0, 1.0))
            for source in ("Noise", "Misfit") if share < 1 else ():
                variance = covariances[source].diagonal()[names.index(home)]
                budget[source][row] += own[row] * variance * (1 / share - 1)
        if {"cortical_gm", "wm"} <= set(names):
            grey, white = names.index("cortical_gm"), names.index("wm")
            purer = np.zeros(len(levels))
            purer[[grey, white]] = np.array([1, -1]) * (levels[grey] - levels[white])
            budget["MixedLabels"] = slope(MISLABELLED_SHARE * purer) ** 2
        if "cerebrum" in names:
            mixed = [n == "whole_brain" or self._rows.get(n, "?")[0] + WET in names for n in table]
            budget["CoarseLabels"] = (COARSE_ERROR * best * mixed) ** 2

        columns = best, np.sqrt(sum(budget.values())), np.sqrt(budget["Noise"])
        estimates = {
            name: Estimate(*map(float, row))
            for name, *row in zip(table, *columns, strict=True)
            if row[1] <= MAX_UNCERTAINTY * row[0]
        }
        if "cortical_gm" not in estimates:
            return estimates, {}
        cortex = list(table).index("cortical_gm")
        shares = {name: 100 * np.sqrt(abs(v[cortex])) / best[cortex] for name, v in budget.items()}
        return estimates, {name: round(float(share), 1) for name, share in shares.items()}
