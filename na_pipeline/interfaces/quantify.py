"""The steps from reconstructions to concentrations and regional tables."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from na_pipeline.interfaces.base import Step, StepInputs, load
from na_pipeline.quantify.decay_settings import DecaySettings
from na_pipeline.settings import METHODS, SCANNER


class MapInputs(StepInputs):
    """The inputs of a step that looks at all of a scan's reconstructions."""

    cr = File(exists=True, mandatory=True)
    agr = File(exists=True)
    agrdm = File(exists=True)
    regions = File(exists=True)
    alignment = File(exists=True, desc="places the grid of a scan with a T1w")
    grid = File(exists=True, desc="places the grid of a scan without one")


def load_reconstructions(inputs: Any) -> dict[str, Any]:
    """Return the reconstructions that are connected, by method."""
    paths = {method: getattr(inputs, method.lower()) for method in METHODS}
    return {made.method: made for made in map(load, filter(None, paths.values()))}


def load_affine(inputs: Any) -> np.ndarray:
    """Return the affine of the sodium grid."""
    return load(inputs.alignment).affine if inputs.alignment else load(inputs.grid)[0]


class _CalibrateInputs(MapInputs):
    reference = traits.Any(mandatory=True, desc="the scan's Reference")
    correction = File(exists=True)
    problem = File(exists=True, mandatory=True)
    tubes = File(exists=True)
    decay = traits.Instance(DecaySettings, mandatory=True)


class Calibrate(Step):
    """Find the one scale of all methods. The product is a ``Calibration``."""

    input_spec = _CalibrateInputs

    def compute(self) -> object:
        from na_pipeline.quantify.calibration import calibrate
        from na_pipeline.quantify.shading import judge_shading
        from na_pipeline.volume import Volume

        inputs = self.inputs
        images = {name: recon.magnitude for name, recon in load_reconstructions(inputs).items()}
        regions, correction = load(inputs.regions), load(inputs.correction)
        problem, affine = load(inputs.problem), load_affine(inputs)
        result = calibrate(
            images,
            regions,
            inputs.reference,
            affine,
            correction,
            tubes=load(inputs.tubes),
            decay=inputs.decay,
            echo_time_ms=problem.echo_times_ms[0],
        )
        details, warnings = judge_shading(
            Volume(result.scale * next(iter(images.values())), affine),
            regions,
            channels=problem.details.get("Coils") or problem.details["NoiseChannels"],
            corrected=bool(correction and "ReceiveSource" in correction.details),
        )
        return replace(
            result, details=result.details | details, warnings=result.warnings + warnings
        )


class _PartialVolumeInputs(StepInputs):
    problem = File(exists=True, mandatory=True)
    regions = File(exists=True, mandatory=True)
    calibration = File(exists=True, mandatory=True)
    decay = traits.Instance(DecaySettings, mandatory=True)


class CorrectPartialVolume(Step):
    """Fit the regions to the echoes. The product is a ``Corrected``."""

    input_spec = _PartialVolumeInputs

    def compute(self) -> object:
        from threadpoolctl import threadpool_limits

        from na_pipeline.quantify.partial_volume import correct_partial_volume

        inputs = self.inputs
        problem, regions, calibration = map(
            load, (inputs.problem, inputs.regions, inputs.calibration)
        )
        with threadpool_limits(1):
            return correct_partial_volume(
                problem, regions, calibration, inputs.decay, threads=inputs.num_threads
            )


class _QuantifyInputs(MapInputs):
    calibration = File(exists=True, mandatory=True)
    partial_volume = File(exists=True)
    methods = traits.List(traits.Enum(*METHODS), mandatory=True, desc="the methods to tabulate")


class Quantify(Step):
    """Tabulate the regions. The product is the tables (statistics, ratios)."""

    input_spec = _QuantifyInputs

    def compute(self) -> object:
        from na_pipeline.quantify.partial_volume import with_corrected
        from na_pipeline.quantify.statistics import ratios, regional_statistics

        inputs = self.inputs
        recons, calibration = load_reconstructions(inputs), load(inputs.calibration)
        wanted = (SCANNER, *inputs.methods)
        images = {n: calibration.apply(r.magnitude) for n, r in recons.items() if n in wanted}
        t2star_ms = recons["AGRdm"].t2star_ms if "AGRdm" in images else None
        stats = regional_statistics(images, load(inputs.regions), calibration.units, t2star_ms)
        if corrected := load(inputs.partial_volume):
            return with_corrected(stats, ratios(stats), corrected)
        return stats, ratios(stats)
