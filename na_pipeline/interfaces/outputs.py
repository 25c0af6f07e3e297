"""The steps that write to the output folder."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from na_pipeline.errors import InputError
from na_pipeline.interfaces.anatomy import REJECTED_ALIGNMENT
from na_pipeline.interfaces.base import PRODUCT, Step, StepInputs, load
from na_pipeline.interfaces.folders import StepFolder
from na_pipeline.interfaces.quantify import MapInputs, load_affine, load_reconstructions
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.settings import ReconSettings

_log = logging.getLogger(__name__)


class _WriteScanInputs(MapInputs):
    output_dir = traits.Instance(Path, mandatory=True)
    scan = traits.Any(mandatory=True)
    settings = traits.Instance(ReconSettings, mandatory=True)
    warnings = traits.List(traits.Str, usedefault=True, desc="beyond those of the products")
    problem = File(exists=True, mandatory=True)
    calibration = File(exists=True, mandatory=True)
    t1w = File(exists=True)
    parcellation = File(exists=True)
    decay = traits.Instance(DecaySettings, mandatory=True)
    tables = File(exists=True)
    partial_volume = File(exists=True)
    field_maps = traits.List(traits.Instance(Path), usedefault=True, desc="given for B0")


class WriteScan(Step):
    """Write a scan's derivatives. The product is the fingerprint in their record."""

    input_spec = _WriteScanInputs

    def compute(self) -> object:
        from na_pipeline.bids.derivatives import ScanResults, write_scan
        from na_pipeline.quantify.summary import recommended

        inputs = self.inputs
        stats, ratios = load(inputs.tables) or (None, None)
        calibration, corrected, summary = (
            load(inputs.calibration),
            load(inputs.partial_volume),
            None,
        )
        if stats is not None:
            summary = recommended(stats, ratios, corrected, calibration.details["Reference"])
        results = ScanResults(
            settings=inputs.settings,
            problem=load(inputs.problem),
            reconstructions=tuple(load_reconstructions(inputs).values()),
            affine=load_affine(inputs),
            calibration=calibration,
            t1w=load(inputs.t1w),
            alignment=load(inputs.alignment),
            parcellation=load(inputs.parcellation),
            regions=load(inputs.regions),
            stats=stats,
            ratios=ratios,
            partial_volume=corrected,
            summary=summary,
            decay=inputs.decay,
            warnings=(*inputs.warnings, *(load(inputs.grid)[1] if inputs.grid else ())),
            field_maps=tuple(inputs.field_maps),
            fingerprint=inputs.get_hashval(hash_method="timestamp")[1],
        )
        write_scan(inputs.output_dir, inputs.scan, results)
        return results.fingerprint

    def still_holds(self, folder: Path) -> bool:
        from na_pipeline.bids.derivatives import is_current

        return is_current(self.inputs.output_dir, self.inputs.scan, load(folder / PRODUCT))


@dataclass(frozen=True)
class ScanSteps:
    """A scan and the folders of all steps that it needs, or why it cannot run."""

    scan: Any
    folders: tuple[StepFolder, ...] = ()
    problems: tuple[str, ...] = ()

    def failure(self) -> str:
        """Return why the scan failed; nothing if it is done, under way or not begun."""
        causes = list(self.problems)
        for folder in self.folders:
            if error := folder.read_error():
                causes.append(error)
            elif folder.was_cut_off():
                causes.append(f"The step '{folder.step}' was stopped early. Run again to resume.")
        return "\n".join(dict.fromkeys(causes))


class _ReportSubjectInputs(StepInputs):
    output_dir = traits.Instance(Path, mandatory=True)
    subject = traits.Str(mandatory=True, desc="the label, without sub-")
    scans = traits.List(traits.Instance(ScanSteps), mandatory=True)
    settings = traits.Instance(ReconSettings, mandatory=True)


class ReportSubject(Step):
    """Record which of a subject's scans failed and why, then write the subject's report."""

    input_spec = _ReportSubjectInputs

    def compute(self) -> object:
        from na_pipeline.report.subject import write_subject_report

        for steps in self.inputs.scans:
            for problem in steps.problems:
                _log.debug("%s cannot run: %s", steps.scan.name, problem)
            if message := steps.failure():
                self._write_failure(steps, message)
        # Taken first, so that a scan which another job adds meanwhile counts as a change.
        state = self._state()
        report = write_subject_report(self.inputs.output_dir, self.inputs.subject)
        return state, report, _stamp(report)

    def still_holds(self, folder: Path) -> bool:
        state, report, stamp = load(folder / PRODUCT)
        return (state, stamp) == (self._state(), _stamp(report))

    def _state(self) -> object:
        folder = self.inputs.output_dir / f"sub-{self.inputs.subject}"
        files = {path: _stamp(path) for path in folder.glob("**/anat/*")}
        return files, [steps.failure() for steps in self.inputs.scans]

    def _write_failure(self, steps: ScanSteps, message: str) -> None:
        from na_pipeline.bids.derivatives import write_failure, write_scan

        try:
            evidence = self._failed_registration({f.step: f for f in steps.folders})
        except (OSError, InputError):  # another job has begun the step anew
            evidence = None
        if evidence:
            write_scan(self.inputs.output_dir, steps.scan, evidence, error=message)
        else:
            write_failure(self.inputs.output_dir, steps.scan, message)

    def _failed_registration(self, folders: dict[str, StepFolder]) -> Any:
        """Return the results that let the report draw the misplaced T1w on CR, if there are any."""
        from na_pipeline.bids.derivatives import ScanResults
        from na_pipeline.quantify.calibration import Calibration

        path = folders["register"].path / REJECTED_ALIGNMENT if "register" in folders else None
        if not (path and path.exists()):
            return None
        alignment = load(path)
        return ScanResults(
            settings=self.inputs.settings,
            problem=load(folders["prepare"].product),
            reconstructions=(load(folders["cr"].product),),
            affine=alignment.affine,
            calibration=Calibration("arbitrary", details={"Reference": "none"}),
            t1w=load(folders["t1w"].product),
            alignment=alignment,
        )


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns
