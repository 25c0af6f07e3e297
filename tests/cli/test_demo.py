import json

import pytest

from na_pipeline.cli.tools import main
from na_pipeline.simulate import protocol
from tests.validator import validator_errors


@pytest.mark.slow
def test_the_demo_runs_twice_and_prints_ratios_beside_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(protocol, "QUICK", protocol.TINY)
    assert main(["demo", str(tmp_path), "--quick"]) == 0
    printed = capsys.readouterr().out
    header, gm_wm = (line.split() for line in printed.strip().splitlines()[:2])
    ratio = dict(zip(header, gm_wm, strict=True))
    assert (ratio["ratio"], ratio["true"]) == ("GM/WM", "1.50")
    assert 1 < float(ratio["CR"]) < float(ratio["AGRdm"]) < 1.8

    derivatives = tmp_path / "derivatives"
    for report in (derivatives / "sub-01.html", derivatives / "group.html"):
        assert report.exists() and str(report) in printed
    assert validator_errors(derivatives) == []
    sidecar = derivatives / "sub-01/anat/sub-01_acq-23Na_rec-AGRdm_TSCmap.json"
    assert "builtin" in json.dumps(json.loads(sidecar.read_text()))

    written = sidecar.stat().st_mtime_ns
    assert main(["demo", str(tmp_path), "--quick"]) == 0
    assert capsys.readouterr().out == printed
    assert sidecar.stat().st_mtime_ns == written


@pytest.mark.parametrize("command", ["demo", "study"])
def test_another_folder_is_left_alone(tmp_path, capsys, command):
    (tmp_path / "raw").mkdir()
    assert main([command, str(tmp_path)]) == 2
    assert "is in use" in capsys.readouterr().err
    assert [path.name for path in tmp_path.rglob("*")] == ["raw"]
