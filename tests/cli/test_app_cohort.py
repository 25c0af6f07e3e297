"""One cohort, with the layouts and faults of real ones, under each plugin."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from na_pipeline.simulate.dataset import FREESURFER_DIR, write_dataset
from na_pipeline.simulate.protocol import TINY
from tests.cli.running import blank_samples, command, run, snapshot
from tests.validator import validator_errors
from tests.workflows.slurm import queue, slurm  # noqa: F401
from tests.workflows.toy import wait_for

pytestmark = pytest.mark.slow

FULL = "sub-01/ses-a/anat/sub-01_ses-a_acq-23Na_run-1"
ONE_ECHO = "sub-02/ses-a/anat/sub-02_ses-a_acq-23Na_run-2"
OTHER_T1W = "sub-s060/ses-b/anat/sub-s060_ses-b_acq-23Na_run-1"
NO_T1W = "sub-03/ses-b/anat/sub-03_ses-b_acq-23Na_run-2"
BLANK = "sub-03/ses-a/anat/sub-03_ses-a_acq-23Na_run-1"
TRUNCATED = "sub-05/ses-a/anat/sub-05_ses-a_acq-23Na_run-1"
T1W = ("sub-01_ses-a_T1w", "sub-02_ses-a_T1w", "sub-s060_ses-a_T1w")


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    raw = tmp_path_factory.mktemp("cohort") / "données brutes"
    subjects = ["01", "s060", "02", "03", "05"]
    write_dataset(
        raw, subjects=subjects, sessions=("a", "b"), runs=2, protocol=TINY, freesurfer=True
    )
    scans = (FULL, f"{ONE_ECHO}_echo-1", OTHER_T1W, NO_T1W, BLANK, TRUNCATED)
    kept = tuple(name.rpartition("/")[2] for name in (*scans, *T1W))
    for path in raw.glob("sub-*/ses-*/anat/*"):
        if not path.name.startswith(kept):
            path.unlink()
    shutil.rmtree(raw / FREESURFER_DIR / "sub-s060")
    blank_samples(raw / f"{BLANK}_echo-2_kspace.mrd")
    with (raw / f"{TRUNCATED}_echo-1_kspace.mrd").open("r+b") as file:
        file.truncate(5000)
    return raw


@pytest.fixture(scope="module")
def first(raw):
    """The run with default flags, and its output folder."""
    out, before = raw.with_name("résultats d'été"), snapshot(raw)
    result = run(raw, out)
    assert snapshot(raw) == before
    return result, out


def record(out, scan):
    return json.loads((out / f"{scan}_record.json").read_text())


def maps(out, scan):
    folder, _, name = scan.rpartition("/")
    paths = (out / folder).glob(name.replace("_run-", "_rec-*_run-") + "_TSCmap.nii.gz")
    return {path.name.split("_rec-")[1].split("_")[0] for path in paths}


def check_failures(result, out, done):
    assert result.status == 1
    for scan, file in ((BLANK, "echo-2_kspace.mrd"), (TRUNCATED, "echo-1_kspace.mrd")):
        subject, culprit = scan.partition("/")[0], f"{scan.rpartition('/')[2]}_{file}"
        assert record(out, scan)["Status"] == "failed"
        assert not maps(out, scan)
        for text in (out / f"{subject}.html", out / "logs" / f"{subject}.log"):
            assert culprit in text.read_text()
        assert culprit in result.console
    assert f"{done} scan(s) done" in result.console


def test_corrupt_scans_fail_alone_and_readably(first):
    check_failures(*first, done="4 of 6")


def test_each_scan_gets_what_its_inputs_allow_and_is_told_why(first):
    result, out = first
    assert maps(out, FULL) == {"CR", "AGR", "AGRdm"}
    for scan, methods, reason in (
        (ONE_ECHO, {"CR", "AGR"}, "one echo, so it gets no AGRdm"),
        (NO_T1W, {"CR"}, "no T1w, so it gets CR only"),
        (OTHER_T1W, {"CR", "AGR", "AGRdm"}, "session has no T1w"),
    ):
        assert maps(out, scan) == methods
        assert reason in " ".join(record(out, scan)["Warnings"])
        assert reason in result.console
    backends = [record(out, scan)["Parcellation"]["Backend"] for scan in (FULL, OTHER_T1W)]
    assert backends == ["freesurfer", "builtin"]
    assert result.steps.count("parcellate") == 3
    assert "nipype" not in result.console.lower()


def test_group_level_and_validator(raw, first):
    out = first[1]
    assert run(raw, out, "--group-by", "group", level="group").status == 0
    ratios = pd.read_csv(out / "group_ratios.tsv", sep="\t")
    assert set(ratios.participant_id) == {"sub-01", "sub-02", "sub-s060"}
    assert ratios.gm_wm.between(1.0, 2.0).all()
    assert validator_errors(raw) == []
    assert validator_errors(out) == []


def test_labels_select_with_or_without_their_prefix(raw, first):
    result = run(raw, first[1], "--participant-label", "s060", "sub-03", "--session-label", "ses-b")
    assert result.status == 0
    assert set(result.steps) <= {"report"}
    assert "2 of 2 scan(s) done" in result.console


@pytest.mark.parametrize("plugin", ["Linear", "SLURM", "SLURMGraph"])
def test_all_plugins_give_the_same_tables(raw, first, plugin, tmp_path, request):
    if plugin != "Linear":
        request.getfixturevalue("slurm")
    profile, out = tmp_path / "plugin.yml", tmp_path / "dérivés 2"
    profile.write_text(f"plugin: {plugin}\nplugin_args: {{wait: true, poll_seconds: 0.3}}\n")
    chosen = ("--participant-label", "01", "03", "05", "--session-label", "a")
    result = run(raw, out, "--use-plugin", profile, "--omp-nthreads", "1", *chosen)
    check_failures(result, out, done="1 of 3")
    for table in ("stats", "ratios"):
        ours, theirs = (pd.read_csv(f / f"{FULL}_{table}.tsv", sep="\t") for f in (out, first[1]))
        assert len(ours) >= 2
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)


def test_job_array_runs_each_subject_then_the_group(raw, first, request):
    request.getfixturevalue("slurm")
    out = first[1]
    for report in out.glob("*.html"):
        report.unlink()
    script = request.config.rootpath / "workflows" / "slurm_array.sh"
    flags = command(raw, out)[6:]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"NA_CORES": "1", "NA_MEMORY": "1500M", "PATH": path}
    subprocess.run([script, raw, out, *flags], env=env, check=True)
    wait_for(lambda: not queue(), seconds=600)
    pages = {path.stem for path in out.glob("*.html")}
    assert pages == {"group", "sub-01", "sub-s060", "sub-02", "sub-03", "sub-05"}
