"""The steps that bring the user's masks to the T1w, and further edges into the prior."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from na_pipeline.interfaces.base import Step, StepInputs, needed, optional, output
from na_pipeline.interfaces.inputs import read_t1w, read_transform
from na_pipeline.interfaces.storage import read, read_place


class _PlaceMaskInputs(StepInputs):
    in_file = needed("a NIfTI or MGZ mask; a .tsv of the same name may name its labels")
    kind = traits.Enum("lesion", "region", usedefault=True, desc="what it marks")
    t1w = needed("from LoadT1w")
    t1w_file = needed("the T1w as the dataset has it")
    proton_files = traits.List(File(), usedefault=True, desc="others that it may be drawn on")
    sodium_files = traits.List(File(), usedefault=True, desc="the scanner's sodium images")
    problem = needed("from Prepare; it has the position that the scanner stated")
    cr = needed("from Register; it places the sodium grid")
    transform = needed("the ITK transform that resamples the T1w to the sodium grid")

    def further_files(self) -> list[Path]:
        from na_pipeline.anatomy.masks import beside

        return [beside(Path(self.in_file), end) for end in (".tsv", ".json") if self.in_file]


class _PlaceMaskOutputs(TraitedSpec):
    placed = output("placed.nii", "labels from 1 up, in the world of the T1w")


class PlaceMask(Step):
    """Read a mask, find the image on which it was drawn, and move it to the T1w."""

    input_spec = _PlaceMaskInputs
    output_spec = _PlaceMaskOutputs

    def compute(self) -> dict[str, Any]:
        from na_pipeline.anatomy import mask_space
        from na_pipeline.anatomy.masks import read_mask
        from na_pipeline.anatomy.orientation import grid_without_t1w

        inputs, sodium = self.inputs, mask_space.SODIUM
        mask, problem = read_mask(Path(inputs.in_file), inputs.kind), read(inputs.problem)
        (shape, affine), back = read_place(inputs.cr), np.linalg.inv(read_transform(inputs.transform))
        # The scanner's images keep the header's axes, also where the maps have overruled them.
        stated = grid_without_t1w(shape, problem.fov_mm, problem.geometry, None)[0]
        from_header = back @ affine @ np.linalg.inv(stated)
        frames = [
            *mask_space.frames_of(Path(inputs.t1w_file), "T1w", lambda: np.eye(4)),
            *mask_space.proton_frames(map(Path, inputs.proton_files), read_t1w(inputs.t1w)),
        ]
        for path in inputs.sodium_files:
            frames += mask_space.frames_of(Path(path), sodium, lambda: from_header)
        frames.append(mask_space.Frame("the sodium maps", sodium, shape, affine, lambda: back))
        return {"placed": mask_space.place_mask(mask, frames)}
