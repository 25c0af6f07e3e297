"""The steps of the simulation study."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from na_pipeline.interfaces.base import Step, StepInputs, needed, output
from na_pipeline.interfaces.storage import read
from na_pipeline.progress import ConsoleProgress


class _LoadHeadInputs(StepInputs):
    files = traits.Any(None, usedefault=True, desc="HeadFiles, or None for the bundled head")

    def further_files(self) -> list[Path]:
        return [path for path in astuple(self.files) if path] if self.files else []


class _LoadHeadOutputs(TraitedSpec):
    head = output("head.json", "the JSON and its NIfTI tissues, T1w and labels", several=True)


class LoadHead(Step):
    """Turn a label image into a parcellated `Phantom`."""

    input_spec = _LoadHeadInputs
    output_spec = _LoadHeadOutputs

    def compute(self) -> dict[str, Any]:
        from na_pipeline.simulate.heads import load_head
        from na_pipeline.simulate.phantom import bundled_phantom

        files = self.inputs.files
        head = load_head(files, threads=self.inputs.num_threads) if files else bundled_phantom()
        return {"head": head}


class _SimulateInputs(StepInputs):
    head = traits.List(File(exists=True), mandatory=True, desc="from LoadHead")
    protocol = traits.Any(mandatory=True, desc="the Protocol of the scan")
    matrix = traits.Int(mandatory=True, desc="of the reconstruction")


class _SimulateOutputs(TraitedSpec):
    experiment = output("experiment.h5", "the noise-free k-space, the prior and the truth")


class Simulate(Step):
    """Compute the noise-free signal and the truth, as an `Experiment`."""

    input_spec = _SimulateInputs
    output_spec = _SimulateOutputs

    def compute(self) -> dict[str, Any]:
        from na_pipeline.simulate.study import set_up

        given = self.inputs
        made = set_up(read(given.head), given.protocol, given.matrix, threads=given.num_threads)
        return {"experiment": made}


class _RealiseInputs(StepInputs):
    experiment = needed("from Simulate")
    number = traits.Int(mandatory=True, desc="seeds the noise; 0 has none")
    weights = traits.Any(mandatory=True, desc="the Weights to try")
    settings = traits.Any(mandatory=True, desc="the other ReconSettings")


class _RealiseOutputs(TraitedSpec):
    realisation = output("realisation.h5", "the voxels of each image that the regions draw on")


class Realise(Step):
    """Add noise and reconstruct by every method at every weight, as a `Realisation`."""

    input_spec = _RealiseInputs
    output_spec = _RealiseOutputs

    def compute(self) -> dict[str, Any]:
        from na_pipeline.simulate.study import reconstruct

        given = self.inputs
        made = reconstruct(
            read(given.experiment),
            given.number,
            given.weights,
            given.settings,
            progress=ConsoleProgress(given.label),
            threads=given.num_threads,
        )
        return {"realisation": made}
