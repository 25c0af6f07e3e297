"""``na-tools demo``: simulate a dataset, run both levels on it, and compare with the truth."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from na_pipeline import __version__
from na_pipeline.cli.simulate import claim_folder
from na_pipeline.errors import UsageError
from na_pipeline.io.files import write_text

_STUDY_SUBJECTS, _SMALLEST_STUDY, _WM_EFFECT = 16, 4, 0.1
_STUDY_FLAGS = ("--methods", "CR", "--output-spaces", "MNI152NLin2009cSym")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("folder", type=Path, help="a new or empty folder, or that of an earlier demo")
    add("--quick", action="store_true", help="half the resolution, in a fraction of the time")
    add(
        "--subjects",
        type=int,
        metavar="N",
        help=f"number of subjects (default: 1, or {_STUDY_SUBJECTS} with --study)",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--patient", action="store_true", help="a tumour and lesions, with masks and a FLAIR")
    add(
        "--study",
        action="store_true",
        help="two groups that differ in white matter, and their statistics; implies --quick",
    )


def run(args: argparse.Namespace) -> int:
    """Run the demo, reusing whatever an earlier one with the same flags has left."""
    from na_pipeline.simulate import comparison
    from na_pipeline.simulate.dataset import FREESURFER_DIR, LESION_PATTERN, write_dataset

    recipe = _recipe(args)
    marker = claim_folder(args.folder, "demo")
    raw, derivatives, work = (args.folder.absolute() / n for n in ("raw", "derivatives", "work"))
    stamp = f"{__version__} {recipe}\n"
    if marker.read_text() != stamp or not (raw / "dataset_description.json").exists():
        write_text(marker, "")
        for folder in filter(Path.exists, (raw, derivatives, work)):
            shutil.rmtree(folder)
        write_dataset(raw, **recipe)
        write_text(marker, stamp)

    participant, group = ["participant", "--work-dir", work], ["group"]
    if args.study:
        participant += ["--fs-subjects-dir", raw / FREESURFER_DIR, *_STUDY_FLAGS]
        group += ["--model", "group"]
    else:
        participant += ["--parcellation", "builtin"]
    if args.patient:
        participant += ["--lesions", raw / LESION_PATTERN]
    # The App forks, which is unsafe in a process where the simulation's OpenMP threads have run.
    app = [sys.executable, "-m", "na_pipeline", raw, derivatives, *["-v"] * args.verbose]
    for level in (participant, group):
        if status := subprocess.run([*app, *level]).returncode:
            return status if status > 0 else 128 - status

    if args.study:
        tables, last = [comparison.effects], "group_model.tsv"
    elif args.patient:
        tables, last = [comparison.values], "each subject's lesions.tsv"
    else:
        tables, last = [comparison.ratios, comparison.values], "group_ratios.tsv"
    for table in tables:
        print(f"\n{table(raw, derivatives)}")
    print(f"\nReport:  {derivatives / 'sub-01.html'}")
    print(f"Group:   {derivatives / 'group.html'}")
    print(f"Maps:    {derivatives / 'sub-01' / 'anat'}")
    print(f"Tables:  {derivatives / 'group_summary.tsv'}, group_stats.tsv and {last}")
    return 0


def _recipe(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `write_dataset`."""
    from na_pipeline.simulate.protocol import PAPER, QUICK

    usual, fewest = (_STUDY_SUBJECTS, _SMALLEST_STUDY) if args.study else (1, 1)
    subjects = usual if args.subjects is None else args.subjects
    if subjects < fewest:
        raise UsageError(f"--subjects must be at least {fewest}, not {subjects}.")
    if args.study:
        return {
            "subjects": subjects,
            "protocol": QUICK,
            "wm_effect": _WM_EFFECT,
            "freesurfer": True,
        }
    return {
        "subjects": subjects,
        "protocol": QUICK if args.quick else PAPER,
        "patient": args.patient,
    }
