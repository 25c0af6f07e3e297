"""Running a graph on this machine, each step in a process of its own.

Nipype's MultiProc polls for results, keeps idle workers with their memory, lets small steps
starve large ones, and hangs when a worker is killed. Its Linear dies with the step.
"""

import bisect
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

from nipype.pipeline.plugins.base import PluginBase
from nipype.utils.misc import str2bool

from na_pipeline.workflows.node import StepFailedError, StepNode

# An exit status that tells "failed, and has said why" from Python's own 1.
_RECORDED_FAILURE = 70
_SIGNAL_HINTS: dict[int, str] = {
    signal.SIGKILL: " It may have run out of memory.",
    signal.SIGTERM: " It may have reached a time limit, or been cancelled.",
}


def start_process(target: Callable[[], object]) -> BaseProcess:
    """Call ``target`` in a forked process, which ends with this one, as do its own children."""
    process = multiprocessing.get_context("fork").Process(target=_child, args=(target,))
    process.start()
    return process


def _child(target: Callable[[], object]) -> None:
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # a process group of its own may still print
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        target()
    except StepFailedError:
        sys.exit(_RECORDED_FAILURE)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.killpg(0, signal.SIGKILL)


def stop_process(process: BaseProcess) -> None:
    """End a process from `start_process` and the programs that it runs."""
    process.kill()
    if process.pid:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGINT)  # as Ctrl-C would, so that they can tidy up
    process.join()


def finish_step(node: StepNode, process: BaseProcess) -> bool:
    """Wait for a step's process, record a death that it could not, and tell if it succeeded."""
    process.join()
    status = process.exitcode or 0
    if status < 0:
        name, hint = signal.strsignal(-status), _SIGNAL_HINTS.get(-status, "")
        node.record_failure(f"was killed by signal {-status} ({name}).{hint}")
    elif status not in (0, _RECORDED_FAILURE):
        node.record_failure(f"ended abruptly with status {status}.")
    return status == 0


class LocalPlugin(PluginBase):
    """Start steps in the order in which they were built, as cores and memory allow.

    The ``plugin_args`` are ``n_procs``, ``memory_gb`` and ``max_jobs``. A step that asks for
    more than there is runs alone.
    """

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        self._graph = graph
        self._waiting_for = dict(graph.in_degree())
        self._ready = sorted((n for n in graph if not self._waiting_for[n]), key=_rank)
        self._running: dict[StepNode, BaseProcess] = {}
        self._unsuccessful: set[StepNode] = set()
        stop_early = str2bool(config["execution"]["stop_on_first_crash"])
        try:
            while (self._ready or self._running) and not (stop_early and self._unsuccessful):
                if node := self._next():
                    self._start(node)
                else:
                    self._collect()
        finally:
            for process in self._running.values():
                stop_process(process)

    def _next(self) -> StepNode | None:
        """Return the first ready step that fits.

        A later step may pass one that does not fit only while an earlier one runs too. Idle cores
        are thus used, yet the cores fall free for the waiting step in the end.
        """
        if not self._ready:
            return None
        if not self._running or self._fits(self._ready[0]):
            return self._ready[0]
        if min(map(_rank, self._running)) > _rank(self._ready[0]):
            return None
        return next(filter(self._fits, self._ready), None)

    def _fits(self, node: StepNode) -> bool:
        nodes, limits = [node, *self._running], self.plugin_args
        return (
            len(nodes) <= limits.get("max_jobs", len(nodes))
            and sum(n.n_procs for n in nodes) <= limits["n_procs"]
            and sum(n.mem_gb for n in nodes) <= limits["memory_gb"]
        )

    def _start(self, node: StepNode) -> None:
        self._ready.remove(node)
        blocked = not self._unsuccessful.isdisjoint(self._graph.predecessors(node))
        if blocked and not node.runs_after_failure:
            self._settle(node, succeeded=False)
        elif node.is_cached()[0]:
            self._settle(node, succeeded=True)
        else:
            self._running[node] = start_process(node.run)

    def _collect(self) -> None:
        ended = wait([process.sentinel for process in self._running.values()])
        for node, process in list(self._running.items()):
            if process.sentinel in ended:
                succeeded = finish_step(node, process)
                self._running.pop(node).close()
                self._settle(node, succeeded=succeeded)

    def _settle(self, node: StepNode, *, succeeded: bool) -> None:
        if not succeeded:
            self._unsuccessful.add(node)
        for successor in self._graph.successors(node):
            self._waiting_for[successor] -= 1
            if not self._waiting_for[successor]:
                bisect.insort(self._ready, successor, key=_rank)


def _rank(node: StepNode) -> int:
    return node.index
