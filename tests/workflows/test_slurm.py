import subprocess
from contextlib import suppress

import pytest

from na_pipeline.workflows.execution.profile import Profile
from na_pipeline.workflows.execution.running import Execution, run_workflow
from na_pipeline.workflows.node import steps_of
from na_pipeline.workflows.resources import Needs
from tests.workflows.slurm import MEMORY_MB, queue
from tests.workflows.toy import chains, events, started, step, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]


def run(root, workflow, plugin, arguments=(), **options):
    profile = Profile(plugin, {"poll_seconds": 0.3, "wait": True, **dict(arguments)})
    return [step.name for step in run_workflow(workflow, Execution(root, profile, **options))]


def errors(workflow):
    return {s.name: s.folder.read_error() for s in steps_of(workflow) if s.folder.read_error()}


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_jobs_get_their_resources_and_fail_alone(tmp_path, monkeypatch, plugin):
    monkeypatch.delenv("LOGNAME", raising=False)
    root = tmp_path / "Zoë's 100%j -o $study"
    root.mkdir()
    (root / "fault-b1").write_text("SIGKILL")
    needs = {"a1": Needs(2, 0.5, 7), "c1": Needs(memory_gb=2 * MEMORY_MB / 1024)}
    workflow = chains(root, "abc", needs=needs)

    assert run(root, workflow, plugin) == ["b1", "b2", "c1", "c2"]
    assert "killed by signal 9" in errors(workflow)["b1"]
    assert "rejected by Slurm" in errors(workflow)["c1"]
    job = next(event for event in events(root) if event["name"] == "a1")
    assert (job["SLURM_CPUS_PER_TASK"], job["SLURM_MEM_PER_NODE"]) == ("2", "512")
    details = subprocess.check_output(["scontrol", "show", "job", job["SLURM_JOB_ID"]], text=True)
    assert "TimeLimit=00:07:00" in details
    assert set(started(root)) == {"a1", "a2", "a-last", "b1", "b-last", "c-last"}
    assert not queue()

    (root / "fault-b1").unlink()
    assert run(root, chains(root, final=False), plugin) == []
    assert started(root) == ["b1", "b2"]


@pytest.mark.parametrize("in_a_file", [False, True])
def test_the_sites_arguments_and_template_reach_the_jobs(tmp_path, in_a_file):
    template = f"#!/bin/bash\nsqueue --noheader --format=%l >> {tmp_path}/seen\n"
    if in_a_file:
        (tmp_path / "template.sh").write_text(template)
        template = str(tmp_path / "template.sh")
    arguments = {"template": template, "max_jobs": 1, "sbatch_args": "--time=11"}
    assert run(tmp_path, chains(tmp_path, final=False, length=1), "SLURM", arguments) == []
    assert (tmp_path / "seen").read_text().split() == ["11:00", "11:00"]


def test_a_cancelled_job_of_a_detached_graph_is_recorded_and_reported(tmp_path):
    (tmp_path / "fault-a1").write_text("hang")
    workflow = chains(tmp_path, "a")
    assert run(tmp_path, workflow, "SLURMGraph", {"wait": False}) == []
    subprocess.run(["scancel", wait_for(lambda: events(tmp_path))[0]["SLURM_JOB_ID"]], check=True)
    wait_for(lambda: not queue())
    assert "time limit, or been cancelled" in errors(workflow)["a1"]
    assert started(tmp_path) == ["a1", "a-last"]


def test_stop_on_first_crash_cancels_the_other_jobs(tmp_path):
    (tmp_path / "fault-a1").write_text("hang")
    (tmp_path / "fault-b1").write_text("input")
    workflow = chains(tmp_path, final=False)
    assert run(tmp_path, workflow, "SLURM", stop_on_first_crash=True) == ["a1", "a2", "b1", "b2"]
    wait_for(lambda: not queue())
    assert errors(workflow)["b1"] == "scan.mrd: is empty. Copy it again."


# Why we submit jobs ourselves. When these two fail, Nipype's own plugins may have become enough.


def run_under_nipypes_own(root, workflow, plugin, monkeypatch):
    monkeypatch.setenv("LOGNAME", "someone")
    workflow.base_dir = str(root)
    workflow.config["execution"] = {"poll_sleep_duration": 0.3}
    workflow.run(plugin, {"max_tries": 0, "sbatch_args": "--mem=500M"})


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_nipypes_own_plugins_split_a_path_at_its_space(tmp_path, monkeypatch, plugin):
    workflow = chains(tmp_path, "a", final=False, length=1)
    with suppress(IndexError):  # one plugin fails to read the job's number, the other is silent
        run_under_nipypes_own(tmp_path / "my work", workflow, plugin, monkeypatch)
    wait_for(lambda: not queue())
    assert started(tmp_path) == []
    run_under_nipypes_own(tmp_path / "work", workflow, plugin, monkeypatch)
    assert wait_for(lambda: events(tmp_path))[0]["name"] == "a1"
    wait_for(lambda: not queue())


def test_under_nipypes_own_plugin_a_rejected_job_ends_all_subjects(tmp_path, monkeypatch):
    workflow = chains(tmp_path, final=False)
    step(workflow, "a1").plugin_args = {"sbatch_args": f"--mem={2 * MEMORY_MB}M"}
    with pytest.raises(IndexError):  # from looking for the job's number
        run_under_nipypes_own(tmp_path, workflow, "SLURM", monkeypatch)
    wait_for(lambda: not queue())
    assert "b2" not in started(tmp_path)
