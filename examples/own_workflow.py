"""Build a Nipype workflow of your own from stock nodes and na-pipeline's interfaces.

    python examples/own_workflow.py echo1.mrd echo2.mrd --t1w T1w.nii.gz -o result

Only files pass between the nodes. One node of your own makes the prior of the guided
reconstructions, and a DataSink collects AGRdm, its T2* map and the tables.
"""

import argparse
import os
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"  # or Nipype asks a server for its latest version

from nipype import DataSink, Function, Node, Workflow

from na_pipeline import ReconSettings
from na_pipeline.interfaces.anatomy import MapRegions, Parcellate, Register
from na_pipeline.interfaces.quantify import Calibrate, Quantify
from na_pipeline.interfaces.recon import Conventional, Guided, InitialRatio, Joint, Prepare


def make_prior(in_file: str) -> str:
    """Write a plain NIfTI on the sodium grid. Edit the image here, to draw in a lesion perhaps."""
    # Nipype runs the text of a function, so it must import what it uses.
    from pathlib import Path

    import nibabel as nib

    t1w = nib.load(in_file)
    out_file = Path("my_prior.nii.gz").absolute()
    nib.save(nib.Nifti1Image(t1w.get_fdata(dtype="float32"), t1w.affine), out_file)
    return str(out_file)


def build(
    kspace: list[Path], t1w: Path, labels: Path | None, output: Path, settings: ReconSettings
) -> Workflow:
    in_files = [str(path.absolute()) for path in kspace]
    prepare = Node(Prepare(in_files=in_files, settings=settings), "prepare")
    cr = Node(Conventional(settings=settings), "cr")
    register = Node(Register(t1w=str(t1w.absolute())), "register")
    prior = Node(Function(function=make_prior, output_names=["out_file"]), "my_prior")
    agr = Node(Guided(settings=settings), "agr")
    ratio = Node(InitialRatio(), "ratio")
    agrdm = Node(Joint(settings=settings), "agrdm")
    parcellate = Node(Parcellate(t1w=str(t1w.absolute())), "parcellate")
    if labels:
        parcellate.inputs.labels = str(labels.absolute())
    regions = Node(MapRegions(), "regions")
    calibrate = Node(Calibrate(), "calibrate")
    quantify = Node(Quantify(), "quantify")
    sink = Node(DataSink(base_directory=str(output.absolute())), "sink")

    workflow = Workflow("my_workflow", base_dir=str(output.absolute() / "work"))

    def connect(source: Node, name: str, *targets: Node) -> None:
        for target in targets:
            workflow.connect(source, name, target, name)

    connect(prepare, "problem", cr, register, agr, agrdm, calibrate)
    connect(cr, "cr", register)
    # Register may find the orientation wrong, so all later steps take CR as it has placed it.
    connect(register, "cr", agr, regions, calibrate, quantify)
    workflow.connect(register, "prior", prior, "in_file")
    workflow.connect([(prior, guided, [("out_file", "prior")]) for guided in (agr, agrdm)])
    connect(agr, "agr", ratio, agrdm, calibrate, quantify)
    connect(ratio, "ratio", agrdm)
    connect(agrdm, "agrdm", calibrate, quantify)
    connect(agrdm, "t2star", quantify)

    connect(parcellate, "parcellation", regions)
    connect(register, "prior", regions)
    connect(register, "transform", regions)
    connect(regions, "regions", calibrate, quantify)
    connect(calibrate, "calibration", quantify)

    kept = {agrdm: ["t2star"], calibrate: ["tsc", "scale"], quantify: ["stats", "ratios"]}
    workflow.connect([(node, sink, [(n, f"@{n}") for n in names]) for node, names in kept.items()])
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run a workflow of na-pipeline's interfaces.")
    parser.add_argument("kspace", nargs="+", type=Path)
    parser.add_argument("--t1w", required=True, type=Path)
    parser.add_argument("--labels", type=Path, help="such as aparc+aseg.mgz; by default made here")
    parser.add_argument("-o", "--output", required=True, type=Path)
    build(**vars(parser.parse_args()), settings=ReconSettings()).run(plugin="Linear")
