"""Real scanner data: CR of xenon gas in the lungs, beside BART's inverse NUFFT."""

import shutil
import subprocess

import numpy as np
import pytest

import na_pipeline as na


def write_cfl(stem, array):
    stem.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    stem.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes(order="F"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_cr_agrees_with_bart(public_data, tmp_path):
    stored = np.load(public_data / "xenon" / "kspace.npz")
    gas, k = stored["data"][0], stored["traj_cycles_per_fov"]
    acquisition = na.Acquisition((na.Echo(gas[None, None], k, 0.45, 0.01),), (400.0,) * 3)
    settings = na.ReconSettings(methods=("CR",), matrix=64, beta_cr=0.001)
    result = na.reconstruct(acquisition, settings=settings)
    assert result.details["DroppedReadouts"] == 0  # the gas depolarises steadily

    write_cfl(tmp_path / "k", k.T)
    write_cfl(tmp_path / "data", gas.T[None])
    command = ["bart", "nufft", "-i", "-t", "-d", "64:64:64", "k", "data", "image"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs = np.abs(np.fromfile(tmp_path / "image.cfl", "<c8").reshape((64,) * 3, order="F"))
    assert np.corrcoef(result.volume("CR").data.ravel(), theirs.ravel())[0, 1] >= 0.98
