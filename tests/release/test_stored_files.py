"""The dataset, derivatives and settings files that the release wrote or read still open."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

from na_pipeline.cli.app import main
from na_pipeline.cli.config import parse_arguments
from na_pipeline.io.tables import read_rows
from na_pipeline.report.figures import write_maps_png
from tests.cli.running import snapshot

WORKFLOWS = Path(__file__).with_name("workflows")
SCAN = "out/sub-01/anat/sub-01_acq-23Na"


def call(study, level, *flags, config=None):
    words = (study / "raw", study / "out", level, "--config-file", config or study / "config.toml")
    return [str(word) for word in (*words, *flags)]


def run(study, level, *flags):
    command = [sys.executable, "-m", "na_pipeline", *call(study, level, *flags)]
    return subprocess.run(command, timeout=1200).returncode


def test_the_config_file_sets_what_it_did(study):
    args = parse_arguments(call(study, "participant"))
    assert (args.matrix, args.beta_u, args.max_iterations, args.nprocs) == (24, 1e-3, 30, 1)
    assert (args.fs_subjects_dir, args.group_by) == (study / "freesurfer", "group")
    paper = parse_arguments(call(study, "participant", config=WORKFLOWS / "paper.toml"))
    assert (paper.matrix, paper.beta_u, paper.anchor, paper.partial_volume) == (128, 3e-3, 0, "off")


@pytest.mark.parametrize("profile", [None, "slurm", "slurm_graph", "sge", "pbs"])
def test_the_dataset_is_planned_under_each_profile(study, profile, capsys, monkeypatch):
    (study / "bin").mkdir()
    for program in ("sbatch", "squeue", "sacct", "scancel", "qsub", "qstat"):  # only looked for
        (study / "bin" / program).symlink_to(shutil.which("false"))
    monkeypatch.setenv("PATH", str(study / "bin"))
    flags = ("--use-plugin", WORKFLOWS / f"{profile}.yml") if profile else ()
    assert main(call(study, "participant", "--dry-run", *flags)) == 0
    listing = capsys.readouterr().out
    assert all(word in listing for word in ("sub-01_acq-23Na", "AGRdm", "fieldmap", "aparc+aseg"))


def test_the_group_level_gives_the_released_tables(study):
    names = ("group_stats.tsv", "group_ratios.tsv", "group_wide.tsv", "group_quality.tsv")
    released = {name: read_rows(study / "out" / name) for name in names}
    for path in study.glob("out/group*"):
        path.unlink()
    assert run(study, "group") == 0
    for name, then in released.items():
        now = read_rows(study / "out" / name)
        assert [{column: row[column] for column in then[0]} for row in now] == then, name
    assert "sub-01" in (study / "out/group.html").read_text()


def test_reports_are_made_from_the_derivatives_alone(study):
    before = snapshot(study / "out/sub-01")
    assert run(study, "participant", "--reports-only") == 0
    page = (study / "out/sub-01.html").read_text()
    assert "mmol/L" in page and "AGRdm" in page
    # The release stored its warnings and methods as sentences.
    assert "The T1w fits the sodium image poorly" in page
    assert "Off-resonance during the readout" in page
    assert snapshot(study / "out/sub-01") == before


def test_the_maps_are_drawn(study):
    write_maps_png(study / "out", "01", study / "maps.png", t2star=True)
    assert imread(study / "maps.png")[..., :3].std() > 0.1


@pytest.mark.slow
def test_a_rerun_keeps_each_file_column_and_key(study):
    def contents():
        record = json.loads((study / f"{SCAN}_record.json").read_text())
        return record, read_rows(study / f"{SCAN}_stats.tsv"), snapshot(study / "out/sub-01")

    old_record, old_stats, old_files = contents()
    raw = snapshot(study / "raw")
    # The release simulated no saturation, as the upgrade steps in the changelog say.
    assert run(study, "participant", "--saturation-correction", "off") == 0
    record, stats, files = contents()

    assert record["Status"] == "done" and record["Fingerprint"] != old_record["Fingerprint"]
    assert old_files.keys() <= files.keys() and old_record.keys() <= record.keys()
    assert old_record["Settings"].items() <= record["Settings"].items()
    assert old_stats[0].keys() <= stats[0].keys()
    means = {(row["method"], row["region"]): row["mean"] for row in stats}
    assert {(row["method"], row["region"]) for row in old_stats} <= means.keys()
    (then,) = (row for row in old_stats if (row["method"], row["region"]) == ("CR", "wm"))
    assert float(means["CR", "wm"]) == pytest.approx(float(then["mean"]), rel=0.05)
    assert snapshot(study / "raw") == raw
    assert run(study, "group") == 0
