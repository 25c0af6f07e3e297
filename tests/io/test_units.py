"""Units of the trajectory, and values typed in the wrong unit."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from na_pipeline.errors import InputError
from na_pipeline.io.scans import inspect_files, read_acquisition
from na_pipeline.io.scans.sidecar import FLAGS
from na_pipeline.io.scans.units import INFERRED, UNITS, to_cycles_per_fov
from tests.io import writers
from tests.io.writers import make_scan, with_keys


def cycles_per_unit(units, fov_mm, matrix):
    return {
        "cycles/FOV": 1,
        "normalized": matrix,
        "kmax": matrix / 2,
        "rad/voxel": matrix / (2 * math.pi),
        "1/mm": fov_mm,
        "rad/mm": fov_mm / (2 * math.pi),
        "rad/cm": fov_mm / 10 / (2 * math.pi),
        "1/cm": fov_mm / 10,
        "1/m": fov_mm / 1000,
        "rad/m": fov_mm / 1000 / (2 * math.pi),
    }[units]


@pytest.mark.parametrize(
    ("units", "is_stated"), [(units, True) for units in UNITS] + [(u, False) for u in INFERRED]
)
def test_each_unit_beside_a_header_matrix(tmp_path, units, is_stated):
    scan = make_scan((0.5,))
    scan.k *= 1.004  # measured trajectories overshoot, and must not be wrapped
    stored = replace(scan, k=scan.k / np.float32(cycles_per_unit(units, 220, 32)))
    file = with_keys(
        writers.write_mrd(tmp_path / "a", stored), TrajectoryUnits=units if is_stated else None
    )
    acquisition = read_acquisition([file])
    np.testing.assert_allclose(acquisition.echoes[0].trajectory, scan.k, atol=1e-5)
    assert acquisition.warnings == ()


def convert(reach, fov_mm=(220,) * 3, matrix=None, stated=None):
    return to_cycles_per_fov(
        Path("k.npy"),
        np.full(3, reach),
        fov_mm=fov_mm,
        matrix=matrix,
        stated=stated,
        customary=None,
    )


@settings(max_examples=300)
@given(
    st.sampled_from((*INFERRED, "kmax", "rad/voxel")),
    st.integers(160, 400),
    st.integers(30, 150),
    st.booleans(),
)
def test_inference_is_right_or_refuses(units, fov_mm, matrix, has_matrix):
    factor = cycles_per_unit(units, fov_mm, matrix)
    try:
        scale, warnings = convert(
            matrix / 2 / factor, (fov_mm,) * 3, (matrix,) * 3 if has_matrix else None
        )
    except InputError as error:
        assert "TrajectoryUnits" in error.remedy
    else:
        np.testing.assert_allclose(scale, factor, rtol=5e-3)
        assert bool(warnings) != has_matrix


def test_two_sensible_readings_are_both_named():
    with pytest.raises(InputError, match=r"1/m \(7.81 mm voxels\) or cycles/FOV \(1.72 mm"):
        convert(64)


def test_a_trajectory_that_ends_at_one_is_not_taken_for_cycles_per_cm():
    with pytest.raises(InputError, match=r"1/cm \(5 mm voxels\) or kmax \(4.58 mm"):
        convert(1.0, matrix=(48,) * 3)
    np.testing.assert_allclose(convert(1.0, matrix=(44,) * 3)[0], 22)
    assert "stated matrix is 64" in convert(1.25, matrix=(64,) * 3)[1][0]


def test_physical_units_scale_with_each_side():
    scale, _ = convert(1.4, fov_mm=(240, 220, 180), stated="1/cm")
    np.testing.assert_allclose(scale, [24, 22, 18])


def test_stated_units_that_do_not_fit():
    with pytest.raises(InputError, match="MatrixSize"):
        convert(0.5, stated="normalized")
    with pytest.raises(InputError, match=r"'normalized' ends at 0\.5"):
        convert(1.0, stated="normalized", matrix=(64,) * 3)
    with pytest.raises(InputError, match="matrix of 1408"):
        convert(32, stated="1/cm")
    assert "unusual" in convert(32, stated="1/m")[1][0]
    assert "stated matrix is 128" in convert(32, stated="cycles/FOV", matrix=(128,) * 3)[1][0]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return writers.write_cfl(tmp_path_factory.mktemp("units") / "scan", make_scan((0.5,)))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("EchoTime", 0.455, r"in seconds: 0\.455 ms is 0\.000455"),
        ("EchoTime", 0.05, r"first echo time of 0\.05 s"),
        ("EchoTime", 4.55e-7, "too short"),
        ("EchoTime", "0,000455", "decimal point"),
        ("EchoTime", True, "positive numbers"),
        ("DwellTime", 0.01, r"0\.01 ms is 1e-05"),
        ("DwellTime", 1e-8, "too short"),
        ("RepetitionTime", 100, r"100 ms is 0\.1"),
        ("FieldOfView", 22, "looks like cm"),
        ("FieldOfView", [0.22] * 3, "looks like m"),
        ("FieldOfView", [220, 220], "one number, or three"),
        ("MatrixSize", 4096, "limit is 320"),
        ("TrajectoryUnits", "T/m", "one of cycles/FOV"),
        ("EncodingDirections", "LRS", "one each of"),
        ("UseEchoes", [2], "holds 1 echo"),
        ("echo_time", 0.001, "Spell it EchoTime"),
    ],
)
def test_mistyped_sidecar_values(file, key, value, message):
    with pytest.raises(InputError, match=message):
        inspect_files([with_keys(file, **{key: value})])


def test_harmless_spellings_are_understood(file):
    keys = {"EchoTime": "5e-4", "EncodingDirections": "air ", "ResonantNucleus": ["Na-23"]}
    summary = inspect_files([with_keys(file, TrajectoryUnits="Cycles / FOV", **keys)])
    assert (summary.echo_times_ms, summary.directions, summary.nucleus) == ((0.5,), "AIR", "23Na")


def test_all_that_is_missing_is_asked_for_at_once(file):
    with pytest.raises(InputError, match="--echo-time, --dwell-time, --fov"):
        inspect_files([with_keys(file, EchoTime=None, DwellTime=None, FieldOfView=None)])


_SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=300)


@settings(max_examples=200)
@given(st.sampled_from(list(FLAGS)), _SCALARS | st.lists(_SCALARS | st.just({}), max_size=4))
def test_any_sidecar_value_gives_a_result_or_a_message(file, key, value):
    try:
        assert inspect_files([with_keys(file, **{key: value})]).n_samples == 20
    except InputError as error:
        assert error.cause
        assert error.remedy
