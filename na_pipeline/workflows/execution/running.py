"""Running a workflow of `StepNode`s under the chosen plugin."""

import logging
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import Workflow

from na_pipeline.errors import UsageError
from na_pipeline.workflows.execution.local import LocalPlugin, finish_step, start_process
from na_pipeline.workflows.execution.profile import Profile
from na_pipeline.workflows.execution.slurm import SlurmGraphPlugin, SlurmPlugin
from na_pipeline.workflows.node import StepNode
from na_pipeline.workflows.resources import available_cores, available_memory_gb

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Execution:
    """How steps are run. None of this changes a result."""

    work_dir: Path
    profile: Profile = field(default_factory=Profile)
    cores: int = field(default_factory=available_cores)
    memory_gb: float = field(default_factory=available_memory_gb)
    stop_on_first_crash: bool = False


def steps_of(workflow: Workflow) -> list[StepNode]:
    """Return the steps of a workflow and of those nested in it."""
    nodes = [node for node in workflow._get_all_nodes() if isinstance(node, StepNode)]
    return sorted(nodes, key=lambda node: node.folder.path)


def run_workflow(workflow: Workflow, execution: Execution) -> list[StepNode]:
    """Run a workflow, and return the steps that failed or could not run.

    Under a plugin that does not wait, these are the steps that could not be submitted.
    """
    profile, steps = execution.profile, steps_of(workflow)
    workflow.base_dir = str(execution.work_dir)
    workflow.config["execution"] = {
        "create_report": "false",
        "remove_unnecessary_outputs": "false",
        "crashdump_dir": str(execution.work_dir / "crashes"),
        "crashfile_format": "txt",
        "job_finished_timeout": 60,
        "poll_sleep_duration": profile.plugin_args.get("poll_seconds", 5),
        "stop_on_first_crash": str(execution.stop_on_first_crash),
    }
    if not profile.is_local:
        for step in steps:
            step.plugin_args = profile.node_args(step.needs)
    try:
        workflow.run(plugin=_plugin(execution), plugin_args=dict(profile.plugin_args))
    except RuntimeError as error:  # how Nipype's cluster plugins end after any failure
        if not any(step.folder.read_error() for step in steps):
            _log.error("The %s plugin stopped: %s", profile.plugin, error)
    if not profile.waits:
        return [step for step in steps if step.folder.read_error()]
    if profile.plugin in ("SLURMGraph", "SGE", "PBS"):  # the others tell of a failure at once
        for step in steps:
            if message := step.folder.read_error():
                _log.error("%s: %s", step.place.label, message)
    _run_skipped_final_steps(steps)
    return [step for step in steps if not _has_finished(step)]


def _plugin(execution: Execution) -> Any:
    name, arguments = execution.profile.plugin, dict(execution.profile.plugin_args)
    if execution.profile.is_local:
        arguments |= {"n_procs": execution.cores, "memory_gb": execution.memory_gb}
        return LocalPlugin(arguments | ({"max_jobs": 1} if name == "Linear" else {}))
    if name == "SLURM":
        return SlurmPlugin(plugin_args=arguments)
    if name == "SLURMGraph":
        return SlurmGraphPlugin(plugin_args=arguments)
    if re.search(r"[^\w/.+@:=,-]", str(execution.work_dir)):
        raise UsageError(
            f"Nipype's {name} plugin cannot work in {execution.work_dir}. "
            "Give --work-dir a path without spaces, quotes or brackets."
        )
    os.environ.setdefault("LOGNAME", "na-pipeline")  # Nipype names its jobs by it
    return name


def _run_skipped_final_steps(steps: list[StepNode]) -> None:
    """Run the final steps that a failure in their part of the work folder kept from running."""
    failed = {parent for s in steps if s.folder.read_error() for parent in s.folder.path.parents}
    for step in steps:
        is_due = step.runs_after_failure and step.place.folder in failed
        if is_due and not step.is_cached()[0]:
            finish_step(step, start_process(step.run))


def _has_finished(step: StepNode) -> bool:
    if step.folder.read_error() or not step.folder.path.is_dir():
        return False
    if step.folder.is_finished():
        return True
    with step.folder.lock():  # another job may be writing the same outputs again
        return step.folder.is_finished()
