"""Regional concentrations corrected for partial volume and decay, and their uncertainty."""

from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from na_pipeline.anatomy.regions import Regions
from na_pipeline.findings import Finding, clause
from na_pipeline.quantify.compartments import find_compartments
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.estimates import MAX_UNCERTAINTY, Estimate, RegionalValues
from na_pipeline.quantify.focal import Focal, fit_around_foci
from na_pipeline.quantify.reference import FLUID_MMOL_L, FLUIDS
from na_pipeline.quantify.relaxation import prior
from na_pipeline.quantify.scale import Calibration
from na_pipeline.quantify.statistics import PVC_ENDINGS, RATIOS
from na_pipeline.quantify.tissue_model import TissueModel
from na_pipeline.recon.problem import Problem
from na_pipeline.recon.spectra import Spectra, echo_spectra

MIN_BRAIN_ML = 100.0
T2STAR_FACTORS = (0.3, 2.5)  # over the assumed T2*, beyond which the echoes are not of a brain
MAX_SURPRISE = 3.0  # standard deviations of a prior, from which a fitted decay is remarked on
DOUBTFUL_UNCERTAINTY = 0.12  # of cortex or white matter


@dataclass(frozen=True, eq=False)
class Corrected:
    """Corrected values in the calibration's units. What could not be corrected is left out."""

    regions: dict[str, Estimate] = field(default_factory=dict)
    ratios: dict[str, Estimate] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    pieces: tuple[Estimate | None, ...] = ()  # in the order of the regions' lesion_pieces
    focal: Focal | None = None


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
    head = find_compartments(regions, spectra, calibration.tubes)
    if calibration.correction:
        head = head.under(calibration.correction.tissue_gain)
    fit = partial(TissueModel, spectra, assumed=decay or DecaySettings(), threads=threads or 1)
    model, focal = fit_around_foci(fit, head, regions.dseg)
    slower = model.relaxation.factor("TissueT2star")
    if not (model.settled and T2STAR_FACTORS[0] < slower < T2STAR_FACTORS[1]):
        return _skipped(clause("decay-implausible"))

    values = RegionalValues(model, head, regions, calibration)
    if "whole_brain" not in values.named:
        return _skipped(clause("too-uncertain", limit=MAX_UNCERTAINTY))
    details = {
        "Corrected": True,
        "ResolutionMm": round(0.5 / spectra.lattice.limit, 1),
        "Factor": values.factor(model.levels) / model.unit,
        **_describe_decay(model),
        **({"CortexUncertaintyPercent": values.budget} if values.budget else {}),
    }
    warnings = _doubts(model, values.named, calibration)
    if focal.foci:
        details["Foci"] = [
            {"PositionMm": list(f.position_mm), "VolumeMl": f.volume_ml, "PeakZ": f.peak_z}
            for f in focal.foci
        ]
        warnings.append(Finding("focal-signal", volumes_ml=[f.volume_ml for f in focal.foci]))
    estimates = {name: e for name, e in values.named.items() if name not in RATIOS}
    ratios = {name: e for name, e in values.named.items() if name in RATIOS}
    return Corrected(estimates, ratios, details, tuple(warnings), values.pieces, focal)


def _describe_decay(model: TissueModel) -> dict[str, Any]:
    relaxation = model.relaxation
    details: dict[str, Any] = {"DecayMeasured": bool(model.fitted), "Fitted": model.fitted}
    for pool, name in (("white", "WhiteMatter"), ("grey", "GreyMatter")):
        share, short_ms, long_ms = relaxation.components(pool)
        details[f"{name}ShortT2starMs"] = round(short_ms, 2)
        details[f"{name}LongT2starMs"] = round(long_ms, 1)
    details["ShortFraction"] = round(share, 2)
    details["FluidT2starMs"] = round(relaxation.components("fluid")[1], 1)
    if "VitreousT2star" in model.fitted:
        details["VitreousT2starMs"] = round(relaxation.components("vitreous")[1], 1)
    if "Readout" in model.fitted:
        details["ReadoutOverAssumed"] = round(relaxation.factor("Readout"), 2)
    return details


def _doubts(
    model: TissueModel, estimates: dict[str, Estimate], calibration: Calibration
) -> list[Finding]:
    """Return what the fit itself holds against its values."""
    found = []
    for name in {"TissueT2star", "GreyMatterT2star"}.intersection(model.fitted):
        mean, spread = prior(name)
        if abs(surprise := model.relaxation.log(name) - mean) > MAX_SURPRISE * spread:
            found.append(Finding("decay-unusual", name=name, factor=np.exp(surprise)))
    if (kind := calibration.details.get("Reference")) in FLUIDS:
        (other,) = set(FLUIDS) - {kind}
        if estimate := estimates.get(other):
            # The two fluids hold the same sodium to a few percent, whatever value the user gave.
            given = calibration.details.get("Concentration", FLUID_MMOL_L)
            if abs(estimate.value - given) > 2 * estimate.uncertainty:
                read = {"value": estimate.value, "se": estimate.uncertainty, "given": given}
                found.append(Finding("fluids-disagree", kind=kind, other=other, **read))
    main = [name for name in ("cortical_gm", "wm") if name in model.names]
    errors = [e.uncertainty / e.value if (e := estimates.get(name)) else 1.0 for name in main]
    if max(errors, default=0) > DOUBTFUL_UNCERTAINTY:
        found.append(Finding("values-uncertain", limit=DOUBTFUL_UNCERTAINTY))
    return sorted(found, key=repr)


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
