"""The one value for each region that a study should use."""

import numpy as np
import pandas as pd

from na_pipeline.quantify.partial_volume import Corrected
from na_pipeline.quantify.statistics import RATIOS


def recommended(
    stats: pd.DataFrame, ratios: pd.DataFrame, corrected: Corrected | None, reference: str
) -> pd.DataFrame:
    """Return the corrected value of each region where there is one, else the best plain mean.

    Parameters
    ----------
    stats, ratios
        The plain tables, the fullest method last.
    corrected
        The tissue model's values, if it was fitted.
    reference
        The kind of reference. A fluid's own row is then its given concentration.
    """
    corrected = corrected or Corrected()
    method, units = stats.iloc[-1][["method", "units"]]
    means = stats[stats["method"] == method].set_index("region")["mean"]
    order = ["whole_brain", *means.index.drop("whole_brain")]
    plain = means[order].to_dict() | ratios.iloc[-1][list(RATIOS)].to_dict()
    decay = "measured" if corrected.details.get("DecayMeasured") else "assumed"
    rows = []
    for name, mean in plain.items():
        value, se, basis = mean, np.nan, f"plain mean of {method}, not corrected"
        if estimate := corrected.regions.get(name) or corrected.ratios.get(name):
            value, se = estimate.value, estimate.uncertainty
            basis = f"corrected for partial volume and {decay} decay"
        if np.isnan(value):
            basis = "no label"
        elif name == reference:
            se, basis = np.nan, "reference" if estimate else f"reference; {basis}"
        rows.append((name, value, se, "1" if name in RATIOS else units, basis))
    return pd.DataFrame(rows, columns=["region", "value", "se", "units", "basis"])
