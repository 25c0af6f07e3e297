"""The default work folder goes when a scan has succeeded, and the scan is still skipped."""

import multiprocessing
import os
import re
import shutil
from functools import partial

import pytest

from na_pipeline.cli.app import main
from na_pipeline.simulate.dataset import FREESURFER_DIR, write_dataset
from na_pipeline.simulate.protocol import TINY
from na_pipeline.workflows.plan import Options
from na_pipeline.workflows.tidying import temporary_work
from tests import freesurfer_stand_in
from tests.cli.running import COARSE, blank_samples, snapshot

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, capfd):
    def run(*flags, status=0):
        """Return the steps that were computed."""
        call = [tmp_path / "raw", tmp_path / "out", "participant", *COARSE, "--methods", "CR"]
        assert main([*map(str, call), "--nprocs", "1", *map(str, flags)]) == status
        return re.findall(r": ([\w-]+) done in ", "".join(capfd.readouterr()))

    return run


def test_only_the_work_of_failed_scans_and_a_given_folder_stay(tmp_path, run, monkeypatch):
    out = tmp_path / "out"
    write_dataset(tmp_path / "raw", runs=2, protocol=TINY)
    anat = tmp_path / "raw" / "sub-01" / "anat"
    for path in (*anat.glob("*T1w*"), *anat.glob("*echo-2*")):
        path.unlink()
    good, bad = sorted(anat.glob("*.mrd"))
    intact = bad.read_bytes()
    blank_samples(bad)
    run(status=1)
    left = [path.name for path in (out / ".work" / "sub-01").glob("sub-*")]
    assert left == ["sub-01_acq-23Na_run-2"]

    bad.write_bytes(intact)
    assert run().count("cr") == 1
    assert not (out / ".work").exists()
    before = snapshot(out)
    assert run("--mem", "3G") == []
    assert snapshot(out) == before

    (out / "sub-01.html").unlink()
    assert run() == []
    assert (out / "sub-01.html").exists()

    os.utime(good)
    next(out.glob("sub-01/anat/*run-2*_TSCmap.nii.gz")).unlink()
    assert run().count("cr") == 2

    bad.unlink()
    assert "cr" in run("--beta-cr", "0.2", "-w", out / ".work")
    assert list((out / ".work").glob("sub-01/*/cr-*/*.nii"))

    # As after the jobs of a detached graph: repeating the command submits nothing, and tidies.
    (tmp_path / "graph.yml").write_text("plugin: SLURMGraph")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        patch.setattr(shutil, "which", str)
        assert run("--beta-cr", "0.2", "--use-plugin", tmp_path / "graph.yml") == []
    assert not (out / ".work").exists()
    assert "cr" in run()  # the outputs are now those of another setting


def test_a_scan_that_ran_recon_all_is_skipped_although_it_now_has_labels(
    tmp_path, run, monkeypatch
):
    write_dataset(tmp_path / "raw", protocol=TINY, freesurfer=True)
    labels = tmp_path / "raw" / FREESURFER_DIR / "sub-01" / "mri" / "aparc+aseg.mgz"
    freesurfer_stand_in.install(tmp_path / "home", labels, monkeypatch)
    assert "recon-all" in run("--partial-volume", "off")
    assert not (tmp_path / "out" / ".work").exists()
    assert run("--partial-volume", "off") == []


def end_a_job(options):
    with temporary_work(options, ["01", "02"]):
        pass


def test_work_stays_until_the_last_job_of_its_subject_ends(tmp_path):
    options = Options(bids_dir=tmp_path, output_dir=tmp_path, work_dir=tmp_path / ".work")
    for subject in ("sub-01", "sub-02"):
        (options.work_dir / subject / "scan").mkdir(parents=True)
        (options.work_dir / subject / "scan" / "spent").touch()
    with temporary_work(options, ["01"]):
        other = multiprocessing.Process(target=partial(end_a_job, options))
        other.start()
        other.join()
        assert [path.name for path in options.work_dir.iterdir()] == ["sub-01"]
    assert not options.work_dir.exists()
