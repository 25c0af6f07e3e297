"""Progress of an iterative solve: a bar on a terminal, plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from tqdm import tqdm

LOG_INTERVAL_S = 10.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Status:
    """The state of a solve after one iteration."""

    task: str
    iteration: int
    limit: int
    cost: float
    finished: bool


#: A callback that solvers call once for each iteration.
Progress = Callable[[Status], None]


def silent(status: Status, /) -> None:
    """Report nothing."""


class ConsoleProgress:
    """Show each solve as a bar if standard error is a terminal, else log it now and then."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = f"{prefix} " if prefix else ""
        self._bar: tqdm | None = None
        self._logged_at = time.monotonic()

    def __call__(self, status: Status, /) -> None:
        task = self._prefix + status.task
        if sys.stderr.isatty():
            self._draw(task, status)
        elif status.finished or time.monotonic() - self._logged_at > LOG_INTERVAL_S:
            self._logged_at = time.monotonic()
            state = "finished at" if status.finished else "at"
            _log.info("%s: %s iteration %d, cost %.6g", task, state, status.iteration, status.cost)

    def _draw(self, task: str, status: Status) -> None:
        if self._bar is None:
            self._bar = tqdm(desc=task, total=status.limit, dynamic_ncols=True)
        self._bar.set_postfix_str(f"cost {status.cost:.6g}", refresh=False)
        self._bar.update(status.iteration - self._bar.n)
        if status.finished:
            self._bar.total = status.iteration
            self._bar.close()
            self._bar = None
