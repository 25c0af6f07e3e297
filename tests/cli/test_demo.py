import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import pytest

from na_pipeline.cli import demo
from na_pipeline.cli.parser import build_parser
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


@pytest.mark.slow
def test_the_healthy_head_passes_although_its_labels_miss_sulci(tmp_path):
    assert main(["demo", str(tmp_path)]) == 0
    record = tmp_path / "derivatives/sub-01/anat/sub-01_acq-23Na_record.json"
    assert json.loads(record.read_text())["QualityReasons"] == []


@pytest.mark.parametrize("command", ["demo", "study"])
def test_another_folder_is_left_alone(tmp_path, capsys, command):
    (tmp_path / "raw").mkdir()
    assert main([command, str(tmp_path)]) == 2
    assert "is in use" in capsys.readouterr().err
    assert [path.name for path in tmp_path.rglob("*")] == ["raw"]


def run_with_a_stand_in(monkeypatch, arguments, tables):
    """Run the demo on real simulated data, with an App that only writes these tables."""
    calls = []

    def app(command):
        calls.append(build_parser().parse_args([str(word) for word in command[3:]]))
        calls[-1].output_dir.mkdir(exist_ok=True)
        for name, text in tables.items():
            (calls[-1].output_dir / name).write_text(text.replace(" ", "\t"))
        return SimpleNamespace(returncode=0)

    monkeypatch.setattr(protocol, "QUICK", replace(protocol.TINY, readouts=4, phantom_mm=8))
    monkeypatch.setattr(demo, "subprocess", SimpleNamespace(run=app))
    assert main(["demo", *map(str, arguments)]) == 0
    return calls


def test_the_patient_has_a_flair_and_masks_that_the_app_is_given(tmp_path, monkeypatch, capsys):
    summary = "participant_id region value se units\nsub-01 tumour 80 2 mmol/L\nsub-01 x 1 1 1"
    arguments = [tmp_path, "--patient", "--quick"]
    participant, _ = run_with_a_stand_in(monkeypatch, arguments, {"group_summary.tsv": summary})
    mask = Path(str(participant.lesions).format(subject="01"))
    assert set(nib.load(mask).get_fdata().flat) == {0, 1, 2, 3}
    assert "1\ttumour" in mask.with_name("sub-01_dseg.tsv").read_text()
    assert (tmp_path / "raw/sub-01/anat/sub-01_FLAIR.nii.gz").exists()
    assert "sub-01 tumour 80 2 85.0 mmol/L Report:" in " ".join(capsys.readouterr().out.split())


def test_the_study_prints_the_effect_beside_the_true_difference(tmp_path, monkeypatch, capsys):
    model = "region term effect ci_low ci_high q\nwm group[b] 4.0 3.0 5.0 0.002"
    arguments = [tmp_path, "--study", "--subjects", 4]
    _, group = run_with_a_stand_in(monkeypatch, arguments, {"group_model.tsv": model})
    assert group.model == "group"
    files = sorted(tmp_path.glob("raw/sourcedata/truth/*.json"))
    wm = [json.loads(file.read_text())["Concentrations"]["wm"] for file in files]
    true = (wm[1] + wm[3] - wm[0] - wm[2]) / 2
    assert true == pytest.approx(3.9, abs=2.5)
    assert f"wm 4.0 3.0 5.0 {true:.1f} 0.002" in " ".join(capsys.readouterr().out.split())


def test_a_study_too_small_for_a_model_is_refused_before_any_work(tmp_path, capsys):
    assert main(["demo", str(tmp_path), "--study", "--subjects", "3"]) == 2
    assert "at least 4" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
