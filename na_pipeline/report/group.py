"""The group level: tables and a report, from the derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from na_pipeline.errors import UsageError
from na_pipeline.findings import Finding
from na_pipeline.group import quality as group_quality
from na_pipeline.group.gathering import ENTITY_COLUMNS, Analysis, Cohort, read_cohort
from na_pipeline.group.tables import write_group_tables
from na_pipeline.io.tables import MISSING
from na_pipeline.report import group_plots
from na_pipeline.report.page import as_text, embed, plain_style, write_page
from na_pipeline.report.wording import sentences

_DEFAULT_COLUMN = "group"
_MAX_PLOTTED_ANALYSES = 6


@dataclass(frozen=True)
class GroupOutputs:
    """What the group level wrote, and the warnings at the top of its report."""

    report: Path
    tables: tuple[Path, ...]
    n_scans: int
    warnings: tuple[str, ...]


def run_group(
    output_dir: Path,
    bids_dir: Path | None,
    *,
    participants: Sequence[str] = (),
    group_by: str | None = None,
) -> GroupOutputs:
    """Write the group tables and ``group.html``.

    Parameters
    ----------
    bids_dir
        The raw dataset, if it is at hand: for ``participants.tsv`` and to tell who is missing.
    participants
        Labels, with or without ``sub-``. All by default.
    group_by
        A column of ``participants.tsv``, or session_id, acq_id or run_id, to plot by. By default
        ``group``, if the table has it.
    """
    cohort = read_cohort(output_dir, bids_dir, participants)
    column = _choose_column(cohort, group_by)
    quality = group_quality.assess(cohort)
    if flagged := [scan for scan in quality if scan.flagged]:
        cohort.warnings.append(Finding("scans-flagged", flagged=len(flagged), scans=len(quality)))
    warnings = sentences(cohort.warnings)
    tables = write_group_tables(output_dir, cohort, quality)
    with plain_style():
        views = [
            _view(cohort, analysis, column, plot=place < _MAX_PLOTTED_ANALYSES)
            for place, analysis in enumerate(cohort.analyses)
        ]
    ids = {member.identity["participant_id"] for member in cohort.members}
    report = write_page(
        output_dir / "group.html",
        "group.html",
        cohort=cohort,
        n_participants=len(ids),
        reports={path.stem for path in output_dir.glob("sub-*.html")},
        warnings=warnings,
        quality=quality,
        flagged=flagged,
        limits=group_quality,
        views=views,
        column=column,
        tables=[path.name for path in tables],
        summary=group_plots.summary,
        as_text=as_text,
    )
    return GroupOutputs(report, tuple(tables), len(cohort.members), warnings)


def _choose_column(cohort: Cohort, group_by: str | None) -> str | None:
    columns = cohort.participants.columns
    if group_by is None:
        return _DEFAULT_COLUMN if _DEFAULT_COLUMN in columns else None
    if group_by in (*columns, *ENTITY_COLUMNS):
        return group_by
    path = cohort.participants.path
    cause = f"{path} has no such column" if path else "no participants.tsv was found"
    raise UsageError(
        f"--group-by names {group_by!r}, but {cause}. "
        f"Choose from: {', '.join((*columns, *ENTITY_COLUMNS))}."
    )


def _view(cohort: Cohort, analysis: Analysis, column: str | None, *, plot: bool) -> dict[str, Any]:
    """Gather what the page shows of one analysis."""
    measures = group_plots.measures(analysis)
    view: dict[str, Any] = {
        "analysis": analysis,
        "measures": measures,
        "methods": group_plots.methods_of(measures),
        "by_method": embed(group_plots.by_method(measures)) if measures and plot else None,
        "by_column": None,
        "levels": None,
    }
    if measures and column:
        own = column in cohort.participants.columns
        rows = (
            cohort.participants.row(m.identity) if own else m.identity for m in analysis.members
        )
        cells = [row.get(column, MISSING) for row in rows]
        view["levels"] = group_plots.levels(cells)
        if plot:
            view["by_column"] = embed(group_plots.by_column(measures, column, cells))
    return view
