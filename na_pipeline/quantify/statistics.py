"""The tables of one scan: regional statistics and their ratios."""

import tomllib
from collections.abc import Mapping
from importlib.resources import files

import numpy as np
import pandas as pd

from na_pipeline.anatomy.regions import Region, Regions

RATIOS = {"gm_wm": "wm", "gm_brainstem": "brainstem"}  # what cortical_gm is divided by
_COLUMNS = tomllib.loads((files("na_pipeline.quantify") / "columns.toml").read_text("utf-8"))
STATS_COLUMNS, RATIO_COLUMNS, PVC_COLUMNS = (_COLUMNS[n] for n in ("stats", "ratios", "corrected"))
PVC_ENDINGS = ("_pvc", "_pvc_se", "_pvc_noise")


def regional_statistics(
    images: Mapping[str, np.ndarray],
    regions: Regions,
    units: str,
    t2star_ms: np.ndarray | None = None,
) -> pd.DataFrame:
    """Return a row for each method and region, with NaN where there is no value.

    ``images`` holds each method's calibrated map; ``t2star_ms`` is the map of AGRdm.
    """
    rows = []
    for method, image in images.items():
        decay = t2star_ms if method == "AGRdm" else None
        for name, region in regions.regions.items():
            row = {
                "method": method,
                "region": name,
                "units": units,
                "parcellation": regions.backend,
            }
            rows.append(row | _describe(region, image, decay))
    return pd.DataFrame(rows, columns=list(STATS_COLUMNS))


def ratios(stats: pd.DataFrame) -> pd.DataFrame:
    """Return the ratios of regional means for each method of ``regional_statistics``."""
    rows = []
    for method, table in stats.groupby("method", sort=False):
        means = table.set_index("region")["mean"]
        divisors = means[list(RATIOS.values())]
        quotients = means["cortical_gm"] / divisors.where(divisors > 0)
        rows.append((method, *quotients, table["parcellation"].iloc[0]))
    return pd.DataFrame(rows, columns=list(RATIO_COLUMNS))


def _describe(region: Region, image: np.ndarray, t2star_ms: np.ndarray | None) -> dict[str, float]:
    if not region.voxels.size:
        return {}
    values, mean = region.values(image), region.mean(image)
    row = {
        "mean": mean,
        "median": _median(values, region.fractions),
        "sd": float(np.sqrt(np.average((values - mean) ** 2, weights=region.fractions))),
        "volume_ml": region.volume_ml,
    }
    if t2star_ms is not None:
        # T2* runs to infinity as the decay ratio nears 1, so a mean would report the map's cap.
        row["t2star_ms"] = _median(region.values(t2star_ms), region.fractions)
    return row


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights.astype(float), method="inverted_cdf"))
