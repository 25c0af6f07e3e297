"""How reading grows with the samples of a scan, and discovery with the subjects of a study.

Run from the checkout: python -m benchmarks.reading. It needs 3 GB of memory and 2 GB in TMPDIR.
"""

import argparse
import json
import multiprocessing
import os
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from na_pipeline.bids.layout import find_scans
from na_pipeline.io.scans import RawFile, inspect_files, read_acquisition
from tests.io import writers

READOUTS, SAMPLES, READOUT_S = 1596, 3632, 0.03632
FORMATS = ("mrd", "h5", "cfl", "twix")


def write(stem: Path, name: str, samples: int) -> RawFile:
    """Write one echo of one coil. The values of the samples do not matter for the time."""
    data = np.ones((1, 1, 1, READOUTS, samples), "c8")
    k = writers.radial(READOUTS, 2)[:, 1:] * np.linspace(0, 1, samples, dtype="f4")[:, None]
    file = writers.WRITERS[name](stem, writers.Scan(data, k, (0.5,)))
    return writers.with_keys(file, DwellTime=READOUT_S / samples)


def memory_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def read(file: RawFile) -> tuple[float, float]:
    """Return the CPU seconds of reading, and the memory that it adds at its peak."""
    if file.path.suffix == ".dat":
        inspect_files([file])  # imports twixtools, which is not reading
    before_mb, start = memory_mb("VmRSS"), time.process_time()
    read_acquisition([file])
    return time.process_time() - start, memory_mb("VmHWM") - before_mb


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def samples_table(repeats: int) -> None:
    print("| Format | Usual | Ten times the samples | Time | Memory |\n|---|---|---|---|---|")
    for name in FORMATS:
        results = []
        for samples in (SAMPLES, 10 * SAMPLES):
            with tempfile.TemporaryDirectory() as folder:
                file = in_new_process(write, Path(folder) / "scan", name, samples)
                results.append(np.min([in_new_process(read, file) for _ in range(repeats)], axis=0))
        cells = [f"{seconds:.2f} s, {mb:.0f} MB" for seconds, mb in results]
        cells += [f"x {ratio:.1f}" for ratio in results[1] / results[0]]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def link_study(root: Path, source: Path, subjects: int) -> None:
    """Give each subject a T1w and two echoes, all hard links to one file, with sidecars."""
    for subject in range(subjects):
        anat = root / f"sub-{subject}" / "anat"
        anat.mkdir(parents=True)
        os.link(source, anat / f"sub-{subject}_T1w.nii.gz")
        for echo in (1, 2):
            path = anat / f"sub-{subject}_acq-23Na_echo-{echo}_kspace.mrd"
            os.link(source, path)
            sidecar = {"EchoTime": echo * 0.002, "DwellTime": READOUT_S / SAMPLES}
            path.with_suffix(".json").write_text(json.dumps(sidecar))


def discovery_table() -> None:
    from bids import BIDSLayout

    print("\n| Subjects | Finding scans | Reading headers | A pybids index |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        source = write(Path(folder) / "scan", "mrd", SAMPLES).path
        for subjects in (100, 1000):
            link_study(root := Path(folder) / str(subjects), source, subjects)
            times = [time.process_time()]
            scans = find_scans(root)
            times.append(time.process_time())
            assert sum(inspect_files(scan.files).n_coils for scan in scans) == subjects
            times.append(time.process_time())
            BIDSLayout(root, validate=False)
            times.append(time.process_time())
            print(
                f"| {subjects} | {' | '.join(f'{t:.2f} s' for t in np.diff(times))} |", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("samples", "discovery"))
    parser.add_argument("--repeats", type=int, default=3, help="the least of these is reported")
    options = parser.parse_args()
    if options.only != "discovery":
        samples_table(options.repeats)
    if options.only != "samples":
        discovery_table()
