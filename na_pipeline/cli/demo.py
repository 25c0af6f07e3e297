"""``na-tools demo``: simulate a dataset, run both levels on it, and compare with the truth."""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

from na_pipeline import __version__
from na_pipeline.cli.simulate import claim_folder
from na_pipeline.errors import UsageError
from na_pipeline.io.files import write_text

_RATIOS = {"gm_wm": "GM/WM", "gm_brainstem": "GM/brainstem"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("folder", type=Path, help="a new or empty folder, or that of an earlier demo")
    add("--quick", action="store_true", help="half the resolution, in a fraction of the time")
    add("--subjects", type=int, default=1, metavar="N", help="number of subjects (default: 1)")


def run(args: argparse.Namespace) -> int:
    """Run the demo, reusing whatever an earlier one with the same flags has left."""
    from na_pipeline.simulate.dataset import write_dataset
    from na_pipeline.simulate.protocol import PAPER, QUICK

    if args.subjects < 1:
        raise UsageError(f"--subjects must be at least 1, not {args.subjects}.")
    marker = claim_folder(args.folder, "demo")
    raw, derivatives, work = (args.folder.absolute() / n for n in ("raw", "derivatives", "work"))
    protocol = QUICK if args.quick else PAPER
    recipe = f"{__version__} {args.subjects} {protocol}\n"
    if marker.read_text() != recipe or not (raw / "dataset_description.json").exists():
        write_text(marker, "")
        for folder in filter(Path.exists, (raw, derivatives, work)):
            shutil.rmtree(folder)
        write_dataset(raw, subjects=args.subjects, protocol=protocol)
        write_text(marker, recipe)

    # The App forks, which is unsafe in a process where the simulation's OpenMP threads have run.
    app = [sys.executable, "-m", "na_pipeline", raw, derivatives, *["-v"] * args.verbose]
    for level in (["participant", "--parcellation", "builtin", "--work-dir", work], ["group"]):
        if status := subprocess.run([*app, *level]).returncode:
            return status if status > 0 else 128 - status

    print(f"\n{_compare_with_truth(raw, derivatives)}\n")
    print(f"Report:  {derivatives / 'sub-01.html'}")
    print(f"Group:   {derivatives / 'group.html'}")
    print(f"Maps:    {derivatives / 'sub-01' / 'anat'}")
    print(f"Tables:  {derivatives / 'group_summary.tsv'}, group_stats.tsv and group_ratios.tsv")
    return 0


def _compare_with_truth(raw: Path, derivatives: Path) -> str:
    import pandas as pd

    from na_pipeline.simulate.dataset import TRUTH_DIR

    rows = []
    measured = pd.read_csv(derivatives / "group_ratios.tsv", sep="\t")
    for subject, methods in measured.groupby("participant_id"):
        truth = json.loads((raw / TRUTH_DIR / f"{subject}_acq-23Na.json").read_text())
        for key, title in _RATIOS.items():
            values = dict(zip(methods["method"], methods[key], strict=True))
            rows.append(
                {"subject": subject, "ratio": title, **values, "true": truth["Ratios"][key]}
            )
    return pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format, na_rep="n/a")
