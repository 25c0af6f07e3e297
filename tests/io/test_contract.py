"""What every reader must do, whatever the format."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from na_pipeline.errors import InputError
from na_pipeline.io.scans import inspect_files, limits, read_acquisition, source_files
from tests.io import writers
from tests.io.writers import DWELL_MS, FOV_MM, WRITERS, make_scan, with_keys, write_echoes

every_format = pytest.mark.parametrize("name", WRITERS)
formats_with_counters = pytest.mark.parametrize("name", [n for n in WRITERS if "h5" not in n])


def assert_reads_as(acquisition, scan, dropped=0):
    assert len(acquisition.echoes) == len(scan.data)
    for echo, data, time_ms in zip(acquisition.echoes, scan.data, scan.echo_times_ms, strict=True):
        assert (echo.data.dtype, echo.trajectory.dtype) == ("c8", "f4")
        np.testing.assert_array_equal(echo.data, data[..., dropped:])
        np.testing.assert_allclose(echo.trajectory, scan.k[:, dropped:], atol=1e-5)
        assert echo.echo_time_ms == pytest.approx(time_ms + dropped * DWELL_MS)
        assert echo.dwell_time_ms == pytest.approx(DWELL_MS)
        assert echo.trajectory is acquisition.echoes[0].trajectory
    assert acquisition.fov_mm == (FOV_MM,) * 3


def refusal(files, read=read_acquisition):
    with pytest.raises(InputError) as caught:
        read(files)
    assert "\n" not in str(caught.value)
    assert any(caught.value.source == str(path) for path in source_files(files))
    return str(caught.value)


@every_format
def test_echoes_come_in_order_of_echo_time_not_of_files(tmp_path, name):
    scan = make_scan((0.5, 3.0, 7.0))
    files = write_echoes(tmp_path, scan, WRITERS[name])
    before = {path: path.read_bytes() for path in source_files(files)}
    acquisition = read_acquisition([files[2], files[0], files[1]])
    assert_reads_as(acquisition, scan, dropped=int("h5" in name))
    assert acquisition.warnings == ()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@formats_with_counters
def test_one_file_with_interleaved_echoes_and_averages(tmp_path, name):
    scan = make_scan((0.5, 3.0, 7.0), averages=2)
    assert_reads_as(read_acquisition([WRITERS[name](tmp_path / "all", scan)]), scan)


@formats_with_counters
def test_echoes_may_differ_in_their_averages(tmp_path, name):
    scans = [make_scan((0.5,), averages=6), make_scan((5.0,), averages=4)]
    files = [WRITERS[name](tmp_path / f"echo{i}", scan) for i, scan in enumerate(scans)]
    for echo, scan in zip(read_acquisition(files).echoes, scans, strict=True):
        np.testing.assert_array_equal(echo.data, scan.data[0])
    assert inspect_files(files).n_averages == 6


@every_format
def test_summary_agrees_with_what_is_read(tmp_path, name):
    files = write_echoes(tmp_path, make_scan(), WRITERS[name])
    summary, acquisition = inspect_files(files), read_acquisition(files)
    shape = (summary.n_averages, summary.n_coils, summary.n_readouts, summary.n_samples)
    assert shape == acquisition.echoes[0].data.shape
    assert summary.data_bytes == sum(echo.data.nbytes for echo in acquisition.echoes)
    assert (summary.echo_times_ms, summary.matrix) == ((0.5, 5.0), writers.MATRIX)
    assert summary.has_geometry == name.startswith(("mrd", "twix"))
    if summary.has_geometry:
        np.testing.assert_allclose(acquisition.geometry.axes, writers.AXES_RAS, atol=1e-6)
        np.testing.assert_allclose(acquisition.geometry.centre_mm, writers.CENTRE_RAS)
        assert (acquisition.repetition_time_ms, acquisition.flip_angle_deg) == (100, 90)
    else:
        assert acquisition.geometry is None


@every_format
def test_sidecar_overrides_the_header(tmp_path, name):
    file = WRITERS[name](tmp_path / "scan", make_scan((0.5,)))
    summary = inspect_files([with_keys(file, EchoTime=0.002, FieldOfView=[200, 220, 230])])
    assert (summary.echo_times_ms, summary.fov_mm) == ((2.0,), (200, 220, 230))
    assert read_acquisition([with_keys(file, DwellTime=1e-4)]).echoes[0].dwell_time_ms == 0.1


def _with_nan(scan):
    scan.data[0, 0, 1, 7, 5] = np.nan
    return scan


def _cartesian(scan):
    y, z, x = np.meshgrid(np.arange(-3, 3), np.arange(-2, 2), np.arange(-10, 10), indexing="ij")
    return replace(scan, k=1.6 * np.stack([x, y, z], -1).reshape(scan.k.shape).astype("f4"))


def _with_density_weights(scan):
    scan.k[..., 2] = np.linalg.norm(scan.k[..., :2], axis=-1)
    return scan


def _as_gradients(scan):
    scan.k[:, 2:] = scan.k[:, -1:]
    return scan


BAD_SCANS = {
    "NaN or infinite samples, first in readout 8": _with_nan,
    "only zeros": lambda scan: replace(scan, data=0 * scan.data),
    "Cartesian": _cartesian,
    "2D scan: its trajectory lies in one plane": lambda s: replace(
        s, k=s.k * np.float32([1, 1, 0])
    ),
    "2D scan with density weights": _with_density_weights,
    "not centre-out": lambda scan: replace(scan, k=2 * scan.k - scan.k[:, -1:]),
    "gradient waveforms": _as_gradients,
    "trajectory that is all zero": lambda scan: replace(scan, k=0 * scan.k),
    "NaN or infinite values in its trajectory": lambda scan: replace(scan, k=np.nan * scan.k),
}


@pytest.mark.parametrize("name", ["mrd", "h5", "cfl", "twix"])
@pytest.mark.parametrize("cause", BAD_SCANS)
def test_unusable_content_is_named(tmp_path, name, cause):
    file = WRITERS[name](tmp_path / "scan", BAD_SCANS[cause](make_scan((0.5,))))
    assert cause in refusal([file])


@every_format
@pytest.mark.parametrize("read", [read_acquisition, inspect_files])
def test_truncated_empty_and_missing_files(tmp_path, name, read):
    file = WRITERS[name](tmp_path / "scan", make_scan((0.5,)))
    file.path.write_bytes(file.path.read_bytes()[:-1000])
    assert f"{file.path}: is truncated" in refusal([file], read)
    file.path.write_bytes(b"")
    assert "is empty" in refusal([file], read)
    file.path.unlink()
    assert "does not exist" in refusal([file], read)
    file.path.symlink_to("elsewhere")
    assert "link to elsewhere" in refusal([file], read)


@every_format
def test_equal_echo_times(tmp_path, name):
    files = write_echoes(tmp_path, make_scan((0.5, 0.5)), WRITERS[name])
    assert f"same echo time as {files[0].path.name}, 0.5 ms" in refusal(files, inspect_files)


@every_format
@pytest.mark.parametrize(
    ("shape", "cause"), [((24, 25), "25 samples in each readout"), ((23, 20), "23 readouts")]
)
def test_trajectory_of_the_wrong_length(tmp_path, name, shape, cause):
    file = WRITERS[name](tmp_path / "scan", make_scan((0.5,)))
    np.save(tmp_path / "k.npy", writers.radial(*shape))
    message = refusal([with_keys(file, Trajectory=str(tmp_path / "k.npy"))], inspect_files)
    assert cause in message
    assert file.path.name in message


@every_format
@pytest.mark.parametrize("what", ["coils", "samples per readout", "readouts", "GB of samples"])
def test_limits_are_checked_from_headers(tmp_path, monkeypatch, name, what):
    file = WRITERS[name](tmp_path / "scan", make_scan((0.5,)))
    monkeypatch.setitem(limits.LIMITS, what, 0)
    assert f"{what}, and the limit is 0" in refusal([file], inspect_files)


@every_format
def test_swapped_echo_times_are_noticed(tmp_path, name):
    first, second = write_echoes(tmp_path, make_scan(), WRITERS[name])
    files = [with_keys(first, EchoTime=0.005), with_keys(second, EchoTime=0.0005)]
    assert "not swapped" in read_acquisition(files).warnings[0]


@every_format
def test_damage_anywhere_gives_a_result_or_one_message(tmp_path, name):
    file = WRITERS[name](tmp_path / "scan", make_scan((0.5,)))
    intact = {path: path.read_bytes() for path in source_files([file])}

    @given(st.sampled_from(list(intact)), st.randoms(), st.booleans())
    def check(path, random, is_cut):
        content = bytearray(intact[path])
        for _ in range(8):
            content[random.randrange(len(content))] = random.randrange(256)
        path.write_bytes(content[: random.randrange(len(content))] if is_cut else content)
        try:
            echo = read_acquisition([file]).echoes[0]
            assert np.isfinite(echo.data).all()
            assert echo.data.shape[2:] == echo.trajectory.shape[:2]
        except InputError as error:
            assert str(tmp_path) in error.source
        finally:
            path.write_bytes(intact[path])

    check()
