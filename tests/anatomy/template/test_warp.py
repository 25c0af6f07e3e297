import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import from_matvec

from na_pipeline.anatomy.template import icbm
from na_pipeline.anatomy.template.deformation import deform
from na_pipeline.anatomy.template.warp import read_warp
from na_pipeline.errors import InputError
from na_pipeline.volume import Volume
from tests.colin import motion
from tests.standard_space import AFFINE, LPS, ball, in_t1w, known_warp, points_of, write_like_ants

POINTS = np.random.default_rng(0).uniform((-60, -90, -40), (60, 60, 70), (50, 3))


def test_itk_reads_both_transforms_as_the_true_mapping(tmp_path):
    for write, start, end in (
        (known_warp().write_to_standard, POINTS, in_t1w(POINTS)),
        (known_warp().write_from_standard, in_t1w(POINTS), POINTS),
    ):
        write(tmp_path / "xfm.h5")
        transform = sitk.ReadTransform(str(tmp_path / "xfm.h5"))
        found = [transform.TransformPoint((point * LPS).tolist()) for point in start]
        assert np.abs(found * LPS - end).max() < 0.1


def test_an_image_is_sampled_where_the_true_mapping_says():
    oblique = motion((30, 10, -50), (0, 0, 0)) @ from_matvec(
        np.diag([-9, 8, 10]), (200, -170, -220)
    )
    like = Volume(np.zeros((45, 45, 45)), oblique)
    slope = np.array([1.0, -2.0, 0.5])
    found = known_warp().to_standard(Volume(points_of(like) @ slope, oblique))
    brain = icbm.load_template().brain.data
    assert np.abs(found.data[brain] - in_t1w(points_of(found)[brain]) @ slope).max() < 0.05
    assert np.median(known_warp().jacobian()) == pytest.approx(np.linalg.det(AFFINE), rel=0.01)


def test_a_transform_of_ants_is_read_and_moved_to_this_t1w(tmp_path):
    path, brain = write_like_ants(tmp_path / "xfm.h5"), icbm.load_template().brain.data
    warp = read_warp(path, motion((0, 0, 0), (4, 0, -2)), brain)
    assert (
        np.abs(warp.points_to_standard(in_t1w(POINTS) + np.array([4, 0, -2])) - POINTS).max() < 0.15
    )
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cannot be read"):
        read_warp(path, np.eye(4), brain)


def test_a_shift_is_found_despite_a_bias_field_and_a_masked_lesion():
    like = Volume(np.zeros((30, 30, 30)), np.diag([3.0, 3, 3, 1]))
    points, shift = points_of(like), np.array([3.0, -2.0, 1.0])

    def pattern(at):
        return (1 + 0.2 * np.sin(at / (4.0, 5.0, 4.5)).sum(axis=-1)).astype(np.float32)

    lesion = ball(like, (45, 45, 45), 14)
    # Inside the lesion the pattern is displaced the other way.
    moving = np.where(lesion, pattern(points + shift), pattern(points - shift))
    moving *= 1 + points[..., 0] / 150
    errors = []
    for weight in (~ball(like, (45, 45, 45), 18), np.ones_like(lesion)):
        images = (pattern(points), moving, weight.astype(np.float32))
        field = deform(*(Volume(image, like.affine) for image in images), ((3.0, 40),))
        errors.append(np.linalg.norm(np.moveaxis(field, 0, -1) - shift, axis=-1))
    assert np.median(errors[0][6:-6, 6:-6, 6:-6]) < 0.6
    assert errors[0][lesion].mean() < 0.4 * errors[1][lesion].mean()
