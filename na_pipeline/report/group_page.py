"""``group.html``: what each of its sections shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from na_pipeline.group import quality as limits
from na_pipeline.group.design import Contrast
from na_pipeline.group.effects import ALPHA
from na_pipeline.group.gathering import Analysis, Cohort, Member
from na_pipeline.group.maps import BLOCK_MM
from na_pipeline.group.permutation import CLUSTER_P
from na_pipeline.group.study import Controls, Model, Study
from na_pipeline.group.voxelwise import Voxelwise
from na_pipeline.quantify.statistics import RATIOS
from na_pipeline.report import group_forest, group_maps, group_plots
from na_pipeline.report.group_svg import Gallery
from na_pipeline.report.page import as_text, plain_style, write_page

_MAX_PLOTTED_ANALYSES = 6


@dataclass
class GroupPage:
    """The report of a cohort. ``column`` is what the scans are plotted by."""

    output_dir: Path
    cohort: Cohort
    study: Study
    maps: Voxelwise | None
    quality: list[limits.Quality]
    column: str | None
    gallery: Gallery = field(default_factory=Gallery)

    def write(self, warnings: Sequence[str], tables: Sequence[Path]) -> Path:
        """Write the figures and the page, and return the page's path."""
        model, controls = self.study.model, self.study.controls
        with plain_style():
            contrasts = [self._contrast(model, c) for c in model.design.contrasts] if model else []
            views = [self._view(analysis) for analysis in self.cohort.analyses]
            means = self._means(self.maps) if self.maps else None
        self.gallery.write(self.output_dir)
        return write_page(
            self.output_dir / "group.html",
            "group.html",
            cohort=self.cohort,
            study=self.study,
            n_participants=len({m.identity["participant_id"] for m in self.cohort.members}),
            warnings=warnings,
            contrasts=contrasts,
            maps=self.maps,
            means=means,
            block_mm=BLOCK_MM,
            cluster_p=CLUSTER_P,
            z_scores=self._z_scores(controls) if controls else None,
            repeats=[row for row in self.study.repeats if row.region.name in self._main],
            quality=self.quality,
            views=views,
            column=self.column,
            tables=[path.name for path in tables],
            limits=limits,
            alpha=ALPHA,
            report_of=self._report_of,
            summary=group_plots.summary,
            title_of=group_plots.region_title,
            estimate=group_forest.estimate,
            probability=group_forest.probability,
            as_text=as_text,
        )

    @cached_property
    def _reports(self) -> set[str]:
        return {path.stem for path in self.output_dir.glob("sub-*.html")}

    def _report_of(self, participant_id: str, scan_id: str) -> str | None:
        anchor = f"#{quote(scan_id)}" if scan_id else ""
        return (
            f"./{quote(participant_id)}.html{anchor}" if participant_id in self._reports else None
        )

    @cached_property
    def _main(self) -> list[str]:
        """The regions whose statistics are shown whatever their result."""
        members = self.study.sample.members
        return [*group_plots.leading_regions(Analysis("", members)), *RATIOS] if members else []

    def _contrast(self, model: Model, contrast: Contrast) -> dict[str, Any]:
        effects = model.effects_of(contrast)
        view: dict[str, Any] = {
            "contrast": contrast,
            "leads": contrast in model.of_interest,
            "effects": effects,
            "n_found": sum(effect.significant for effect in effects),
            "clearest": group_forest.clearest(effects, self._main),
        }
        if effects:
            figure = group_forest.forest(group_forest.worth_showing(effects, self._main))
            title = f"Forest plot of {contrast.meaning}"
            view["forest"] = self.gallery.add(f"forest_{contrast.name}", figure, title)
        if self.maps and (tests := [t for t in self.maps.tests if t.contrast is contrast]):
            figure = group_maps.effect_map(tests[0], sides_known=self.maps.sides_known)
            title = f"Map of {contrast.meaning}"
            view["map"] = self.gallery.add(f"map_{contrast.name}", figure, title)
            view["clusters"] = tests[0].clusters
        return view

    def _means(self, maps: Voxelwise) -> dict[str, str]:
        return self.gallery.add("map_means", group_maps.mean_maps(maps), "Mean and SD maps")

    def _z_scores(self, controls: Controls) -> dict[str, Any]:
        norms = controls.adjusted or controls.norms
        regions = [region for region in norms if region.name in self._main]
        shown = [norms[region] for region in regions]
        rows = [
            (self.study.sample.members[place].identity, [(n.z[place], n.p[place]) for n in shown])
            for place in np.flatnonzero(~controls.is_control)
        ]
        count = max((norm.n_controls for norm in norms.values()), default=0)
        return {"regions": regions, "rows": rows, "n_controls": count}

    def _view(self, analysis: Analysis) -> dict[str, Any]:
        """Gather what the page shows of one analysis, without the scans that failed."""
        usable = replace(analysis, members=[m for m in analysis.members if m.verdict != "fail"])
        measures = group_plots.measures(usable, self._clearest()) if usable.members else []
        points = [self._point(member) for member in usable.members]
        view: dict[str, Any] = {
            "analysis": analysis,
            "measures": measures,
            "methods": group_plots.methods_of(measures),
            "levels": group_plots.levels([p.cell for p in points]) if self.column else None,
            "panels": [],
            "by_method": None,
        }
        if measures and int(analysis.name) <= _MAX_PLOTTED_ANALYSES:
            ending = f"_analysis_{analysis.name}" if len(self.cohort.analyses) > 1 else ""
            for measure in (m for m in measures if m.bases or "T2*" in m.title):
                figure = group_plots.by_column(measure, self.column, points)
                name = f"points_{measure.name}{ending}"
                view["panels"].append(self.gallery.add(name, figure, measure.title))
            figure, title = group_plots.by_method(measures), "Regional values and ratios by method"
            view["by_method"] = self.gallery.add(f"methods_compared{ending}", figure, title)
        return view

    def _clearest(self) -> list[str]:
        """Return the regions that the answer names, so that their scans are plotted too."""
        model = self.study.model
        families = map(model.effects_of, model.of_interest) if model else ()
        return [e.region.name for f in families for e in group_forest.clearest(f, self._main)]

    @cached_property
    def _flagged(self) -> set[str]:
        return {scan.member.identity["scan_id"] for scan in self.quality if scan.flagged}

    def _point(self, member: Member) -> group_plots.Point:
        participant, scan = member.identity["participant_id"], member.identity["scan_id"]
        cell = member.cell(self.column or "")
        link = self._report_of(participant, scan)
        return group_plots.Point(participant, cell, link, scan in self._flagged)
