"""The results of a simulated dataset beside its truth, as tables to print."""

import json
from pathlib import Path

import pandas as pd

from na_pipeline.simulate.dataset import TRUTH_DIR

_RATIOS = {"gm_wm": "GM/WM", "gm_brainstem": "GM/brainstem"}
_TISSUES = ["cortical_gm", "wm", "brainstem"]
_DISEASE = ["tumour", "oedema", "lesion"]


def ratios(raw: Path, derivatives: Path) -> str:
    """Compare the uncorrected tissue ratios of each method."""
    rows, truth = [], _truth(raw)
    for subject, methods in _read(derivatives / "group_ratios.tsv").groupby("participant_id"):
        for key, title in _RATIOS.items():
            found = dict(zip(methods["method"], methods[key], strict=True))
            rows.append({"subject": subject, "ratio": title, **found, "true": truth[key][subject]})
    return _text(pd.DataFrame(rows), "{:.2f}")


def values(raw: Path, derivatives: Path) -> str:
    """Compare the recommended values of the main tissues and of any disease."""
    table, truth = _read(derivatives / "group_summary.tsv"), _truth(raw)
    table = table[table["region"].isin(_TISSUES + _DISEASE)]
    table = table.rename(columns={"participant_id": "subject"})
    table["true"] = [truth[row.region][row.subject] for row in table.itertuples()]
    return _text(table[["subject", "region", "value", "se", "true", "units"]], "{:.1f}")


def effects(raw: Path, derivatives: Path) -> str:
    """Compare the model's group effects with the true difference between these subjects."""
    groups = _read(raw / "participants.tsv").set_index("participant_id")["group"]
    means = _truth(raw).groupby(groups).mean()
    table = _read(derivatives / "group_model.tsv")
    table = table[table["region"].isin(_TISSUES)]
    table["true"] = table["region"].map(means.loc["b"] - means.loc["a"])
    table["q"] = table["q"].map("{:.2g}".format)
    columns = ["region", "effect", "ci_low", "ci_high", "true", "q"]
    return f"Group b minus group a, in mmol/L:\n{_text(table[columns], '{:.1f}')}"


def _truth(raw: Path) -> pd.DataFrame:
    """Return a row for each subject, who must have one scan, and a column for each region."""
    files = sorted((raw / TRUTH_DIR).glob("sub-*.json"))
    rows = {file.name.split("_")[0]: json.loads(file.read_text())["Summary"] for file in files}
    return pd.DataFrame(rows).T


def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t")


def _text(table: pd.DataFrame, number: str) -> str:
    return table.to_string(index=False, float_format=number.format, na_rep="n/a")
