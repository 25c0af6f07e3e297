"""Plots and summaries of one analysis of a cohort."""

import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from na_pipeline.bids.naming import natural_key
from na_pipeline.group.gathering import LONG_ONLY, Analysis
from na_pipeline.io.tables import MISSING, number
from na_pipeline.quantify.statistics import RATIOS
from na_pipeline.report.page import METHOD_COLOURS, RECOMMENDED, label, main_regions
from na_pipeline.settings import RECONSTRUCTIONS

MAX_LEVELS = 8
OTHER = "(all others)"
_PER_ROW = 5
_MAX_LABEL_LENGTH = 24


@dataclass(frozen=True, eq=False)
class Measure:
    """One quantity: for each method that gives it, a value for every scan, or NaN."""

    title: str
    values: dict[str, np.ndarray]
    bases: tuple[str, ...] = ()

    @property
    def best(self) -> str:
        """The last of its keys: the recommended value if it has one, else the fullest method."""
        return next(reversed(self.values))


def measures(analysis: Analysis) -> list[Measure]:
    """Return what can be compared between an analysis's scans: never arbitrary units."""
    members, coarse = analysis.members, analysis.recipe["CoarseLabels"]
    regions = [r for r in main_regions(coarse) if r != "vitreous"]
    few = ("whole_brain",) if coarse else ("cortical_gm", "wm")
    ratios = dict.fromkeys(c for m in members for row in m.ratios[:1] for c in row)
    columns = dict.fromkeys(c for m in members for row in m.stats[:1] for c in row)
    wanted: list[tuple[str, str | None, str]] = [
        (label(column), None, column) for column in ratios if column not in LONG_ONLY
    ]
    for column in columns:
        if column in LONG_ONLY or not (analysis.calibrated or column == "t2star_ms"):
            continue
        if column == "mean":
            wanted += [(f"{label(region)} (mmol/L)", region, column) for region in regions]
        else:
            wanted += [(f"{label(r)}: {label(column)}", r, column) for r in few]
    found = []
    for title, region, column in wanted:
        arrays = {
            m: np.array([s.value(m, region, column) for s in members]) for m in RECONSTRUCTIONS
        }
        bases: list[str] = []
        if column in ("mean", *RATIOS):
            rows = (member.recommended.get(region or column, {}) for member in members)
            arrays[RECOMMENDED] = np.array([number(row.get("value", MISSING)) for row in rows])
            bases = analysis.bases(region or column)
        if values := {m: array for m, array in arrays.items() if np.isfinite(array).any()}:
            found.append(Measure(title, values, tuple(bases)))
    return found


def methods_of(measures: list[Measure]) -> list[str]:
    """Return the methods that give any value, from the plainest to the recommended values."""
    return [name for name in METHOD_COLOURS if any(name in m.values for m in measures)]


def levels(cells: list[str]) -> dict[str, np.ndarray] | None:
    """Return the scans in each level of a column, or None if it is continuous."""
    counts = Counter(cells)
    given = [cell for cell in counts if cell != MISSING]
    numeric = all(math.isfinite(_typed_number(cell)) for cell in given)
    if numeric and len(given) > MAX_LEVELS:
        return None
    kept = [cell for cell, _ in counts.most_common() if cell != MISSING][:MAX_LEVELS]
    kept.sort(key=_typed_number if numeric else natural_key)
    names = np.array([c if c in kept or c == MISSING else OTHER for c in cells], object)
    return {name: names == name for name in (*kept, OTHER, MISSING) if (names == name).any()}


def by_method(measures: list[Measure]) -> Figure:
    """A panel for each measure, with the methods side by side."""
    figure, panels = _panels(measures, 2.5)
    for axes, measure in zip(panels, measures, strict=True):
        for place, (method, values) in enumerate(measure.values.items()):
            _strip(axes, place, 0.6, values, METHOD_COLOURS[method])
        _name_places(axes, list(measure.values))
    figure.tight_layout()
    return figure


def by_column(measures: list[Measure], column: str, cells: list[str]) -> Figure:
    """A panel for each measure, against a column of participants.tsv."""
    figure, panels = _panels(measures, 3.0)
    groups = levels(cells)
    for axes, measure in zip(panels, measures, strict=True):
        axes.set_xlabel(_printable(column))
        width = 0.8 / len(measure.values)
        for index, (method, values) in enumerate(measure.values.items()):
            if groups is None:
                _dots(
                    axes, np.array(list(map(_typed_number, cells))), values, METHOD_COLOURS[method]
                )
            for place, inside in enumerate((groups or {}).values()):
                x = place - 0.4 + (index + 0.5) * width
                _strip(axes, x, 0.85 * width, values[inside], METHOD_COLOURS[method])
        if groups:
            _name_places(axes, [_printable(name) for name in groups])
    methods = methods_of(measures)
    keys = [Line2D([], [], marker="o", linestyle="", color=METHOD_COLOURS[m]) for m in methods]
    figure.legend(keys, methods, loc="upper left", ncols=len(methods), frameon=False)
    figure.tight_layout(rect=(0, 0, 1, 1 - 0.35 / figure.get_figheight()))
    return figure


def summary(values: np.ndarray | None) -> str:
    """Return mean, standard deviation and count as text."""
    known = values[np.isfinite(values)] if values is not None else np.array([])
    if not known.size:
        return MISSING
    digits = 1 if abs(known.mean()) >= 10 else 2
    spread = f" ± {known.std(ddof=1):.{digits}f}" if known.size > 1 else ""
    return f"{known.mean():.{digits}f}{spread} ({known.size})"


def _panels(measures: list[Measure], height: float) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(len(measures) / _PER_ROW)
    figure = Figure(figsize=(12.4, height * rows))
    panels = [figure.add_subplot(rows, _PER_ROW, place + 1) for place in range(len(measures))]
    for axes, measure in zip(panels, measures, strict=True):
        axes.set_title(measure.title, fontsize=9.5, fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=5)
        axes.ticklabel_format(useOffset=False)
        axes.tick_params(labelsize=9)
    return figure, panels


def _strip(axes: Axes, x: float, width: float, values: np.ndarray, colour: str) -> None:
    """Draw every scan, with the median and the quartiles."""
    known = values[np.isfinite(values)]
    if known.size:
        spread = (np.arange(known.size) * 0.618 + 0.5) % 1 - 0.5  # even, and the same on every run
        _dots(axes, x + 0.8 * width * spread, known, colour)
        low, median, high = np.percentile(known, (25, 50, 75))
        xs = [x - width / 2, x + width / 2, np.nan, x, x]
        axes.plot(xs, [median, median, np.nan, low, high], color="black", linewidth=1.2)


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    many = len(y) > 100
    size, alpha = (2.5, 0.4) if many else (4.5, 0.75)
    axes.plot(
        x, y, "o", color=colour, markersize=size, markeredgewidth=0, alpha=alpha, rasterized=many
    )


def _name_places(axes: Axes, names: list[str]) -> None:
    crowded = len(names) * max(map(len, names)) > 24
    axes.set_xticks(range(len(names)), names)
    for text in axes.get_xticklabels() if crowded else ():
        text.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")
    axes.set_xlim(-0.6, len(names) - 0.4)


def _typed_number(cell: str) -> float:
    """Read a number as people type it. 1,234 may mean two things, and stays text."""
    return number(re.sub(r",(?![0-9]{3}$)", ".", cell).replace("\N{MINUS SIGN}", "-"))


def _printable(text: str) -> str:
    """Return a user's text short enough for a plot, without characters that XML forbids."""
    text = "".join(character if character.isprintable() else " " for character in text)
    if len(text) <= _MAX_LABEL_LENGTH:
        return text
    half = _MAX_LABEL_LENGTH // 2
    return f"{text[:half]}…{text[1 - half :]}"
