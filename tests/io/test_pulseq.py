"""Pulseq files as other programs than pypulseq write them, and as scanners play them."""

import ismrmrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from na_pipeline.io.scans import read_acquisition
from tests.io import writers
from tests.io.test_contract import refusal
from tests.io.writers import make_scan, with_keys

SCAN = make_scan((0.5,), averages=2)
SPOKES = SCAN.k[:, -1] / 16
# A prewinder of 100 us, then 20 samples of 100 us on a plateau of 30 kHz/m.
K = 0.22 * 3e4 * SPOKES[:, None] * (50e-6 + 100e-6 * (np.arange(20) + 0.5))[:, None]


def sequence_text(*, rotated=False, extension="", late_noise=0, minor=5):
    """``extension`` is put on a block between each pulse and its readout."""
    blocks, gradients, entries, turns = [], [3e4], ["2 1 0"], []
    for spoke in SPOKES:
        blocks += ["40 1 0 0 0 0 0", f"10 0 0 0 0 0 {int(bool(extension))}"]
        if rotated:
            x, y, z, w = Rotation.align_vectors(spoke, [1, 0, 0])[0].as_quat()
            turns.append(f"{w} {x} {y} {z}")
            entries.append(f"1 {len(turns)} 0")
            blocks.append(f"220 0 1 0 0 1 {len(entries)}")
        else:
            blocks.append(f"220 0 {' '.join(str(len(gradients) + n) for n in (1, 2, 3))} 1 0")
            gradients += list(3e4 * spoke)
        blocks.append("4730 0 0 0 0 0 0")
    blocks += ["220 0 0 0 0 1 0"] * late_noise
    tables = {
        "[BLOCKS]": blocks,
        "[RF]": ["625 1 2 0 200 0 0 0 0 0 e" if minor == 5 else "625 1 2 0 0 0 0"],
        "[TRAP]": [f"{g} 100 2000 100 0" for g in gradients],
        "[ADC]": ["20 100000 100 0 0" + " 0 0 0" * (minor == 5)],
        "[EXTENSIONS]": entries,
        "extension ROTATIONS 1": turns,
        f"extension {extension} 2": ["0 -300 1 TE"] * bool(extension),
    }
    text = f"# By hand\n[VERSION]\nmajor 1\nminor {minor}\nrevision 1\n\n[DEFINITIONS]\n"
    text += "BlockDurationRaster 1e-05\nFOV 0.22 0.22 0.22\nRadiofrequencyRasterTime 1e-06\n\n"
    for title, lines in tables.items():
        if lines:
            text += f"{title}\n" + "".join(f"{n} {v}\n" for n, v in enumerate(lines, 1)) + "\n"
    shapes = "shape_id 1\nnum_samples 400\n1\n0\n0\n397\n\nshape_id 2\nnum_samples 400\n0\n0\n398\n"
    return f"{text}[SHAPES]\n\n{shapes}"


@pytest.fixture
def play(tmp_path):
    def play(text, passes=1, segments=1, extra=()):
        (tmp_path / "a.seq").write_bytes(text.encode())
        rows = [data for average in SCAN.data[0, :passes] for data in average.swapaxes(0, 1)]
        readouts = [writers.mrd_readout(p.copy()) for d in rows for p in np.split(d, segments, 1)]
        file = writers.save_mrd(tmp_path / "a.mrd", writers.mrd_xml(SCAN), [*readouts, *extra])
        return with_keys(file, Trajectory=str(tmp_path / "a.seq"))

    return play


def read(file, passes=1):
    acquisition = read_acquisition([file])
    (echo,) = acquisition.echoes
    np.testing.assert_array_equal(echo.data, SCAN.data[0, :passes])
    np.testing.assert_allclose(echo.trajectory, K, atol=1e-3)
    assert echo.echo_time_ms == pytest.approx(0.2 + 0.1 + 0.1 + 0.05)
    assert (acquisition.repetition_time_ms, acquisition.flip_angle_deg) == (50, 90)
    return acquisition


TEXTS = {
    "one final newline": sequence_text(),
    "from Windows": "\ufeff" + sequence_text().replace("\n", "\r\n"),
    "version 1.4": sequence_text(minor=4),
    "rotations": sequence_text(rotated=True),
    "RF shims": sequence_text(extension="RF_SHIMS"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_intact_files_are_read(play, name):
    assert read(play(TEXTS[name])).warnings == ()


def test_an_unknown_extension_is_named(play):
    assert "extension WARP" in refusal([play(sequence_text(extension="WARP"))])


def test_a_soft_delay_leaves_the_times_to_be_confirmed(play):
    file = play(sequence_text(extension="DELAYS"))
    assert "change TE and TR" in read(file).warnings[0]
    assert read(with_keys(file, EchoTime=0.00045, RepetitionTime=0.05)).warnings == ()


@pytest.mark.parametrize("segments", [1, 4])
def test_passes_are_averages_and_segments_are_joined(play, segments):
    (warning,) = read(play(sequence_text(), 2, segments), passes=2).warnings
    assert "2 times the readouts" in warning


@pytest.mark.parametrize("flag", [ismrmrd.ACQ_IS_NOISE_MEASUREMENT, None])
def test_readouts_without_gradients_at_the_end_are_not_imaging(play, flag):
    noise = np.full((2, 20), 1j, "c8")
    extra = [writers.mrd_readout(noise, flag=flag, dwell_ms=0.005)] * 3
    (echo,) = read(play(sequence_text(late_noise=3), extra=extra)).echoes
    if flag:
        np.testing.assert_array_equal(echo.noise, np.tile(noise, 3))
