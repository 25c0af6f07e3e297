import json
from dataclasses import replace

import ismrmrd
import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from na_pipeline.errors import UsageError
from na_pipeline.io.scans import RawFile, read_acquisition
from na_pipeline.simulate.dataset import FREESURFER_DIR, TRUTH_DIR, write_dataset
from na_pipeline.simulate.protocol import FIELD_MAPS, TINY
from na_pipeline.simulate.signal import simulate_acquisition
from na_pipeline.simulate.tissues import BRAIN
from tests.validator import validator_errors

PROTOCOL = replace(
    TINY,
    readouts=30,
    phantom_mm=6,
    coils=2,
    averages=(2, 1),
    directions="AIR",
    off_resonance_hz=5,
    transmit_b1=0.1,
    receive_b1=0.1,
)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    truths = write_dataset(
        folder,
        subjects=2,
        sessions=("a", "b"),
        runs=2,
        protocol=PROTOCOL,
        field_maps=FIELD_MAPS,
        freesurfer=True,
        threads=1,
    )
    return folder, truths


@pytest.fixture(scope="module")
def in_memory(dataset):
    folder, truths = dataset
    seed = json.loads((folder / TRUTH_DIR / f"{truths[-1].name}.json").read_text())["Seed"]
    return simulate_acquisition(truths[-1].phantom, PROTOCOL, seed=seed, threads=1)


def test_the_validator_finds_no_error(dataset):
    assert validator_errors(dataset[0]) == []


def test_every_scan_is_its_own(dataset):
    _, truths = dataset
    assert truths[-1].name == "sub-02_ses-b_acq-23Na_run-2"
    assert len({truth.scene.t1w_to_scanner.tobytes() for truth in truths}) == 8
    assert truths[0].ratios == pytest.approx({"gm_wm": 1.5, "gm_brainstem": 1.5})
    assert truths[-1].ratios != truths[0].ratios


def test_the_ismrmrd_package_reads_what_was_simulated(dataset, in_memory):
    echo, geometry = in_memory.echoes[0], in_memory.geometry
    with ismrmrd.File(str(dataset[1][-1].files[0]), "r") as file:
        header, scans = file["dataset"].header, file["dataset"].acquisitions[:]
    assert header.sequenceParameters.TE == [0.455]
    assert header.encoding[0].encodedSpace.fieldOfView_mm.z == 220

    noise = [scan for scan in scans if scan.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    np.testing.assert_array_equal(np.hstack([scan.data for scan in noise]), echo.noise)
    assert len(scans) - len(noise) == 2 * 30
    for scan in scans[len(noise) :]:
        readout = scan.idx.kspace_encode_step_1
        np.testing.assert_array_equal(scan.data, echo.data[scan.idx.average, :, readout])
        np.testing.assert_array_equal(scan.traj, echo.trajectory[readout])
    assert scan.sample_time_us == pytest.approx(36320 / 128)
    assert scan.read_dir[1] < -0.99 and scan.phase_dir[2] < -0.99 and scan.slice_dir[0] < -0.99
    np.testing.assert_allclose(scan.position, geometry.centre_mm * (-1, -1, 1), rtol=1e-6)


def test_the_pipeline_reads_what_was_simulated(dataset, in_memory):
    files = dataset[1][-1].files
    read = read_acquisition(
        [RawFile(path, json.loads(path.with_suffix(".json").read_text())) for path in files]
    )
    assert read.warnings == ()
    np.testing.assert_allclose(read.geometry.axes, in_memory.geometry.axes, atol=1e-6)
    for found, expected in zip(read.echoes, in_memory.echoes, strict=True):
        np.testing.assert_array_equal(found.data, expected.data)
        assert found.echo_time_ms == pytest.approx(expected.echo_time_ms)


def test_field_maps_show_the_fields_where_the_head_lies(dataset):
    folder, (truth, *_) = dataset
    in_head = truth.phantom.points_mm(*BRAIN)
    in_scanner = apply_affine(truth.scene.t1w_to_scanner, in_head)

    def in_brain(suffix):
        image = nib.load(folder / f"sub-01/ses-a/fmap/{truth.name}_{suffix}.nii.gz")
        voxels = apply_affine(np.linalg.inv(image.affine), in_scanner)
        return ndimage.map_coordinates(image.get_fdata(), voxels.T, order=1)

    transmit = truth.scene.transmit(in_scanner)
    np.testing.assert_allclose(
        in_brain("fieldmap"), truth.scene.off_resonance_hz(in_head), atol=0.2
    )
    np.testing.assert_allclose(in_brain("TB1map"), 100 * transmit, atol=0.5)
    np.testing.assert_allclose(in_brain("RB1map"), 100 * truth.scene.receive(in_scanner), atol=0.5)
    angle = np.arccos(in_brain("flip-2_TB1DAM") / in_brain("flip-1_TB1DAM") / 2)
    np.testing.assert_allclose(np.degrees(angle) / 45, transmit, atol=0.02)


def test_the_freesurfer_subject_matches_its_t1w(dataset):
    folder, _ = dataset
    t1w = nib.load(folder / "sub-02/ses-a/anat/sub-02_ses-a_T1w.nii.gz")
    labels = nib.load(folder / FREESURFER_DIR / "sub-02/mri/aparc+aseg.mgz")
    np.testing.assert_allclose(labels.affine, t1w.affine, atol=1e-4)
    white, grey = (t1w.get_fdata()[labels.get_fdata() == label].mean() for label in (2, 3))
    assert white > 1.2 * grey


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"subjects": 0}, "at least one subject"),
        ({"sessions": ["pre_op"]}, "only letters and digits"),
        ({"subjects": ["a", "a"]}, "must differ"),
        ({"field_maps": ["B0"]}, "--field-maps"),
        ({"seed": -1}, "--seed"),
    ],
)
def test_a_wrong_call_writes_nothing(tmp_path, call, message):
    with pytest.raises(UsageError, match=message):
        write_dataset(tmp_path, protocol=TINY, **call)
    assert not any(tmp_path.iterdir())


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "README").write_text("mine")
    with pytest.raises(UsageError, match="not an empty folder"):
        write_dataset(tmp_path, protocol=TINY)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
