import json

import numpy as np
import pytest
from scipy import ndimage

from na_pipeline.io.images import save_volume
from na_pipeline.quantify.calibration import Reference, calibrate, parse_reference
from na_pipeline.volume import Volume
from tests.anatomy import ball_head
from tests.anatomy.ball_head import AFFINE, BRAIN, EYES, LEFT_EYE, RIGHT_EYE, SHAPE
from tests.findings import facts

GAIN = 0.004


def calibrated(regions, reference=None, image=None):
    image = ball_head.sodium() if image is None else image
    images = {"AGRdm": GAIN * image, "CR": GAIN * image / 2}
    result = calibrate(images, regions, reference or Reference(), AFFINE)
    json.dumps(result.details, allow_nan=False)
    return result


def assert_rejected(result, cause, kind="vitreous"):
    assert (result.units, result.factor, result.offset, result.mask) == ("arbitrary", 1, 0, None)
    assert (result.details["Reference"], result.details["Rejected"]) == ("none", cause)
    said = facts(result.warnings, "reference-rejected")
    assert (len(result.warnings), said["reason"]["code"], said["kind"]) == (1, cause, kind)


@pytest.mark.parametrize(("kind", "tolerance"), [("vitreous", 0.005), ("ventricles", 0.02)])
def test_a_fluid_core_is_free_of_partial_volume(kind, tolerance):
    blurred = ndimage.gaussian_filter(ball_head.sodium(), 0.7)
    result = calibrated(ball_head.regions(), parse_reference(kind), blurred)
    assert result.units == "mmol/L" and not result.warnings
    assert result.factor == pytest.approx(1 / GAIN, rel=tolerance)
    assert (result.details["Reference"], result.details["Method"]) == (kind, "AGRdm")
    assert np.average(result.apply(GAIN * blurred), weights=result.mask.data) == pytest.approx(145)


def test_another_concentration_scales_the_maps():
    result = calibrated(ball_head.regions(), parse_reference("vitreous", ["134"]))
    assert result.factor == pytest.approx(134 / 145 / GAIN)


def test_without_agrdm_the_best_method_serves_and_is_named():
    image = ball_head.sodium()
    result = calibrate({"AGR": 2 * image, "CR": image}, ball_head.regions(), Reference(), AFFINE)
    assert result.factor == pytest.approx(0.5)
    assert facts(result.warnings, "scale-without-agrdm") == {"method": "AGR"}


def test_none_is_arbitrary_without_complaint():
    result = calibrated(None, parse_reference("none"))
    assert (result.units, result.factor, result.warnings) == ("arbitrary", 1, ())


def test_no_labels_means_no_fluid_reference():
    assert_rejected(calibrated(None), "no-labels")


def test_a_defaced_head_is_not_calibrated_on_its_eyes_but_can_be_on_its_ventricles():
    regions = ball_head.on_grid(ball_head.labels(), prior=1.0 * (ball_head.in_t1w()[..., 1] < 38))
    assert_rejected(calibrated(regions), "eye-surround-blank")
    assert calibrated(regions, parse_reference("ventricles")).factor == pytest.approx(1 / GAIN)


def test_eyes_outside_the_field_of_view_are_rejected():
    regions = ball_head.on_grid(ball_head.labels(), prior=np.ones((48, *SHAPE[1:])))
    assert_rejected(calibrated(regions, image=ball_head.sodium()[:48]), "fluid-cut-off")


@pytest.mark.parametrize(
    ("eyes", "cause"),
    [
        ((), "eye-count"),
        (EYES[:1], "eye-count"),
        (((259, LEFT_EYE, 7), (259, RIGHT_EYE, 7)), "eye-volumes"),
        (((259, LEFT_EYE, 9), (259, RIGHT_EYE, 11.5)), "eye-volumes"),
    ],
)
def test_implausible_eye_labels_are_rejected(eyes, cause):
    assert_rejected(calibrated(ball_head.on_grid(ball_head.labels(BRAIN + eyes))), cause)


@pytest.mark.parametrize(
    ("left", "right", "cause"),
    [(145, 100, "eye-signals-differ"), (45, 45, "fluid-contrast"), (0, 0, "eye-signals-differ")],
)
def test_implausible_eye_signals_are_rejected(left, right, cause):
    image = ball_head.sodium((*BRAIN, (0, LEFT_EYE, 11.5, left), (0, RIGHT_EYE, 11.5, right)))
    assert_rejected(calibrated(ball_head.regions(), image=image), cause)


def test_slit_ventricles_are_rejected():
    regions = ball_head.on_grid(ball_head.labels((*BRAIN[:2], (4, (0, -10, 10), 3))))
    result = calibrated(regions, parse_reference("ventricles"))
    assert_rejected(result, "fluid-too-small", "ventricles")


def tubes(tmp_path, signals, words, shift_mm=0):
    """Three tubes with the labels 2, 5 and 9, drawn on a grid with other axes than the image's."""
    image, labels = ball_head.sodium(), np.zeros(SHAPE, "u1")
    for i, (label, signal) in enumerate(zip((2, 5, 9), signals, strict=True)):
        image[:5, 10:30, 7 * i : 7 * i + 5] = signal
        labels[1:4, 12:28, 7 * i + 1 : 7 * i + 4] = label
    affine = AFFINE[:, [2, 0, 1, 3]].copy()
    affine[1, 3] += shift_mm
    save_volume(tmp_path / "tubes.nii", Volume(labels.transpose(2, 0, 1), affine))
    return calibrated(None, parse_reference(str(tmp_path / "tubes.nii"), words), image)


@pytest.mark.parametrize("words", [["25", "100", "50"], ["9=50,2=25", "5=100"], ["2=25", "5=100"]])
def test_tubes_give_slope_and_offset(tmp_path, words):
    result = tubes(tmp_path, (28, 103, 53), words)
    assert result.units == "mmol/L" and not result.warnings
    assert (result.factor, result.offset) == pytest.approx((1 / GAIN, -3))
    assert result.details["FittedConcentration"] == result.details["Concentration"]


def test_one_tube_gives_a_line_through_zero(tmp_path):
    result = tubes(tmp_path, (25, 100, 50), ["9=50"])
    assert (result.factor, result.offset) == pytest.approx((1 / GAIN, 0))


def test_a_large_offset_is_pointed_out(tmp_path):
    result = tubes(tmp_path, (55, 130, 80), [25, 100, 50])
    assert facts(result.warnings, "tubes-offset")["offset"] == pytest.approx(-30)


@pytest.mark.parametrize(
    ("signals", "shift_mm", "cause"),
    [
        ((25, 100, 50), 0, "tubes-not-linear"),
        ((100, 50, 25), 0, "tubes-not-rising"),
        ((50, 50, 50), 0, "tubes-not-rising"),
        ((1, 2, 4), 0, "tube-labels-on-air"),
        ((25, 50, 100), -40, "tube-label-cut-off"),
    ],
)
def test_tubes_that_do_not_fit_are_rejected(tmp_path, signals, shift_mm, cause):
    result = tubes(tmp_path, signals, [25, 50, 100], shift_mm)
    assert_rejected(result, cause, "phantom")
