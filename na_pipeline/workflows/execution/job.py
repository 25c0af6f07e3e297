"""The program of a Slurm job: it runs the pickled step that its argument names."""

import logging
import pickle
import signal
import sys
from pathlib import Path

from na_pipeline.workflows.execution.local import finish_step, start_process


def main(job_file: Path) -> int:
    """Run the step in a child, so that its cause of death is recorded if Slurm kills it."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("na_pipeline").setLevel(logging.DEBUG)
    logging.getLogger("nipype.workflow").disabled = True
    node = pickle.loads(job_file.read_bytes())
    process = start_process(node.run)
    signal.signal(signal.SIGTERM, lambda *_: process.terminate())
    if not finish_step(node, process):
        return 1
    job_file.unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
