"""The study's results as tables, a Markdown page and a figure."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from na_pipeline.io.files import atomic_path, write_json, write_text
from na_pipeline.settings import METHODS
from na_pipeline.simulate import measures
from na_pipeline.simulate.study import KNOWN_DECAY, Experiment, Realisation

PAGE = "study.md"
_FIGURE = "bias_noise.png"
_STYLES = {"CR": ("#0072B2", "o"), "AGR": ("#E69F00", "s"), "AGRdm": ("#009E73", "^")}
_S1_COLUMNS = {
    "AGR": "agr_percent",
    "AGRdm": "agrdm_percent",
    KNOWN_DECAY: "known_decay_percent",
    "perfect": "perfect_image_percent",
}


def write_summary(
    folder: Path,
    experiment: Experiment,
    clean: Realisation,
    noisy: Sequence[Realisation],
    record: dict[str, object],
) -> list[Path]:
    """Measure the realisations and write the results; ``record`` goes into ``study.json``."""
    regions, protocol = experiment.regions, experiment.protocol
    first_ms, second_ms = protocol.echo_times_ms[:2]
    curves = measures.bias_and_noise(regions, noisy)
    t2star = measures.t2star(regions, noisy, second_ms - first_ms)
    table_s1 = measures.noise_free_bias(regions, clean, experiment.compartments_mmol_l.sum(axis=0))
    tables = {
        "bias_noise.tsv": curves,
        "t2star.tsv": t2star,
        "table_s1.tsv": table_s1.rename(columns=_S1_COLUMNS),
    }
    for name, table in tables.items():
        text = table.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.5g")
        write_text(folder / name, text)
    with atomic_path(folder / _FIGURE) as partial:
        bias_noise_figure(curves).savefig(partial, dpi=100)

    stopped = Counter(key for realisation in (clean, *noisy) for key in realisation.unconverged)
    limits = [f"{method} at {weight:g} ({n})" for (method, weight), n in stopped.items()]
    write_json(
        folder / "study.json",
        record
        | {"Realisations": len(noisy), "Protocol": asdict(protocol), "AtIterationLimit": limits},
    )
    weights = curves.groupby("method", sort=False)["weight"].unique()
    template = (files("na_pipeline.simulate") / "study_page.txt").read_text("utf-8")
    page = template.format(
        count=len(noisy),
        matrix=protocol.matrix,
        grid=len(experiment.prior.data),
        limits=f"\nStopped by the iteration limit: {', '.join(limits)}.\n" if limits else "",
        figure=_FIGURE,
        weights="; ".join(f"{m} {', '.join(f'{w:g}' for w in ws)}" for m, ws in weights.items()),
        bias=_markdown(_by_method(curves, "bias_percent")),
        noise=_markdown(_by_method(curves, "noise_percent")),
        rmse=_markdown(_by_method(curves, "rmse_percent")),
        t2star=_markdown(
            t2star[t2star["region"].isin(["cortical_gm", "wm", "ventricles"])].rename(
                columns={"mean_ms": "mean", "median_ms": "median", "of_mean_ratio_ms": "of mean r"}
            )
        ),
        table_s1=_markdown(table_s1.rename(columns={"perfect": "perfect image"})),
    )
    write_text(folder / PAGE, page)
    return [folder / name for name in (PAGE, _FIGURE, "study.json", *tables)]


def bias_noise_figure(curves: pd.DataFrame) -> Figure:
    """Plot bias against noise for each region; a marker grows with the weight."""
    regions = curves.groupby("region", sort=False)
    columns = math.ceil(len(regions) / 2)
    figure = Figure(figsize=(2.4 * columns, 4.8), layout="constrained")
    for place, (region, rows) in enumerate(regions, 1):
        axes = figure.add_subplot(2, columns, place, title=region)
        axes.axhline(0, color="0.6", linewidth=0.8)
        for method, (colour, marker) in _STYLES.items():
            x, y = (rows[rows["method"] == method][f"{c}_percent"] for c in ("noise", "bias"))
            axes.plot(x, y, color=colour, linewidth=1)
            sizes = [12 + 18 * level for level in range(len(x))]
            axes.scatter(x, y, sizes, color=colour, marker=marker, label=method)
        axes.axvline(0, color="0.6", linewidth=0.8)
    figure.supxlabel("Noise (%); larger markers are higher weights", fontsize="medium")
    figure.supylabel("Bias (%)", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    return figure


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "n/a" if math.isnan(value) else f"{value:z.1f}"
    return str(value)


def _by_method(curves: pd.DataFrame, column: str) -> pd.DataFrame:
    cells = curves.groupby(["region", "method"], sort=False)[column]
    wide = cells.agg(lambda values: ", ".join(map(_cell, values))).unstack()
    return wide.loc[curves["region"].unique(), list(METHODS)].reset_index()


def _markdown(table: pd.DataFrame) -> str:
    if "weight" in table:
        table = table.assign(weight=table["weight"].map("{:g}".format))
    rule = ["---"] + ["---:"] * (table.shape[1] - 1)
    rows = [table.columns, rule, *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in rows)
