import sys

import numpy as np
import pytest

from na_pipeline.acquisition import Acquisition, Echo
from na_pipeline.errors import InputError
from na_pipeline.io.scans import RawFile, inspect_files, read_acquisition
from na_pipeline.recon.preprocess.consistency import reconcile
from tests.io.writers import make_scan, save_twix, twix_record, with_keys, write_twix

NOISE_FLAG = 1 << 25


def test_echoes_are_found_where_the_echo_counter_stays_zero(tmp_path):
    scan = make_scan(averages=2)
    acquisition = read_acquisition([write_twix(tmp_path / "xa30", scan, count_echoes=False)])
    np.testing.assert_array_equal([echo.data for echo in acquisition.echoes], scan.data)
    assert "echo counter stays at zero" in acquisition.warnings[0]


@pytest.fixture
def write(tmp_path):
    def write(extra=(), lines=range(24), **settings):
        scan = make_scan((0.5,))
        is_vb = "is_vb" in settings
        records = [
            twix_record(scan.data[0, 0, :, r], line=n, is_vb=is_vb) for r, n in enumerate(lines)
        ]
        np.save(tmp_path / "k.npy", scan.k)
        path = save_twix(tmp_path / "scan.dat", scan, [*records, *extra], **settings)
        return RawFile(path, {"Trajectory": str(tmp_path / "k.npy")})

    return write


@pytest.mark.parametrize(
    ("settings", "dwell_us"),
    [({}, 7680 / 40), ({"tVersion": '"syngo MR XA30"'}, 5), ({"is_vb": True}, 1e6 / 130 / 40)],
)
def test_noise_has_its_own_bandwidth(write, settings, dwell_us):
    noise = np.full((2, 40), 2j, "c8")
    record = twix_record(noise, flags=NOISE_FLAG, is_vb="is_vb" in settings)
    (echo,) = read_acquisition([write([record], **settings)]).echoes
    np.testing.assert_allclose(echo.noise, noise * (dwell_us / 250) ** 0.5, rtol=1e-6)


def test_unflagged_spectra_are_left_out(write):
    noise = np.full((2, 40), 2j, "c8")
    file = write([twix_record(noise)] * 3)
    acquisition = read_acquisition([file])
    np.testing.assert_array_equal(acquisition.echoes[0].data, make_scan((0.5,)).data[0])
    assert acquisition.warnings[0].startswith("3 readouts in scan.dat have another length")


def test_reordered_lines_keep_the_order_of_acquisition_with_a_warning(write):
    acquisition = read_acquisition([write(lines=range(23, -1, -1))])
    np.testing.assert_array_equal(acquisition.echoes[0].data, make_scan((0.5,)).data[0])
    assert "order in which they were acquired" in acquisition.warnings[0]


def test_a_proton_scan_is_not_taken_for_sodium_silently(write):
    file = write(**{"sTXSPEC.asNucleusInfo[0].tNucleus": '"1H"'})
    with pytest.raises(InputError, match="scan of 1H by its header, not of sodium"):
        inspect_files([file])
    for nucleus in ("1H", "23Na"):
        assert "1H" in read_acquisition([with_keys(file, ResonantNucleus=nucleus)]).warnings[0]


def test_a_slab_thickness_is_not_trusted_as_field_of_view(write):
    with pytest.raises(InputError, match="does not state its field of view"):
        inspect_files([write(**{"sSliceArray.asSlice[0].dThickness": 120.0})])


def test_the_extra_is_named_if_it_is_missing(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(InputError, match=r"pip install twixtools"):
        inspect_files([write()])


@pytest.fixture
def xenon(public_data, tmp_path):
    truth = np.load(public_data / "xenon" / "kspace.npz")
    np.save(tmp_path / "k.npy", truth["traj_cycles_per_fov"])
    sidecar = {"Trajectory": str(tmp_path / "k.npy"), "ResonantNucleus": "129Xe"}
    return RawFile(public_data / "xenon" / "demo_dixon.dat", sidecar), truth


def test_real_xa30_file(xenon):
    file, truth = xenon
    with pytest.raises(InputError, match=r"same echo time, 0\.45 ms"):
        read_acquisition([file])
    for number, data in enumerate(truth["data"], 1):
        acquisition = read_acquisition([with_keys(file, UseEchoes=[number])])
        (echo,) = acquisition.echoes
        assert len(acquisition.warnings) == 2  # the spectra and the nucleus
        assert reconcile(acquisition)[1] == []
        np.testing.assert_array_equal(echo.data[0, 0], data)
        np.testing.assert_array_equal(echo.trajectory, truth["traj_cycles_per_fov"])
    assert (echo.echo_time_ms, echo.dwell_time_ms, acquisition.fov_mm) == (0.45, 0.01, (400,) * 3)
    read, phase, slice_ = acquisition.geometry.axes.T
    np.testing.assert_allclose(np.cross(read, phase), -slice_, atol=1e-6)
    np.testing.assert_allclose(slice_, [0, -1, 0], atol=1e-6)  # its protocol says coronal


def test_real_xa30_file_gives_the_cr_of_its_exported_samples(xenon):
    from na_pipeline import recon
    from na_pipeline.settings import ReconSettings

    file, truth = xenon
    exported = Echo(truth["data"][0, None, None], truth["traj_cycles_per_fov"], 0.45, 0.01)
    settings = ReconSettings(methods=("CR",), matrix=64, beta_cr=0.001)
    from_twix, from_arrays = (
        recon.conventional(recon.prepare(scan, settings, threads=1), settings, threads=1).magnitude
        for scan in (
            read_acquisition([with_keys(file, UseEchoes=[1])]),
            Acquisition((exported,), (400.0,) * 3),
        )
    )
    assert from_arrays.max() > 0
    np.testing.assert_allclose(from_twix, from_arrays, atol=1e-5 * from_arrays.max())
