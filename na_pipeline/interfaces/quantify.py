"""The steps from reconstructions to concentrations and regional tables."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from na_pipeline.interfaces.anatomy import PLACED_CR
from na_pipeline.interfaces.base import Step, StepInputs, needed, optional, output
from na_pipeline.interfaces.inputs import grid_affine, read_image, read_reconstructions
from na_pipeline.interfaces.recon import PROBLEM
from na_pipeline.interfaces.storage import read
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.quantify.reference import Reference
from na_pipeline.settings import METHODS, SCANNER

_REGIONS = "from MapRegions"


class MapInputs(StepInputs):
    """The inputs of a step that looks at all of a scan's reconstructions."""

    cr = needed(PLACED_CR)
    agr = optional("from Guided, or any NIfTI on the same grid and scale")
    agrdm = optional("from Joint, or any NIfTI on the same grid and scale")


class DecayInputs(StepInputs):
    """The inputs of a step that knows the scan's timing."""

    problem = needed(PROBLEM)
    decay = traits.Instance(DecaySettings, (), usedefault=True, desc="the T2* to assume")


class CalibratedInputs(StepInputs):
    """The inputs of a step after calibration."""

    calibration = InputMultiObject(File(exists=True), mandatory=True, desc="from Calibrate")


class Calibrate(Step):
    """Find the one scale of all methods."""

    class Inputs(MapInputs, DecayInputs):
        reference = traits.Instance(Reference, (), usedefault=True, desc="by default the vitreous")
        regions = optional(f"{_REGIONS}; a fluid reference needs them")
        correction = InputMultiObject(File(exists=True), desc="from Correct")
        tubes = optional("from FindTubes")

        def further_files(self) -> list[Path]:
            return [self.reference.image] if self.reference.image else []

    class Outputs(TraitedSpec):
        calibration = output("calibration.json", "the JSON and its NIfTI images", several=True)
        scale = output("calibration.json", "the units, the factor and how it was found")
        mask = output("mask.nii", "the share that the reference has of each voxel")
        tsc = output("tsc.nii", "the fullest method's map: in mmol/L, unless scale says otherwise")

    def compute(self) -> dict[str, Any]:
        from na_pipeline.quantify.calibration import calibrate
        from na_pipeline.quantify.shading import judge_shading
        from na_pipeline.volume import Volume

        inputs = self.inputs
        problem, affine = read(inputs.problem), grid_affine(inputs)
        images = {name: recon.magnitude for name, recon in read_reconstructions(inputs).items()}
        regions, correction = read(inputs.regions), read(inputs.correction)
        result = calibrate(
            images,
            regions,
            inputs.reference,
            affine,
            correction,
            tubes=read_image(inputs.tubes),
            decay=inputs.decay,
            echo_time_ms=problem.echo_times_ms[0],
        )
        tsc = result.apply(next(reversed(images.values())))
        details, warnings = judge_shading(
            Volume(tsc, affine),
            regions,
            channels=problem.details.get("Coils") or problem.details["NoiseChannels"],
            corrected=bool(correction and "ReceiveSource" in correction.details),
        )
        result = replace(
            result, details=result.details | details, warnings=result.warnings + warnings
        )
        return {"calibration": result, "tsc": tsc, "affine": affine}


class CorrectPartialVolume(Step):
    """Fit the regions to the echoes."""

    class Inputs(DecayInputs, CalibratedInputs):
        regions = needed(_REGIONS)

    class Outputs(TraitedSpec):
        partial_volume = output("partial_volume.json", "each region's value and its uncertainty")
        focal = output("focal.nii", "z-scores of the signal that the regions leave unexplained")

    def compute(self) -> dict[str, Any]:
        from threadpoolctl import threadpool_limits

        from na_pipeline.quantify.partial_volume import correct_partial_volume

        inputs = self.inputs
        given = read(inputs.problem), read(inputs.regions), read(inputs.calibration)
        with threadpool_limits(1):
            made = correct_partial_volume(*given, inputs.decay, threads=inputs.num_threads)
        return {"partial_volume": replace(made, focal=None), "focal": made.focal}


class Quantify(Step):
    """Tabulate the regions."""

    class Inputs(MapInputs, CalibratedInputs):
        regions = needed(_REGIONS)
        t2star = optional("from Joint, in ms")
        partial_volume = optional("from CorrectPartialVolume")
        methods = traits.List(
            traits.Enum(*METHODS), list(METHODS), usedefault=True, desc="the methods to tabulate"
        )

    class Outputs(TraitedSpec):
        stats = output("stats.tsv", "a row for each method and region")
        ratios = output("ratios.tsv", "a row for each method")
        summary = output("summary.tsv", "one recommended value for each region")
        tables = output("tables.json", "names stats and ratios, which load returns as a pair")

    def compute(self) -> dict[str, Any]:
        from na_pipeline.quantify.partial_volume import with_corrected
        from na_pipeline.quantify.statistics import ratios, regional_statistics
        from na_pipeline.quantify.summary import recommended

        inputs = self.inputs
        grid_affine(inputs)  # refuses images of different grids
        recons, calibration = read_reconstructions(inputs), read(inputs.calibration)
        wanted = (SCANNER, *inputs.methods)
        images = {n: calibration.apply(r.magnitude) for n, r in recons.items() if n in wanted}
        t2star = read_image(inputs.t2star)
        t2star_ms = t2star.data if t2star else None
        stats = regional_statistics(images, read(inputs.regions), calibration.units, t2star_ms)
        tables = stats, ratios(stats)
        if corrected := read(inputs.partial_volume):
            tables = with_corrected(*tables, corrected)
        summary = recommended(*tables, corrected, calibration.details)
        return {"stats": tables[0], "ratios": tables[1], "summary": summary, "tables": tables}
