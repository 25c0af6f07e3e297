"""The release's workflow builders, inside a user's own workflow."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from nipype import Function, Node, Workflow

import na_pipeline as na
from na_pipeline.bids.layout import find_scans
from na_pipeline.interfaces.base import load
from na_pipeline.workflows.anatomy import init_anatomy_wf
from na_pipeline.workflows.builder import workflow_name
from na_pipeline.workflows.node import Place
from na_pipeline.workflows.participant import init_participant_wf, init_subject_wf
from na_pipeline.workflows.plan import Options, plan_scans
from na_pipeline.workflows.scan import init_scan_wf

EXAMPLE = Path(__file__).with_name("workflows") / "embed.py"
OUTPUTS = ("cr", "calibration", "written", "alignment", "agr", "agrdm", "regions", "tables")


def planned(study):
    """Return the plans and options, as the example makes them."""
    options = Options(
        bids_dir=study / "raw",
        output_dir=study / "out",
        work_dir=study / "out" / ".work",
        fs_subjects_dir=study / "freesurfer",
    )
    return plan_scans(find_scans(options.bids_dir, participants=["01"]), options), options


def test_each_builder_has_its_released_outputs(study):
    (plan,), options = planned(study)
    place = Place(options.work_dir / "mine", "mine")
    anatomy = init_anatomy_wf(plan=plan.parcellation, options=options, place=place)
    scan = init_scan_wf(plan=plan, options=options, place=place, anatomy=anatomy)
    assert {"t1w", "parcellation"} <= anatomy.get_node("outputnode").outputs.get().keys()
    assert {"t1w", "parcellation"} <= scan.get_node("inputnode").inputs.get().keys()
    assert set(OUTPUTS) <= scan.get_node("outputnode").outputs.get().keys()
    ending = f"{workflow_name(plan.scan.name)}.outputnode"
    assert ending in init_subject_wf(plans=[plan], options=options).list_node_names()
    whole = init_participant_wf(plans=[plan], options=options)
    assert any(name.endswith(ending) for name in whole.list_node_names())


@pytest.mark.slow
def test_the_example_runs_and_load_reads_each_output(study):
    command = [sys.executable, EXAMPLE, study / "raw", study / "out", "01", study / "freesurfer"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    values = dict(re.findall(r"sub-01_acq-23Na (\w+): (\S+) mmol/L in white matter", printed))
    assert list(values) == ["CR", "AGR", "AGRdm"]
    assert 25 < float(values["AGRdm"]) < 80  # the truth is 39, seen through voxels of 9 mm

    def paths(cr, calibration, written, alignment, agr, agrdm, regions, tables):
        return locals()

    # The work folder is the example's, so no step is computed again.
    plans, options = planned(study)
    sodium, mine = (
        init_subject_wf(plans=plans, options=options),
        Node(Function(function=paths), "x"),
    )
    workflow = Workflow("mine", base_dir=str(study / "mine"))
    for name in OUTPUTS:
        workflow.connect(
            sodium, f"{workflow_name(plans[0].scan.name)}.outputnode.{name}", mine, name
        )
    (ran,) = (node for node in workflow.run(plugin="Linear") if node.name == "x")
    made = {name: load(path) for name, path in ran.result.outputs.out.items()}

    assert all(isinstance(made[name], na.Reconstruction) for name in ("cr", "agr", "agrdm"))
    shape = made["cr"].magnitude.shape
    assert made["agrdm"].t2star_ms.shape == made["alignment"].prior.data.shape == shape
    assert made["calibration"].units == "mmol/L"
    assert made["regions"] and made["written"]
    stats, ratios = made["tables"]
    assert set(stats.method) == set(ratios.method) == set(values)
