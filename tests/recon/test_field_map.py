"""A given field map, held against the echoes."""

from dataclasses import replace

import numpy as np
import pytest

from na_pipeline import recon
from na_pipeline.errors import InputError
from na_pipeline.recon.b0.field_map import check_map
from na_pipeline.settings import ReconSettings
from na_pipeline.simulate.phantom import bundled_phantom
from na_pipeline.simulate.protocol import TINY
from na_pipeline.simulate.signal import simulate_acquisition
from na_pipeline.volume import Volume
from tests.fmaps import HEAD, X, Y, Z
from tests.recon.truth import codes

OWN = 25 * X + 20 * Y * Z + 6
DETAIL = 2 * np.sin(20 * Z)  # too fine for the echoes
ALL = np.ones(X.shape)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_map_gives_the_detail_and_the_echoes_give_sign_and_offset(sign):
    choice = check_map(sign * (OWN + DETAIL) + 30, ALL, HEAD, OWN)
    np.testing.assert_allclose(choice.hz, OWN + DETAIL, atol=0.3)
    assert codes(choice) == ["field-map-negated"] * (sign < 0)


@pytest.mark.parametrize("wrong", [3.78 * OWN, OWN / 3.78, OWN / (2 * np.pi), 25 * Y, 0 * X])
def test_a_contradicted_map_is_used_only_on_request(wrong):
    choice, forced = (check_map(wrong, ALL, HEAD, OWN, insist=insist) for insist in (False, True))
    assert not choice.from_map and codes(choice) == ["field-map-contradicted"]
    assert forced.from_map and codes(forced) == codes(choice)
    assert [c.warnings[0].facts["used"] for c in (choice, forced)] == [False, True]
    assert np.array_equal(forced.hz, wrong)


def test_a_field_that_the_echoes_do_not_show_is_not_modelled():
    assert not check_map(OWN, ALL, HEAD, 0 * X).from_map
    weak = check_map(X, ALL, HEAD, 0 * X)
    assert weak.hz is None and not weak.warnings


def test_one_echo_cannot_check_a_map():
    choice = check_map(OWN, ALL, HEAD, None)
    assert np.array_equal(choice.hz, OWN) and codes(choice) == ["field-map-unchecked"]


def test_a_map_must_cover_the_head():
    assert codes(check_map(OWN, Z > -0.2, HEAD, OWN)) == ["field-map-partial"]
    assert not check_map(OWN, Z > 0.2, HEAD, OWN).from_map
    with pytest.raises(InputError, match="of the sodium signal"):
        check_map(OWN, Z > 0.2, HEAD, OWN, insist=True)


def test_prepare_falls_back_on_the_echoes():
    scan = simulate_acquisition(bundled_phantom(), replace(TINY, off_resonance_hz=10), threads=1)
    settings = ReconSettings(matrix=24, motion_correction="off")
    wrong = Volume(200 * X, scan.geometry.affine(X.shape, scan.fov_mm))
    problem = recon.prepare(scan, settings, field_map_hz=wrong, threads=1)
    assert problem.details["OffResonanceSource"] == "echoes"
    assert 7 < problem.details["OffResonanceRmsHz"] < 14
    assert "field-map-contradicted" in codes(problem)
    with pytest.raises(InputError, match="has no field map"):
        recon.prepare(scan, replace(settings, b0_correction="map"), threads=1)
