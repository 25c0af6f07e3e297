"""A step's place in the work folder: its lock, whether it finished, and why not."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from na_pipeline.errors import NaPipelineError
from na_pipeline.io.files import write_text


@dataclass(frozen=True)
class StepFolder:
    """Nipype empties the folder at each attempt, so the lock and the error lie beside it."""

    step: str
    path: Path

    @property
    def _error_file(self) -> Path:
        return self.path.with_name(f"{self.path.name}.error")

    def lock(self) -> FileLock:
        """Return the step's lock. The system drops it with its holder, so it is never stale."""
        return FileLock(self.path.with_name(f"{self.path.name}.lock"))

    def was_cut_off(self) -> bool:
        """Tell whether an attempt began that neither finished nor still runs."""
        if not self.path.is_dir():
            return False
        try:
            with self.lock().acquire(timeout=0):
                return not self.is_finished()
        except Timeout:
            return False

    def is_finished(self) -> bool:
        """Look for the hash file, which Nipype renames last."""
        return any("unfinished" not in path.name for path in self.path.glob("_0x*.json"))

    def read_error(self) -> str | None:
        """Return why the last attempt failed, if it lived to say so."""
        try:
            return self._error_file.read_text(encoding="utf-8")
        except FileNotFoundError:
            return None

    def write_error(self, message: str) -> None:
        with contextlib.suppress(NaPipelineError):  # a full disk must not hide the first error
            write_text(self._error_file, message)

    def clear_error(self) -> None:
        self._error_file.unlink(missing_ok=True)
