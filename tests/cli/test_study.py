import json
import subprocess
import sys

import pandas as pd
import pytest

from na_pipeline.cli.tools import main

SMALL = "--protocol tiny --beta-u 1e-3 --beta-cr 0.01 0.1 --max-iterations 40 --nprocs 1"


def study(folder, realisations):
    # A process of its own, as the steps are forked.
    command = "import sys; from na_pipeline.cli.tools import main; sys.exit(main())"
    flags = ["study", folder, "--realisations", str(realisations), *SMALL.split()]
    done = subprocess.run([sys.executable, "-c", command, *flags], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {path: path.stat().st_mtime_ns for path in folder.glob("work/*/result_*.pklz")}


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    folder = tmp_path_factory.mktemp("étude 1")
    return folder, study(folder, 1), study(folder, 2)


def table(folder, name, index):
    return pd.read_csv(folder / f"{name}.tsv", sep="\t", index_col=index).sort_index()


@pytest.mark.slow
def test_a_later_call_adds_only_the_new_realisation(extended):
    folder, before, after = extended
    assert before.items() < after.items()
    assert [path.parent.name.split("-")[0] for path in after.keys() - before] == ["realisation_2"]
    assert json.loads((folder / "study.json").read_text())["Realisations"] == 2
    assert "| cortical_gm | 0.001 |" in (folder / "study.md").read_text()
    assert (folder / "bias_noise.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_more_smoothing_trades_noise_for_bias(extended):
    curves = table(extended[0], "bias_noise", ["region", "method", "weight"])
    light, heavy = (curves.loc["ventricles", "CR", weight] for weight in (0.01, 0.1))
    assert 0 < heavy.noise_percent < light.noise_percent
    assert heavy.bias_percent < light.bias_percent < 0
    assert (curves.rmse_percent >= curves.bias_percent.abs()).all()


@pytest.mark.slow
def test_values_are_on_the_true_scale_and_modelling_decay_restores_signal(extended):
    cortex = table(extended[0], "table_s1", "region").loc["cortical_gm"]
    assert cortex.known_decay_percent == pytest.approx(cortex.perfect_image_percent, abs=5)
    assert cortex.agr_percent < min(cortex.agrdm_percent, cortex.known_decay_percent)
    t2star = table(extended[0], "t2star", "region").median_ms
    assert 3 < t2star.wm < t2star.cortical_gm < 20
    assert t2star.ventricles > 1.5 * t2star.wm


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--labels a.nii", "both --labels and --t1w"),
        ("--labels a.nii --t1w b.nii", "a.nii: is not a file"),
        ("--beta-u 1e-3 0", "--beta-u must be"),
        ("--echo-times-ms 0.5", "two echoes"),
    ],
)
def test_a_wrong_call_writes_nothing(tmp_path, capsys, flags, message):
    assert main(["study", str(tmp_path), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
