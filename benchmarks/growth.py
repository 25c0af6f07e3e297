"""How the time and memory of the whole command grow with samples, echoes, matrix and coils.

    python -m benchmarks.growth FOLDER [--only WORD]

Each scan is simulated into FOLDER, unless it is there, and is processed with its true labels.
"""

import argparse
import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.pipeline import measure
from na_pipeline.simulate.dataset import FREESURFER_DIR, write_dataset
from na_pipeline.simulate.protocol import PAPER, Protocol

USUAL = replace(PAPER, phantom_mm=2.0)
ECHO_TIMES_MS = tuple(np.round(0.455 + 2.0 * np.arange(20), 3).tolist())
HIGH_FIELD = {"field_strength_t": 7.0, "susceptibility": True, "saturation": True}
#: A name for the row, one for its scan, the scan, and flags.
CASES: tuple[tuple[str, str, Protocol, tuple[str, ...]], ...] = (
    ("The paper's size", "usual", USUAL, ()),
    ("10 times the readouts", "readouts", replace(USUAL, readouts=15_960, noise=0.032), ()),
    ("10 times the echoes", "echoes", replace(USUAL, echo_times_ms=ECHO_TIMES_MS), ()),
    ("10 times the voxels, `--matrix 276`", "usual", USUAL, ("--matrix", "276")),
    (
        "32 coils at 7 T, readouts of 15 ms",
        "array",
        replace(USUAL, coils=32, readout_ms=15.0, samples=1500, noise=0.002, **HIGH_FIELD),
        (),
    ),
)


def run(raw: Path, out: Path, flags: tuple[str, ...]) -> str:
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "na_pipeline", str(raw), str(out), "participant"]
    usage = measure([*command, "--fs-subjects-dir", str(raw / FREESURFER_DIR), *flags])
    record = json.loads(next(out.glob("sub-*/anat/*_record.json")).read_text())
    coils = record["RawData"]["VirtualCoils"]
    return f"{coils} | {usage.seconds:.0f} | {usage.memory_gb:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="run the cases whose name holds this word")
    args = parser.parse_args()
    print("| Scan | Virtual coils | Seconds | Memory, GB |\n|---|---|---|---|")
    for number, (name, scan, protocol, flags) in enumerate(CASES):
        if args.only in name:
            raw = args.folder.absolute() / scan
            if not (raw / "dataset_description.json").exists():
                shutil.rmtree(raw, ignore_errors=True)
                write_dataset(raw, protocol=protocol, freesurfer=True)
            print(f"| {name} | {run(raw, raw.with_name(f'out-{number}'), flags)} |", flush=True)


if __name__ == "__main__":
    main()
