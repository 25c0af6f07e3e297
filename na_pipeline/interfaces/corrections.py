"""The step that finds the gain of B1 and T1, for calibration to divide out."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, traits

from na_pipeline.errors import InputError
from na_pipeline.interfaces.base import Step, load
from na_pipeline.interfaces.quantify import MapInputs, load_affine
from na_pipeline.quantify.correction_settings import CorrectionSettings


class _CorrectInputs(MapInputs):
    problem = File(exists=True, mandatory=True)
    settings = traits.Instance(CorrectionSettings, mandatory=True)
    transmit = traits.List(desc="a TB1map's MapFile, or those of a TB1DAM pair")
    receive = traits.Any(desc="an RB1map's MapFile")
    receive_pair = traits.List(desc="the MapFiles of RB1COR images, in place of an RB1map")
    tubes = File(exists=True, desc="found tubes, whose T1 matters")
    phantom = traits.Any(desc="the Reference, if it is a phantom whose T1 matters")


class Correct(Step):
    """Read the B1 maps and model saturation. The product is a ``Correction``."""

    input_spec = _CorrectInputs

    def compute(self) -> object:
        from na_pipeline.bids.fmap_values import read_receive, read_receive_pair, read_transmit
        from na_pipeline.quantify.corrections import find_correction
        from na_pipeline.quantify.receive import sensitivity_from_pair
        from na_pipeline.volume import Volume

        inputs, problem = self.inputs, load(self.inputs.problem)
        receive = read_receive(inputs.receive) if inputs.receive else None
        pair = inputs.receive_pair or []
        if pair and not (receive := sensitivity_from_pair(*read_receive_pair(pair))):
            raise InputError(
                pair[0].path,
                "and the other coil's RB1COR image do not show the same head in the same place",
                "Give both in the scanner's coordinates, or use --receive-correction off.",
            )
        correction = find_correction(
            Volume(load(inputs.cr).magnitude, load_affine(inputs)),
            inputs.settings,
            flip_angle_deg=problem.flip_angle_deg,
            repetition_time_ms=problem.repetition_time_ms,
            transmit=read_transmit(inputs.transmit) if inputs.transmit else None,
            receive=receive,
            receive_source="RB1COR" if pair else "RB1map",
            regions=load(inputs.regions),
            tubes=inputs.phantom.load_tubes()[0] if inputs.phantom else load(inputs.tubes),
        )
        maps: list[Path] = [
            file.path for file in (*(inputs.transmit or ()), inputs.receive, *pair) if file
        ]
        return replace(correction, sources=tuple(maps))
