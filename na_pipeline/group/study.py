"""The questions that a user asks of a cohort, and their regional answers."""

from dataclasses import dataclass, field

import numpy as np

from na_pipeline.errors import UsageError
from na_pipeline.findings import Finding
from na_pipeline.group import cells
from na_pipeline.group.design import Contrast, Design, build_design
from na_pipeline.group.effects import Effect, regional_effects
from na_pipeline.group.formula import Formula, parse_formula
from na_pipeline.group.gathering import ENTITY_COLUMNS, Cohort
from na_pipeline.group.repeatability import Repeatability, repeatability
from na_pipeline.group.sample import Region, Sample, draw_sample
from na_pipeline.group.zscores import Norm, norm_of

MIN_CONTROLS = 3
_NO_TERMS = Formula(())
_MAX_CODES = 5


@dataclass(frozen=True, eq=False)
class Model:
    """``--model``, fitted to the scans that have a value in each of its columns."""

    formula: Formula
    sample: Sample
    design: Design
    effects: list[Effect]

    @property
    def of_interest(self) -> list[Contrast]:
        """The contrasts in which the formula's first column has a part."""
        return [c for c in self.design.contrasts if self.formula.columns[0] in c.columns]

    def effects_of(self, contrast: Contrast) -> list[Effect]:
        """Return one contrast's effects, region by region."""
        return [effect for effect in self.effects if effect.contrast is contrast]


@dataclass(frozen=True, eq=False)
class Controls:
    """``--controls``, and each region's norms for the scans of the study's sample.

    Attributes
    ----------
    adjusted
        Norms that allow for the model's other terms. Empty without such terms.
    """

    column: str
    level: str
    is_control: np.ndarray
    norms: dict[Region, Norm]
    adjusted: dict[Region, Norm] = field(default_factory=dict)


@dataclass
class Study:
    """The statistics of a cohort."""

    sample: Sample
    regions: list[Region]
    repeats: list[Repeatability] = field(default_factory=list)
    model: Model | None = None
    controls: Controls | None = None
    warnings: list[Finding] = field(default_factory=list)

    @property
    def narrowest(self) -> Sample:
        """The model's sample if there is a model. It lists every scan that was left out."""
        return self.model.sample if self.model else self.sample


def column_named(cohort: Cohort, flag: str, name: str) -> str:
    """Return the column that a flag names, whatever its capitals."""
    choices = (*cohort.participants.columns, *ENTITY_COLUMNS)
    if found := cells.find(name, choices) or cells.find(f"{name}_id", ENTITY_COLUMNS):
        return found
    path = cohort.participants.path
    cause = f"{path} has no such column" if path else "no participants.tsv was found"
    computed = flag == "--model" and set(name) & set("()^/-|")
    hint = " Nothing in a formula is computed: add such a term as a column." if computed else ""
    raise UsageError(
        f"{flag} names {name!r}, but {cause}. Choose from: {', '.join(choices)}.{hint}"
    )


def study_cohort(cohort: Cohort, model: str | None = None, controls: str | None = None) -> Study:
    """Work out the regional statistics. Nothing is written.

    Parameters
    ----------
    model
        A formula such as ``group + age + sex``.
    controls
        ``COLUMN=LEVEL``. That level is also the model's reference.
    """
    sample = draw_sample(cohort)
    study = Study(sample, sample.regions())
    if study.regions:
        study.repeats = repeatability(_design(cohort, _NO_TERMS, sample), study.regions)
    if controls is not None:
        study.controls = _controls(cohort, study, controls)
    if model is not None:
        formula = parse_formula(model, lambda name: column_named(cohort, "--model", name))
        study.model = _model(cohort, study, formula)
        if study.controls:
            _adjust(cohort, study, study.controls, formula.without(study.controls.column))
    if study.model or study.controls or study.repeats:
        if names := [absence.scan_id for absence in study.narrowest.left_out]:
            study.warnings.insert(0, Finding("scans-left-out", names=names))
        if names := [region.name for region in study.regions if region.other_basis]:
            study.warnings.append(Finding("values-left-out", regions=names))
    return study


def _design(
    cohort: Cohort, formula: Formula, sample: Sample, references: dict[str, str] | None = None
) -> Design:
    rows = [m.identity | {c: m.cell(c) for c in formula.columns} for m in sample.members]
    # A dictionary may also explain a few values of a scale, which does not make it categories.
    levelled = [
        column
        for column in formula.columns
        if {row[column] for row in rows} <= set(cohort.participants.levels(column))
    ]
    return build_design(formula, rows, references=references, categorical=levelled)


def _why_left_out(sample: Sample) -> str:
    lines = [f"\n  {absence.scan_id}: {absence.reason}" for absence in sample.left_out]
    return f" {len(lines)} scan(s) were left out:{''.join(lines[:5])}" if lines else ""


def _model(cohort: Cohort, study: Study, formula: Formula) -> Model:
    sample, controls = study.sample.having(formula.columns), study.controls
    try:
        if not sample.members:
            raise UsageError("--model: no scan can be used.")
        references = {controls.column: controls.level} if controls else None
        design = _design(cohort, formula, sample, references)
        if fault := design.fault():
            raise UsageError(f"--model: {fault}. Take out a term, or add scans.")
        regions = sample.regions()
        if not (effects := regional_effects(design, regions)):
            raise UsageError("--model: no region has enough values that differ between scans.")
    except UsageError as error:
        raise UsageError(f"{error}{_why_left_out(sample)}") from None
    fitted = {effect.region for effect in effects}
    if names := [region.name for region in regions if region not in fitted]:
        study.warnings.append(Finding("regions-not-modelled", regions=names))
    for column in (c.name for c in design.contrasts if c.name in formula.columns):
        codes = cells.sorted_levels(member.cell(column) for member in sample.members)
        if len(codes) <= _MAX_CODES and all(len(code) == 1 for code in codes):
            study.warnings.append(Finding("codes-as-numbers", column=column, codes=codes))
    return Model(formula, sample, design, effects)


def _controls(cohort: Cohort, study: Study, text: str) -> Controls:
    name, _, typed = (part.strip() for part in text.partition("="))
    if not (name and typed):
        raise UsageError(f"--controls takes COLUMN=LEVEL, such as group=HC, not {text!r}.")
    column, sample = column_named(cohort, "--controls", name), study.sample
    own = [member.cell(column) for member in sample.members]
    levels, entity = cells.sorted_levels(own), ENTITY_COLUMNS.get(column, "")
    loose = {cells.loose_label(level, entity): level for level in levels}
    level = typed if typed in levels else loose.get(cells.loose_label(typed, entity))
    if level is None:
        raise UsageError(
            f"--controls: no usable scan has {column} = {typed}. "
            f"Choose from: {', '.join(levels[:20]) or 'nothing'}.{_why_left_out(sample)}"
        )
    is_control, design = np.array(own) == level, _design(cohort, _NO_TERMS, sample)
    if (count := design.take(is_control).n_people) < MIN_CONTROLS:
        raise UsageError(
            f"--controls: {count} participant(s) with {column} = {level} are too few. "
            f"A z-score needs at least {MIN_CONTROLS}.{_why_left_out(sample)}"
        )
    if is_control.all():
        raise UsageError(
            f"--controls: every scan has {column} = {level}, so none is left to compare with them."
            f"{_why_left_out(sample)}"
        )
    norms = {r: norm for r in study.regions if (norm := norm_of(r, design, is_control))}
    return Controls(column, level, is_control, norms)


def _adjust(cohort: Cohort, study: Study, controls: Controls, formula: Formula) -> None:
    """Add the norms that allow for covariates, such as the controls' change with age."""
    if not formula.terms:
        return
    sample = study.sample.having(formula.columns)
    kept = set(map(id, sample.members))
    complete = np.array([id(member) in kept for member in study.sample.members])
    design = _design(cohort, formula, sample)
    if fault := design.take(controls.is_control[complete]).fault():
        study.warnings.append(Finding("controls-not-adjusted", terms=str(formula), fault=fault))
        return
    design = design.spread_over(complete)
    for region in controls.norms:
        if norm := norm_of(region, design, controls.is_control & complete):
            controls.adjusted[region] = norm
