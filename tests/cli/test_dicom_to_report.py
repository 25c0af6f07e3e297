"""A sodium image and a T1w as DICOM, through ``na-tools import`` and the app to the report."""

import shutil

import numpy as np
import pytest
from scipy import ndimage

from na_pipeline.cli import tools
from na_pipeline.io.images import load_volume
from na_pipeline.io.tables import read_rows
from na_pipeline.simulate.dataset import FREESURFER_DIR, write_dataset
from na_pipeline.simulate.protocol import Protocol
from na_pipeline.volume import Volume
from tests.cli.running import run
from tests.dicom import PROTON_MHZ, TELLTALES, write_series

SMALL = Protocol(
    matrix=32, readouts=800, samples=300, echo_times_ms=(0.4,), phantom_mm=2, t1w_mm=2, noise=0.002
)


def twelve_bits(path):
    volume = load_volume(path)
    return Volume(volume.data * (4095 / volume.data.max()), volume.affine)


def likeness(one, other):
    """Return the correlation of two volumes at the same scanner positions."""
    to_other = np.linalg.inv(other.affine) @ one.affine
    values = ndimage.affine_transform(other.data, to_other, output_shape=one.data.shape, order=1)
    return np.corrcoef(one.data.ravel(), values.ravel())[0, 1]


@pytest.mark.slow
def test_a_dicom_session_becomes_a_report(tmp_path):
    simulated, dicom, raw, out = (tmp_path / name for name in ("simulated", "dicom", "raw", "out"))
    (truth,) = write_dataset(simulated, protocol=SMALL, images=True, freesurfer=True, threads=1)
    t1w = twelve_bits(simulated / "sub-01/anat/sub-01_T1w.nii.gz")
    write_series(dicom, t1w, number=2, mhz=PROTON_MHZ)
    write_series(dicom, twelve_bits(truth.files[0]), number=5, echo_time_ms=0.4)

    assert tools.main(["import", str(raw), str(dicom), "--subject=01", f"--t1w={dicom}"]) == 0
    shutil.copytree(simulated / FREESURFER_DIR, raw / FREESURFER_DIR)
    assert run(raw, out, "--nprocs", 1).status == 0

    page = (out / "sub-01.html").read_text()
    assert "mmol/L" in page and TELLTALES[0] not in page
    (scanner,) = out.glob("sub-01/anat/sub-01_acq-23Na_rec-scanner_TSCmap.nii.gz")
    # The map is the image that went in, in the same place, and not its mirror image.
    calibrated, original = load_volume(scanner), load_volume(truth.files[0])
    assert likeness(calibrated, original) > 0.99
    assert likeness(calibrated, original) > likeness(
        calibrated, Volume(original.data[::-1], original.affine)
    )
    (ratios,) = out.glob("sub-01/anat/*_ratios.tsv")
    assert all(1.1 < float(row["gm_wm"]) < truth.ratios["gm_wm"] for row in read_rows(ratios))
    (summary,) = out.glob("sub-01/anat/*_summary.tsv")
    (wm,) = (row for row in read_rows(summary) if row["region"] == "wm")
    assert float(wm["value"]) == pytest.approx(38.67, rel=0.1) and "assumed decay" in wm["basis"]
