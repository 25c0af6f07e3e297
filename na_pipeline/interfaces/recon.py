"""The steps from raw files to CR, AGR and AGRdm."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from na_pipeline.interfaces.base import Step, StepInputs, load
from na_pipeline.progress import ConsoleProgress
from na_pipeline.settings import ReconSettings


class _ReconInputs(StepInputs):
    settings = traits.Instance(ReconSettings, mandatory=True, nohash=True)
    settings_read = traits.Str(desc="stands in the hash for the settings that this step reads")


class _ReconStep(Step):
    #: The function of `na_pipeline.recon` that the step calls.
    function: str

    def __init__(self, *, settings: ReconSettings, **inputs: Any) -> None:
        from na_pipeline.recon import STEP_SETTINGS

        read = {name: getattr(settings, name) for name in STEP_SETTINGS[self.function]}
        super().__init__(settings=settings, settings_read=repr(read), **inputs)

    def _solve(self, *arguments: object) -> object:
        from na_pipeline import recon

        inputs = self.inputs
        return getattr(recon, self.function)(
            load(inputs.problem),
            *arguments,
            inputs.settings,
            progress=ConsoleProgress(inputs.label),
            threads=inputs.num_threads,
        )


class _PrepareInputs(_ReconInputs):
    files = traits.List(mandatory=True, desc="the scan's RawFiles")
    field_map = traits.Any(desc="the MapFile of a B0 map")
    directions = traits.Union(None, traits.Str, usedefault=True, desc="place the field map")


class Prepare(_ReconStep):
    """Read and compress the k-space. The product is a ``Problem``."""

    function = "prepare"
    input_spec = _PrepareInputs

    def compute(self) -> object:
        from na_pipeline import recon
        from na_pipeline.io import scans as rawdata

        inputs = self.inputs
        acquisition = rawdata.read_acquisition(list(inputs.files))
        field = self._field_map(acquisition) if inputs.field_map else None
        return recon.prepare(
            acquisition, inputs.settings, field_map_hz=field, threads=inputs.num_threads
        )

    def _field_map(self, acquisition: Any) -> Any:
        """Return the map in the header's coordinates, which EncodingDirections may overrule."""
        from na_pipeline.anatomy.orientation import grid_without_t1w
        from na_pipeline.anatomy.resampling import moved
        from na_pipeline.bids.fmap_values import read_off_resonance

        header, stated = (
            grid_without_t1w((1, 1, 1), acquisition.fov_mm, acquisition.geometry, directions)[0]
            for directions in (None, self.inputs.directions)
        )
        return moved(read_off_resonance(self.inputs.field_map), header @ np.linalg.inv(stated))


class _ConventionalInputs(_ReconInputs):
    problem = File(exists=True, mandatory=True)


class Conventional(_ReconStep):
    """Reconstruct CR for each echo."""

    function = "conventional"
    input_spec = _ConventionalInputs

    def compute(self) -> object:
        return self._solve()


class _GuidedInputs(_ConventionalInputs):
    cr = File(exists=True, mandatory=True)
    alignment = File(exists=True, mandatory=True)
    tubes = File(exists=True)


def _guide(inputs: Any) -> np.ndarray:
    from na_pipeline.anatomy.tubes import guide_with_tubes

    prior = load(inputs.alignment).prior
    return guide_with_tubes(prior, load(inputs.tubes)) if inputs.tubes else prior.data


class Guided(_ReconStep):
    """Reconstruct AGR for each echo."""

    function = "guided"
    input_spec = _GuidedInputs

    def compute(self) -> object:
        return self._solve(load(self.inputs.cr), _guide(self.inputs))


class _InitialRatioInputs(StepInputs):
    agr = File(exists=True, mandatory=True)


class InitialRatio(Step):
    """Estimate the decay ratio from the first two AGR echoes."""

    input_spec = _InitialRatioInputs

    def compute(self) -> object:
        from na_pipeline.recon import initial_decay_ratio

        return initial_decay_ratio(load(self.inputs.agr))


class _JointInputs(_ConventionalInputs):
    agr = File(exists=True, mandatory=True)
    ratio = File(exists=True, mandatory=True)
    tubes = File(exists=True)
    alignment = File(exists=True, mandatory=True)


class Joint(_ReconStep):
    """Reconstruct AGRdm: the image and the decay ratio from all echoes."""

    function = "joint"
    input_spec = _JointInputs

    def compute(self) -> object:
        inputs = self.inputs
        return self._solve(load(inputs.agr), load(inputs.ratio), _guide(inputs))
