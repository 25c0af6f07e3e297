"""Child processes that end with their parent, started in the platform's own way.

That way is to fork on Linux and to spawn on macOS, where a fork is unsafe. Only the standard
library is imported here, so a spawned child is out of the reach of Ctrl-C before it loads more.
"""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import cast


class ConsoleLog:
    """How this process logs to the console, for a process that does not inherit it."""

    def __init__(self) -> None:
        self._styles = {}
        for logger in map(logging.getLogger, ("na_pipeline", "nipype")):
            streams = [each for each in logger.handlers if type(each) is logging.StreamHandler]
            self._styles[logger.name] = logger.level, [(h.level, h.formatter) for h in streams]

    def restore(self) -> None:
        """Log in the same way from now on."""
        for name, (level, styles) in self._styles.items():
            logger = logging.getLogger(name)
            logger.setLevel(level)
            logger.handlers = [logging.NullHandler()]
            for handler_level, formatter in styles:
                logger.addHandler(handler := logging.StreamHandler())
                handler.level, handler.formatter = handler_level, formatter


@contextmanager
def child_process(target: Callable[[], object], end_signal: int) -> Iterator[BaseProcess]:
    """Call ``target`` in a process that leads a group of its own.

    Parameters
    ----------
    target
        A function that can be pickled.
    end_signal
        What the whole group gets when the block is left, or when this process is killed.
    """
    arguments = (pickle.dumps(target), ConsoleLog(), end_signal)
    process = multiprocessing.Process(target=_child, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        # An empty group is a PermissionError on macOS.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(cast(int, process.pid), end_signal)
        process.join()
        wait([process.sentinel], timeout=5)  # its forked children hold this, as they hold locks


def _child(target: bytes, console: ConsoleLog, end_signal: int) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.killpg(0, end_signal)

    os.setpgid(0, 0)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # a process group of its own may still print
    threading.Thread(target=end_with_parent, daemon=True).start()
    console.restore()
    pickle.loads(target)()
