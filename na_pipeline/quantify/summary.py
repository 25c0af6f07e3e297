"""The one value for each region that a study should use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from na_pipeline.quantify.partial_volume import Corrected, Estimate
from na_pipeline.quantify.statistics import RATIOS


def recommended(
    stats: pd.DataFrame, ratios: pd.DataFrame, corrected: Corrected | None, scale: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the corrected value of each region where there is one, else the best plain mean.

    Parameters
    ----------
    stats, ratios
        The plain tables, the fullest method last.
    corrected
        The tissue model's values, if it was fitted.
    scale
        The details of the calibration. A reference fluid's own row is its given concentration.
    """
    corrected = corrected or Corrected()
    method, units = stats.iloc[-1][["method", "units"]]
    means = stats[stats["method"] == method].set_index("region")["mean"]
    order = ["whole_brain", *means.index.drop("whole_brain")]
    plain = means[order].to_dict() | ratios.iloc[-1][list(RATIOS)].to_dict()
    rows = []
    for name, mean in plain.items():
        estimate = corrected.regions.get(name) or corrected.ratios.get(name)
        value, se, basis = best_value(mean, estimate, method, corrected)
        if np.isnan(value):
            basis = "no label"
        elif name == scale["Reference"]:
            se, basis = np.nan, "reference" if estimate else f"reference; {basis}"
        else:
            basis += t1_remark(scale)
        rows.append((name, value, se, "1" if name in RATIOS else units, basis))
    return pd.DataFrame(rows, columns=["region", "value", "se", "units", "basis"])


def best_value(
    mean: float, estimate: Estimate | None, method: str, corrected: Corrected
) -> tuple[float, float, str]:
    """Return the value, uncertainty and basis of an estimate, or else of a method's plain mean."""
    if not estimate:
        return mean, np.nan, f"plain mean of {method}, not corrected"
    decay = "measured" if corrected.details.get("DecayMeasured") else "assumed"
    return estimate.value, estimate.uncertainty, f"corrected for partial volume and {decay} decay"


def t1_remark(scale: Mapping[str, Any]) -> str:
    """Return what ends a basis if the details of the calibration show no correction for T1."""
    return "" if "Saturation" in scale else "; full T1 recovery assumed"
