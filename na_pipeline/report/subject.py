"""The report of one subject: a single HTML file, made from the derivatives alone."""

from dataclasses import dataclass, field
from pathlib import Path

from na_pipeline.bids import naming
from na_pipeline.bids.record import ScanRecord, subject_lock, subject_records
from na_pipeline.errors import InputError, UsageError
from na_pipeline.io.tables import MISSING, SUMMARY_COLUMNS, Row, read_rows
from na_pipeline.quantify.statistics import RATIOS
from na_pipeline.report import methods
from na_pipeline.report.figures import ScanFigures
from na_pipeline.report.page import embed, main_regions, plain_style, write_page
from na_pipeline.report.tubes import tube_line

_SLICES = ("registration", "maps", "regions", "calibration", "field_map", "residual")
_SAID_ONCE = ("region", "method", "units", "parcellation")  # in headings, not in every row


@dataclass
class _ScanView:
    """What the page shows of one scan."""

    record: ScanRecord
    figures: dict[str, str] = field(default_factory=dict)
    legend: dict[str, str] = field(default_factory=dict)
    summary: list[Row] = field(default_factory=list)
    regions: dict[str, list[Row]] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    ratios: list[Row] = field(default_factory=list)
    ratio_columns: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @property
    def main_regions(self) -> list[str]:
        return main_regions(bool(self.record.section("Parcellation").get("Coarse")))


def write_subject_report(output_dir: Path, subject: str) -> Path:
    """Write ``sub-<subject>.html`` for every scan of the subject that has a record.

    The subject's lock is held from reading to writing, so when the jobs of two sessions end
    together, the report that stays has both.
    """
    if not subject_records(output_dir, subject):
        raise UsageError(
            f"{output_dir} holds no results of sub-{subject}. Run the participant level first."
        )
    with subject_lock(output_dir, subject), plain_style():
        return write_page(
            output_dir / f"sub-{subject}.html",
            "subject.html",
            subject=subject,
            methods=methods,
            scans=[_view(record) for record in subject_records(output_dir, subject)],
        )


def _view(record: ScanRecord) -> _ScanView:
    """Gather a scan's figures and tables. A damaged file costs only the parts that need it."""
    view = _ScanView(record)
    if not record.methods:
        return view
    figures = ScanFigures(record)
    for name in (*_SLICES, "convergence"):
        try:
            if figure := getattr(figures, name)():
                view.figures[name] = embed(figure, slices=name in _SLICES)
        except InputError as error:
            view.problems.append(
                f"{Path(error.source).name} is missing or damaged, so figures are left out. "
                "Run the participant level again for this subject."
            )
    if "regions" in view.figures:
        view.legend = {name: colour for name, (_, colour) in figures.painted.items()}
    if line := tube_line(record.section("Calibration")):
        view.figures["tube_line"] = embed(line)
    if naming.SUMMARY in record.products:
        try:
            rows = read_rows(record.files.path(naming.SUMMARY), list(SUMMARY_COLUMNS))
        except InputError as error:
            view.problems.append(str(error))
        else:
            known = {row["region"]: row for row in rows if row["value"] != MISSING}
            view.summary = [known[name] for name in (*view.main_regions, *RATIOS) if name in known]
    if naming.STATS in record.products:
        try:
            stats = read_rows(record.files.path(naming.STATS), ("method", "region"))
            view.ratios = read_rows(record.files.path(naming.RATIOS), ("method",))
        except InputError as error:
            view.problems.append(str(error))
        else:
            view.columns, view.ratio_columns = _filled(stats), _filled(view.ratios)
            for row in stats:
                if row.get("mean") != MISSING:
                    view.regions.setdefault(row["region"], []).append(row)
            view.regions = {
                n: view.regions[n] for n in view.main_regions if n in view.regions
            } | view.regions
    view.problems = list(dict.fromkeys(view.problems))
    return view


def _filled(rows: list[Row]) -> list[str]:
    """Return the columns of measures that have any value, including ones of later releases."""
    columns = (column for column in (rows[0] if rows else ()) if column not in _SAID_ONCE)
    return [column for column in columns if any(row[column] != MISSING for row in rows)]
