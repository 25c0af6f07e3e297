"""Use na-pipeline inside a Nipype workflow of your own.

    python workflows/embed.py BIDS_DIR OUTPUT_DIR SUBJECT [FREESURFER_SUBJECTS_DIR]

This example adds a node for each scan, which prints its concentration in white matter.
"""

import os
import sys
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"  # or Nipype asks a server for its latest version

from nipype import Function, Node, Workflow

from na_pipeline.bids.derivatives import write_dataset_files
from na_pipeline.bids.layout import find_scans
from na_pipeline.workflows.builder import workflow_name
from na_pipeline.workflows.participant import init_subject_wf
from na_pipeline.workflows.plan import Options, plan_scans


def print_white_matter(tables: str, scan: str) -> None:
    # Nipype runs the text of a function, so it must import what it uses.
    from na_pipeline.interfaces.base import load

    stats, _ratios = load(tables)
    for row in stats[stats.region == "wm"].itertuples():
        print(f"{scan} {row.method}: {row.mean:.4g} {row.units} in white matter")


def main(bids_dir: str, output_dir: str, subject: str, subjects_dir: str | None = None) -> None:
    options = Options(
        bids_dir=Path(bids_dir).resolve(),
        output_dir=Path(output_dir).resolve(),
        work_dir=Path(output_dir).resolve() / ".work",
        fs_subjects_dir=Path(subjects_dir).resolve() if subjects_dir else None,
    )
    plans = plan_scans(find_scans(options.bids_dir, participants=[subject]), options)
    write_dataset_files(options.output_dir, options.bids_dir)
    sodium = init_subject_wf(plans=plans, options=options)

    workflow = Workflow("my_study", base_dir=str(options.work_dir))
    workflow.add_nodes([sodium])
    for number, plan in enumerate(plans):
        if plan.parcellation and not plan.problems:
            mine = Node(Function(function=print_white_matter), f"print_{number}", overwrite=True)
            mine.inputs.scan = plan.scan.name
            tables = f"{workflow_name(plan.scan.name)}.outputnode.tables"
            workflow.connect(sodium, tables, mine, "tables")
    workflow.run(plugin="Linear")


if __name__ == "__main__":
    main(*sys.argv[1:])
