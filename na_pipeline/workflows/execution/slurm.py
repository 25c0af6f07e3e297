"""Nipype's two Slurm plugins, with a submission that survives real paths and rejected jobs.

The stock ones pass unquoted paths through a shell, and one rejected job ends all subjects.
"""

import logging
import os
import pickle
import shlex
import subprocess
import sys
import time
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
from nipype.pipeline.plugins import SLURMGraphPlugin, SLURMPlugin

from na_pipeline.io.files import atomic_path
from na_pipeline.workflows.node import StepNode

_log = logging.getLogger(__name__)


def _submit(node: StepNode, template: str, site_args: str, extra: Sequence[str] = ()) -> int | None:
    """Submit a step and return its job number, or record why Slurm rejected it."""
    job_file = Path(f"{node.folder.path}.{uuid.uuid4().hex[:8]}.job")
    with atomic_path(job_file) as partial:
        partial.write_bytes(pickle.dumps(node))
    node.folder.clear_error()
    program = shlex.join(
        [sys.executable, "-m", "na_pipeline.workflows.execution.job", str(job_file)]
    )
    command = [
        "sbatch",
        "--parsable",
        f"--job-name={node.name}.{node.place.label}",
        f"--output={str(_output_file(node)).replace('%', '%%')}",
        f"--chdir={node.place.folder}",
        *shlex.split(node.plugin_args["sbatch_args"]),
        *shlex.split(site_args),
        *extra,
    ]
    script = f"{template.rstrip()}\nexec {program}\n"
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    if done.returncode:
        job_file.unlink()
        node.record_failure(
            f"was rejected by Slurm when it asked for {node.plugin_args['sbatch_args']} "
            f"({' '.join(done.stderr.split())}). Check the plugin file and --omp-nthreads."
        )
        return None
    job = int(done.stdout.split()[-1].split(";")[0])
    _log.info("%s: %s is Slurm job %d", node.place.label, node.name, job)
    return job


def _output_file(node: StepNode) -> Path:
    return Path(f"{node.folder.path}.out")


def _still_queued(jobs: Iterable[int]) -> set[int]:
    """Return those of the jobs that wait or run; all of them while Slurm does not answer."""
    command = ["squeue", "--noheader", "--all", "--format=%A", f"--user={os.getuid()}"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        _log.warning("squeue failed and will be asked again: %s", done.stderr.strip())
        return set(jobs)
    return set(jobs) & {int(word) for word in done.stdout.split() if word.isdigit()}


def _cancel(jobs: Iterable[int]) -> None:
    if numbers := [str(job) for job in jobs]:
        subprocess.run(["scancel", "--quiet", *numbers])


def _poll_s(config: dict[str, Any]) -> float:
    return float(config["execution"]["poll_sleep_duration"])


class SlurmPlugin(SLURMPlugin):
    """Submit each step when the steps before it are done, and wait for all."""

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        self._queued: set[int] = set()
        self._asked_at = 0.0
        self._rejections = 0
        try:
            super().run(graph, config, updatehash)
        finally:
            _cancel(self._queued)

    def _submit_job(self, node: StepNode, updatehash: bool = False) -> int:
        job = _submit(node, self._template, self._sbatch_args or "")
        if job is None:
            self._rejections += 1
            job = -self._rejections
        else:
            self._queued.add(job)
        self._pending[job] = node
        return job

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        if time.monotonic() - self._asked_at > _poll_s(self._config) / 2:
            self._queued, self._asked_at = _still_queued(self._queued), time.monotonic()
        if taskid in self._queued:
            return None
        node = self._pending[taskid]
        # A network file system may show a job's files some seconds after its end.
        deadline = time.monotonic() + float(self._config["execution"]["job_finished_timeout"])
        while not (error := node.folder.read_error()):
            if node.is_cached()[0]:
                return {"result": None, "traceback": None}
            if time.monotonic() > deadline:
                node.record_failure(f"left no result as job {taskid}. See {_output_file(node)}.")
                break
            time.sleep(0.5)
        if error and taskid > 0:
            _log.error("%s: %s", node.place.label, error)
        return {"result": None, "traceback": error or "no result"}

    def _report_crash(self, node: StepNode, result: Any = None) -> None:
        """Write no crash file: the step's log has the cause."""


class SlurmGraphPlugin(SLURMGraphPlugin):
    """Submit all steps at once, with their dependencies; wait for them only if ``wait`` is set."""

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        jobs: dict[StepNode, int] = {}
        rejected: set[StepNode] = set()
        try:
            for node in nx.lexicographical_topological_sort(graph, key=lambda node: node.index):
                before = set(graph.predecessors(node))
                awaited = sorted(jobs[other] for other in before if other in jobs)
                if before & rejected and not node.runs_after_failure:
                    rejected.add(node)
                elif awaited or not node.is_cached()[0]:
                    extra = self._dependency(node, awaited)
                    if job := _submit(node, self._template, self._sbatch_args, extra):
                        jobs[node] = job
                    else:
                        rejected.add(node)
            _log.info("Submitted %d jobs.", len(jobs))
            queued = set(jobs.values())
            while self.plugin_args.get("wait") and (queued := _still_queued(queued)):
                time.sleep(_poll_s(config))
        except BaseException:
            _cancel(jobs.values())
            raise

    @staticmethod
    def _dependency(node: StepNode, awaited: Sequence[int]) -> list[str]:
        if not awaited:
            return []
        kind = "afterany" if node.runs_after_failure else "afterok"
        return [f"--dependency={kind}:{':'.join(map(str, awaited))}", "--kill-on-invalid-dep=yes"]
