import json
from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from na_pipeline.acquisition import Acquisition, Echo, Geometry
from na_pipeline.io.images import load_volume
from na_pipeline.simulate.dataset import write_dataset
from na_pipeline.simulate.phantom import TUBE_LENGTH_MM, TUBE_RADIUS_MM
from na_pipeline.simulate.protocol import QUICK, TINY
from na_pipeline.simulate.scanner import scanner_images
from na_pipeline.simulate.tissues import Tissue
from na_pipeline.simulate.trajectories import make_trajectory
from tests.validator import validator_errors


@pytest.mark.parametrize("seed", range(4))
def test_a_gaussian_comes_back_in_its_place_and_at_its_height(seed):
    rng, sd_mm, height = np.random.default_rng(seed), 12.0, 70.0
    geometry = Geometry(np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.uniform(-20, 20, 3))
    offset_mm = rng.uniform(-25, 25, 3)
    k = make_trajectory(replace(QUICK, trajectory=("tpi", "radial")[seed % 2], readouts=1500))
    per_mm = k @ geometry.axes.T / 220
    signal = np.exp(
        -2 * (np.pi * sd_mm) ** 2 * (per_mm**2).sum(-1) - 2j * np.pi * per_mm @ offset_mm
    )
    signal *= height * (2 * np.pi * sd_mm**2) ** 1.5 / 1e3
    data = (np.array([0.6, 0.8j])[:, None, None] * signal).astype(np.complex64)
    scan = Acquisition((Echo(data[None], k, 0.5, 0.1),), (220.0,) * 3, geometry)

    series = scanner_images(scan, window=1, threads=1)

    series.check()
    assert series.images.shape == (1, 64, 64, 64)
    points = apply_affine(series.affine, np.moveaxis(np.indices((64,) * 3), 0, -1))
    distance = np.linalg.norm(points - geometry.centre_mm - offset_mm, axis=-1)
    error = series.images[0] - height * np.exp(-0.5 * (distance / sd_mm) ** 2)
    assert np.abs(error[distance < 60]).max() < 0.02 * height
    # The window's mean over this Gaussian spectrum, which is 2.9 cycles wide of 16.
    x = np.pi * 220 / (2 * np.pi * sd_mm) / 16
    kept = 0.54 + 0.46 * (1 - x**2) * np.exp(-(x**2) / 2)
    windowed = scanner_images(scan, threads=1).images
    assert windowed.max() / series.images.max() == pytest.approx(kept, abs=0.01)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder, protocol = tmp_path_factory.mktemp("images"), replace(TINY, echo_times_ms=(0.4,))
    return folder, *write_dataset(folder, protocol=protocol, images=True, tubes=True, threads=1)


def test_tubes_lie_clear_of_the_head_and_show_in_the_image(dataset):
    _, truth = dataset
    (path,), tissues, signals = truth.files, truth.phantom.tissues, []
    image = load_volume(path)
    for tube, side in ((Tissue.LEFT_TUBE, -1), (Tissue.RIGHT_TUBE, 1)):
        voxels = np.argwhere(tissues.data == tube)
        volume_mm3 = len(voxels) * tissues.spacing_mm.prod()
        assert volume_mm3 == pytest.approx(np.pi * TUBE_RADIUS_MM**2 * TUBE_LENGTH_MM, rel=0.03)
        box = tissues.data[tuple(map(slice, voxels.min(axis=0) - 4, voxels.max(axis=0) + 5))]
        near = ndimage.distance_transform_edt(box != tube, tissues.spacing_mm) <= 4
        assert set(box[near]) == {Tissue.AIR, tube}
        middle = apply_affine(tissues.affine, voxels.mean(axis=0))
        assert side * middle[0] > 60
        voxel = apply_affine(np.linalg.inv(image.affine) @ truth.scene.t1w_to_scanner, middle)
        signals += [*ndimage.map_coordinates(image.data, voxel[:, None], float, order=1)]
    assert signals[1] / signals[0] == pytest.approx(2, rel=0.2)


def test_images_are_valid_bids_as_a_converter_leaves_them(dataset):
    folder, truth = dataset
    assert truth.files == (folder / "sub-01/anat/sub-01_acq-23Na_PDw.nii.gz",)
    sidecar = json.loads((folder / "sub-01/anat/sub-01_acq-23Na_PDw.json").read_text())
    assert sidecar["EchoTime"] == 0.0004
    assert sidecar["ImagingFrequency"] / sidecar["MagneticFieldStrength"] == pytest.approx(11.262)
    assert validator_errors(folder) == []
