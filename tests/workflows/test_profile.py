import shutil

import pytest

from na_pipeline.errors import InputError
from na_pipeline.workflows.execution.profile import Profile, read_profile
from na_pipeline.workflows.resources import Needs

SLURM = {"sbatch_args": "--cpus-per-task=4 --mem=2560M --time=1500"}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("slurm", SLURM),
        ("slurm_graph", SLURM),
        ("sge", {"qsub_args": "-pe smp 4 -l mem_free=640M,h_rt=25:00:00"}),
        ("pbs", {"qsub_args": "-l nodes=1:ppn=4,mem=2560mb,walltime=25:00:00"}),
    ],
)
def test_shipped_profiles(request, monkeypatch, name, expected):
    monkeypatch.setattr(shutil, "which", str)
    profile = read_profile(request.config.rootpath / "workflows" / f"{name}.yml")
    assert profile.node_args(Needs(4, 2.5, 1500)) == expected


def test_a_plugin_file_written_for_fmriprep_is_taken(tmp_path):
    text = "plugin: MultiProc\nplugin_args: {n_procs: 4, maxtasksperchild: 1}"
    (tmp_path / "plugin.yml").write_text(text)
    assert read_profile(tmp_path / "plugin.yml").plugin_args["n_procs"] == 4


def test_factors_and_gpu():
    profile = Profile("SLURM", {"memory_factor": 2, "time_factor": 1.5})
    request = profile.node_args(Needs(1, 1, 5, gpu=True))["sbatch_args"]
    assert request == "--cpus-per-task=1 --mem=2048M --time=8 --gres=gpu:1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plugin: [", "is not YAML"),
        ("", "must hold the keys"),
        ("plugin: SLURM\nsbatch_args: -p short", "must hold the keys.*not sbatch_args"),
        ("plugin: SLURM\nplugin_args: {sbatch-args: -A x}", "sbatch-args.*mean sbatch_args"),
        ("plugin: SLURM\nplugin_args: {account: x}", "account.*No plugin reads"),
        ("plugin: SLURM\nplugin_args: {qsub_args: -A x}", "reads sbatch_args instead"),
        ("plugin: SLURM\nplugin_args: {max_jobs: 0.5}", "whole number"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: -A x, sbatch_args: -p y}", "given twice"),
        ("plugin: SLURMGraph\nplugin_args: {wait: 'false'}", "wait.*without quotes"),
        ("plugin: Condor", "Choose from Linear"),
        ("plugin: MultiProc\nplugin_args: {n_procs: many}", "number above zero"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: [-p, short]}", "one string"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: --comment=it's}", "No closing quotation"),
        ("plugin: SGE\nplugin_args: {resource_args: '{cpus}'}", "cannot be filled in"),
        ("plugin: pbs", "qsub is not on PATH"),
    ],
)
def test_mistakes(tmp_path, monkeypatch, text, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(InputError, match=f"plugin.yml.*{message}"):
        read_profile(tmp_path / "plugin.yml")
