"""The steps that read the T1w, label it and bring it to the sodium grid."""

from pathlib import Path

from nipype.interfaces.base import File, traits

from na_pipeline.errors import NaPipelineError
from na_pipeline.interfaces.base import Step, StepInputs, load, save
from na_pipeline.interfaces.quantify import load_affine
from na_pipeline.report.wording import word

#: Where `Register` leaves a failed alignment in its folder, for the report to show.
REJECTED_ALIGNMENT = "rejected.pickle"


class _LoadT1wInputs(StepInputs):
    path = traits.Str(mandatory=True, desc="the T1w as the dataset has it")


class LoadT1w(Step):
    """Read and clean a T1w. The product is a ``T1w``."""

    input_spec = _LoadT1wInputs

    def compute(self) -> object:
        from na_pipeline.anatomy.t1w import load_t1w

        return load_t1w(Path(self.inputs.path))


class _ParcellateInputs(StepInputs):
    t1w = File(exists=True, mandatory=True)
    plan = traits.Any(mandatory=True, desc="the Plan that says where the labels come from")
    labels = File(exists=True, desc="what recon-all or mri_synthseg wrote")


class Parcellate(Step):
    """Load or make the labels of a T1w. The product is a ``Parcellation``."""

    input_spec = _ParcellateInputs

    def compute(self) -> object:
        from na_pipeline.anatomy.parcellation import parcellate

        inputs = self.inputs
        labels = Path(inputs.labels) if inputs.labels else None
        volume = load(inputs.t1w).volume
        return parcellate(volume, inputs.plan, labels=labels, threads=inputs.num_threads)


class _RegisterInputs(StepInputs):
    problem = File(exists=True, mandatory=True)
    cr = File(exists=True, mandatory=True)
    t1w = File(exists=True, mandatory=True)
    force = traits.Bool(False, usedefault=True, desc="go on after a failure")
    directions = traits.Union(None, traits.Str, usedefault=True, desc="EncodingDirections")


class Register(Step):
    """Register the T1w to CR, and fail if they do not match. The product is an ``Alignment``."""

    input_spec = _RegisterInputs

    def compute(self) -> object:
        from na_pipeline.anatomy.orientation import align

        inputs, problem = self.inputs, load(self.inputs.problem)
        alignment = align(
            load(inputs.cr).magnitude,
            problem.fov_mm,
            problem.geometry,
            load(inputs.t1w).volume,
            directions=inputs.directions,
            force=inputs.force,
            image=problem.scanner_images is not None,
            threads=inputs.num_threads,
        )
        if alignment.failed:
            save(Path.cwd() / REJECTED_ALIGNMENT, alignment)
            raise NaPipelineError(word(alignment.warnings[0]))
        return alignment


class _MapRegionsInputs(StepInputs):
    parcellation = File(exists=True, mandatory=True)
    alignment = File(exists=True, mandatory=True)
    cr = File(exists=True, mandatory=True, desc="shows the eyes where the T1w does not")


class MapRegions(Step):
    """Carry the labels to the sodium grid with their partial volumes, as ``Regions``."""

    input_spec = _MapRegionsInputs

    def compute(self) -> object:
        from na_pipeline.anatomy.regions import regions_on_grid

        inputs = self.inputs
        sodium = load(inputs.cr).magnitude
        return regions_on_grid(load(inputs.parcellation), load(inputs.alignment), sodium)


class _FindTubesInputs(StepInputs):
    cr = File(exists=True, mandatory=True)
    alignment = File(exists=True, desc="places the grid of a scan with a T1w")
    grid = File(exists=True, desc="places the grid of a scan without one")


class FindTubes(Step):
    """Label the reference tubes beside the head. The product is a ``Volume``."""

    input_spec = _FindTubesInputs

    def compute(self) -> object:
        from na_pipeline.anatomy.tubes import find_tubes
        from na_pipeline.volume import Volume

        inputs, alignment = self.inputs, load(self.inputs.alignment)
        image = Volume(load(inputs.cr).magnitude, load_affine(inputs))
        return find_tubes(image, alignment.prior if alignment else None)


class _PlaceGridInputs(StepInputs):
    problem = File(exists=True, mandatory=True)
    directions = traits.Union(None, traits.Str, usedefault=True, desc="EncodingDirections")


class PlaceGrid(Step):
    """Place the sodium grid of a scan without a T1w. The product is (affine, warnings)."""

    input_spec = _PlaceGridInputs

    def compute(self) -> object:
        from na_pipeline.anatomy.orientation import grid_without_t1w

        problem = load(self.inputs.problem)
        place = problem.shape, problem.fov_mm, problem.geometry, self.inputs.directions
        return grid_without_t1w(*place, image=problem.scanner_images is not None)
