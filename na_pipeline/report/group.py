"""The group level: tables, statistics and a report, from the derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from na_pipeline.findings import Finding
from na_pipeline.group import cells
from na_pipeline.group.gathering import Cohort, read_cohort
from na_pipeline.group.map_files import write_maps
from na_pipeline.group.quality import assess
from na_pipeline.group.settings import MapSettings
from na_pipeline.group.study import Study, column_named, study_cohort
from na_pipeline.group.study_tables import write_study_tables
from na_pipeline.group.tables import write_group_tables
from na_pipeline.group.voxelwise import study_maps
from na_pipeline.report.group_page import GroupPage
from na_pipeline.report.wording import sentences

_DEFAULT_COLUMN = "group"


@dataclass(frozen=True)
class GroupOutputs:
    """What the group level wrote, and the warnings of its report."""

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
    model: str | None = None,
    controls: str | None = None,
    permutations: int = MapSettings.permutations,
    smoothing_mm: float = MapSettings.smoothing_mm,
) -> GroupOutputs:
    """Write the group tables, maps and figures, and ``group.html``. A wrong call writes nothing.

    Parameters
    ----------
    bids_dir
        The raw dataset, if it is at hand: for ``participants.tsv`` and to tell who is missing.
    participants
        Labels, with or without ``sub-``. All by default.
    group_by
        A column of ``participants.tsv`` or of the sessions files, or session_id, acq_id or run_id,
        to plot by. By default the model's first column, that of the controls, or ``group``.
    model
        A formula of such columns, as in ``group + age + sex``.
    controls
        ``COLUMN=LEVEL``, for the other scans' z-scores.
    permutations, smoothing_mm
        For the model's voxelwise test, if the scans have maps in standard space. With no
        permutations there are only the mean and SD maps.
    """
    cohort = read_cohort(output_dir, bids_dir, participants)
    column = column_named(cohort, "--group-by", group_by) if group_by else None
    study = study_cohort(cohort, model, controls)
    column = column or _default_column(cohort, study)
    maps, of_maps = study_maps(study, column, MapSettings(permutations, smoothing_mm))
    quality = assess(cohort)

    findings = [*study.warnings, *of_maps, *cohort.warnings]
    if column and (odd := cells.not_a_number([member.cell(column) for member in cohort.members])):
        findings.append(Finding("column-not-numeric", column=column, value=odd))
    if failed := [m.identity["scan_id"] for m in cohort.members if m.verdict == "fail"]:
        findings.insert(0, Finding("scans-failed", names=failed))
    if flagged := sum(scan.flagged for scan in quality):
        findings.append(Finding("scans-flagged", flagged=flagged, scans=len(quality)))
    warnings = sentences(findings)

    tables = write_group_tables(output_dir, cohort, quality)
    tables += write_study_tables(output_dir, cohort, study, maps)
    write_maps(output_dir, maps)
    report = GroupPage(output_dir, cohort, study, maps, quality, column).write(warnings, tables)
    return GroupOutputs(report, tuple(tables), len(cohort.members), warnings)


def _default_column(cohort: Cohort, study: Study) -> str | None:
    if study.model:
        return study.model.formula.columns[0]
    if study.controls:
        return study.controls.column
    return cells.find(_DEFAULT_COLUMN, cohort.participants.columns)
