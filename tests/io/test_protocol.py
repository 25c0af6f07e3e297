"""The optional parameters that the corrections rest on: right, or absent with a warning."""

import pytest

from na_pipeline.errors import InputError
from na_pipeline.io.scans import inspect_files, read_acquisition
from tests.io import writers
from tests.io.test_contract import refusal
from tests.io.writers import make_scan, with_keys


def mrd_with(tmp_path, old="", new=""):
    scan = make_scan((0.5,), averages=2)
    xml = writers.mrd_xml(scan).replace(old, new, 1)
    return writers.save_mrd(tmp_path / "scan.mrd", xml, writers.mrd_readouts(scan))


def mrd_at(tmp_path, mhz, tesla):
    system = f"<H1resonanceFrequency_Hz>{mhz * 1e6:.0f}</H1resonanceFrequency_Hz>"
    system += f"<systemFieldStrength_T>{tesla}</systemFieldStrength_T>" if tesla else ""
    return mrd_with(tmp_path, "<encoding>", f"{system}<encoding>")


@pytest.mark.parametrize(
    ("mhz", "stated", "tesla"),
    [(32.59, 3, 3), (123.2, 2.89, 2.89), (78.6, None, 6.98), (297.2, None, 6.98), (0, None, None)],
)
def test_field_strength_from_header_or_sidecar(tmp_path, mhz, stated, tesla):
    in_header = read_acquisition([mrd_at(tmp_path, mhz, stated)])
    keyed = with_keys(mrd_with(tmp_path), ImagingFrequency=mhz, MagneticFieldStrength=stated)
    for scan in (in_header, read_acquisition([keyed]), inspect_files([keyed])):
        assert scan.field_strength_t == pytest.approx(tesla, abs=0.01)
        assert scan.warnings == ()


@pytest.mark.parametrize(
    ("mhz", "tesla", "name"),
    [(49.9, 2.894, "31P"), (34.09, 2.894, "129Xe"), (80, 2.894, "another"), (120.3, None, "31P")],
)
def test_frequency_of_another_nucleus(tmp_path, mhz, tesla, name):
    file = mrd_at(tmp_path, mhz, tesla)
    assert f"scan of {name}" in refusal([file])
    keyed = with_keys(mrd_with(tmp_path), ImagingFrequency=mhz, MagneticFieldStrength=tesla)
    assert f"scan of {name}" in refusal([keyed])
    file = mrd_at(tmp_path, mhz, tesla)
    assert name in inspect_files([with_keys(file, ResonantNucleus="23Na")]).warnings[0]


@pytest.mark.parametrize(
    ("tag", "value"),
    [("TR", 0), ("TR", 0.1), ("TR", 1), ("TR", 1e5), ("flipAngle_deg", 0), ("flipAngle_deg", 1.57)],
)
def test_header_value_that_cannot_be_right_is_dropped_aloud(tmp_path, tag, value):
    old = 100 if tag == "TR" else 90
    file = mrd_with(tmp_path, f"<{tag}>{old}<", f"<{tag}>{value}<")
    scan = read_acquisition([file])
    assert (scan.repetition_time_ms, scan.flip_angle_deg) == (
        (None, 90) if tag == "TR" else (100, None)
    )
    assert ("RepetitionTime" if tag == "TR" else "FlipAngle") in scan.warnings[0]
    mended = read_acquisition([with_keys(file, RepetitionTimeExcitation=0.12, FlipAngle=80)])
    assert (mended.repetition_time_ms, mended.flip_angle_deg, mended.warnings) == (120, 80, ())


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("RepetitionTime", value) for value in (100, 0)),
        *(("SpoiledSamples", value) for value in (-1, 1.5, "some", [1, 2])),
        *(("GradientDelay", value) for value in (5, [1e-6, 2e-6], "nan")),
    ],
)
def test_wrong_sidecar_value_is_refused(tmp_path, key, value):
    with pytest.raises(InputError, match=key):
        inspect_files([with_keys(mrd_with(tmp_path), **{key: value})])


def test_keys_for_the_corrections(tmp_path):
    file = mrd_with(tmp_path)
    scan = read_acquisition([file])
    assert scan.spoiled_samples is scan.gradient_delays_us is scan.echoes[0].summed_averages is None
    keys = {"SpoiledSamples": 0, "GradientDelay": [5e-6, 0, -2e-6], "NumberOfAverages": 6}
    scan = read_acquisition([with_keys(file, **keys)])
    assert (scan.spoiled_samples, scan.gradient_delays_us) == (0, (5, 0, -2))
    assert scan.echoes[0].summed_averages == 3
    assert read_acquisition([with_keys(file, GradientDelay=3e-6)]).gradient_delays_us == (3, 3, 3)
