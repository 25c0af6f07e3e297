import argparse
import errno
import gzip
import json
import os

import nibabel as nib
import numpy as np
import pytest

from na_pipeline.bids.layout import find_scans
from na_pipeline.cli import importing
from na_pipeline.errors import InputError, UsageError
from na_pipeline.io.scans import read_acquisition
from tests.io import writers
from tests.io.writers import PATIENT, WRITERS, make_scan, with_keys, write_echoes
from tests.validator import validator_errors

AFFINE = np.array([[0, 0, 2.0, -9], [-1, 0, 0, 7], [0, 1.5, 0, 3], [0, 0, 0, 1]])
VOXELS = np.arange(120.0).reshape(4, 5, 6) / 7


def run(*arguments):
    parser = argparse.ArgumentParser()
    importing.add_arguments(parser)
    assert importing.run(parser.parse_args(list(map(str, arguments)))) == 0


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def save_t1w(path, voxels=VOXELS):
    image = nib.Nifti1Image(voxels[..., None], AFFINE, dtype="i2")
    for field in ("descrip", "aux_file", "db_name", "intent_name"):
        image.header[field] = PATIENT
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", PATIENT.encode()))
    nib.save(image, path)
    return path


@pytest.fixture
def root(tmp_path):
    return tmp_path / "étude 1"


@pytest.fixture
def mrd(tmp_path):
    return writers.write_mrd(tmp_path / PATIENT, make_scan()).path


@pytest.fixture
def t1w(tmp_path):
    return save_t1w(tmp_path / f"{PATIENT}.nii")


@pytest.mark.parametrize("name", ["mrd-julia", "h5", "cfl", "twix"])
def test_the_dataset_reads_as_the_source_and_names_no_patient(tmp_path, root, t1w, name):
    (source := tmp_path / PATIENT).mkdir()
    files = write_echoes(source, make_scan(averages=2), WRITERS[name])
    for file in files:
        sidecar = with_keys(file, PatientName=PATIENT).metadata
        file.path.with_suffix(".json").write_text(json.dumps(sidecar))
    before = snapshot(source)
    run(root, files[1].path, files[0].path, "--subject", "sub-01", "--t1w", t1w)

    assert snapshot(source) == before
    (scan,) = find_scans(root)
    imported, original = read_acquisition(scan.files), read_acquisition(files)
    assert (scan.name, imported.warnings) == ("sub-01_acq-23Na", ())
    assert [warning for warning in scan.warnings if "slab of 4 mm" not in warning] == []
    for ours, theirs, file in zip(imported.echoes, original.echoes, scan.files, strict=True):
        np.testing.assert_array_equal(ours.data, theirs.data)
        np.testing.assert_array_equal(ours.trajectory, theirs.trajectory)
        assert 1e3 * file.metadata["EchoTime"] == pytest.approx(theirs.echo_time_ms)
        assert ours.dwell_time_ms == theirs.dwell_time_ms
    assert (imported.geometry is None) == (original.geometry is None)
    if original.geometry:
        grid = ((8, 8, 8), imported.fov_mm)
        np.testing.assert_allclose(imported.geometry.affine(*grid), original.geometry.affine(*grid))
    for path, content in snapshot(root).items():
        assert PATIENT.encode() not in (
            gzip.decompress(content) if path.suffix == ".gz" else content or b""
        )
    np.testing.assert_array_equal(nib.load(scan.t1w).affine, AFFINE)
    np.testing.assert_array_equal(nib.load(scan.t1w).get_fdata(), nib.load(t1w).get_fdata()[..., 0])


def test_an_authors_folder_is_taken_as_it_is(tmp_path, root):
    folder, scan = tmp_path / "CSF-001", make_scan()
    for index in (0, 1):
        (folder / f"raw_echo{index + 1}").mkdir(parents=True)
        file = writers.write_h5(folder / f"raw_echo{index + 1}/converted_data", scan.echo(index))
        os.replace(file.metadata["Trajectory"], folder / "kspace_trajectory.h5")  # noqa: PTH105
    save_t1w(folder / "anatomical_prior_image.nii")
    with pytest.raises(InputError, match="--echo-time, --dwell-time, --fov"):
        run(root, folder, "--subject", "01")
    with pytest.raises(UsageError, match="each of the 2 k-space files"):
        run(root, folder, "--subject", "01", "--echo-time", 0.0005)
    assert not root.exists()
    flags = ["--echo-time", 0.0005, 0.005, "--fov", 220, "--dwell-time", 1e-5]
    run(root, folder, "--subject", "01", *flags, "--encoding-directions", "ras")
    (found,) = find_scans(root)
    assert found.t1w.name == "sub-01_T1w.nii.gz"
    assert found.files[1].metadata["EncodingDirections"] == "RAS"
    second = read_acquisition(found.files).echoes[1]
    np.testing.assert_array_equal(second.data, scan.data[1, ..., 1:])
    assert second.echo_time_ms == pytest.approx(5.01)


def test_a_dataset_grows_and_stays_valid(tmp_path, root, mrd, t1w):
    run(root, mrd, "--subject", "01", "--session", "a", "--run", 1, "--t1w", t1w)
    (root / "participants.tsv").write_bytes(b"participant_id\tage\r\nsub-01\t40")
    (root / "acq-23Na_kspace.json").write_text('{"Trajectory": "bids::gone.h5", "UseEchoes": [2]}')
    run(root, mrd, "--subject", "01", "--session", "a", "--run", 2, "--t1w", t1w)
    nib.save(nib.MGHImage(VOXELS.astype("f4"), AFFINE), mgz := tmp_path / "orig.mgz")
    run(root, mrd, "--subject", "s060", "--session", "a", "--t1w", mgz)

    assert (root / "participants.tsv").read_bytes().endswith(b"sub-01\t40\r\nsub-s060\tn/a\r\n")
    assert (root / ".bidsignore").read_text() == "*_kspace.*\n*_trajectory.*\n"
    scans = find_scans(root)
    assert [len(read_acquisition(scan.files).echoes) for scan in scans[1:]] == [2, 2]
    np.testing.assert_allclose(nib.load(scans[2].t1w).affine, AFFINE, atol=1e-5)
    assert validator_errors(root) == []


def test_nothing_is_overwritten(tmp_path, root, mrd, t1w):
    run(root, mrd, "--subject", "01", "--run", 1, "--t1w", t1w)
    (root / "sub-01/anat/sub-01_acq-old_kspace.dat").write_text("twix")
    other = save_t1w(tmp_path / "other.nii", VOXELS[::-1])
    before = snapshot(root)
    for flags in (["--run", "01"], ["--acq", "old"], ["--run", 2, "--t1w", other]):
        with pytest.raises(InputError, match="exists already"):
            run(root, mrd, "--subject", "01", *flags)
    assert snapshot(root) == before


def test_a_run_is_not_put_under_the_sidecar_of_a_scan_without_one(root, mrd):
    run(root, mrd, "--subject", "01")
    with pytest.raises(InputError, match="would apply"):
        run(root, mrd, "--subject", "01", "--run", 2)


def test_a_scan_without_a_run_is_not_put_over_scans_with_one(root, mrd):
    run(root, mrd, "--subject", "01", "--run", 1)
    with pytest.raises(InputError, match="would apply"):
        run(root, mrd, "--subject", "01")


@pytest.mark.parametrize("fails_at", [2, 7])
@pytest.mark.parametrize("is_new", [True, False])
def test_a_full_disk_leaves_nothing_behind(tmp_path, root, mrd, t1w, monkeypatch, fails_at, is_new):
    if not is_new:
        run(root, mrd, "--subject", "01")
    before, calls = snapshot(tmp_path), []

    def failing(function):
        def call(*args):
            calls.append(function)
            if len(calls) > fails_at:
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*args)

        return call

    for name in ("fsync", "link", "rename"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    with pytest.raises(InputError, match="No space left"):
        run(root, mrd, "--subject", "02", "--t1w", t1w)
    assert snapshot(tmp_path) == before


def test_wrong_calls_write_nothing(tmp_path, root, mrd, t1w):
    nib.save(nib.Nifti1Image(VOXELS, None), unoriented := tmp_path / "unoriented.nii")
    (cut := tmp_path / "cut.nii").write_bytes(t1w.read_bytes()[:-50])
    before = snapshot(tmp_path)
    for arguments, cause in (
        ([root, mrd, "--subject", "a_b"], "label 'a_b'"),
        ([root, mrd, "--subject", "01", "--run", "x"], "digits"),
        ([mrd, root, "--subject", "01"], "dataset comes first"),
        ([tmp_path, mrd, "--subject", "01"], "neither a BIDS dataset nor an empty folder"),
        ([root, tmp_path, "--subject", "01"], "folder without raw_echo1"),
        ([root, mrd, "--subject", "01", "--t1w", unoriented], "left and right are unknown"),
        ([root, mrd, "--subject", "01", "--t1w", cut], r"cut\.nii"),
    ):
        with pytest.raises((InputError, UsageError), match=cause):
            run(*arguments)
    assert snapshot(tmp_path) == before
