"""Time the group level for growing cohorts, each with the regions of a FreeSurfer parcellation.

python benchmarks/group.py [SUBJECTS ...]
"""

import argparse
import resource
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

from na_pipeline.anatomy.labels import NAMED_REGIONS
from na_pipeline.bids import naming
from na_pipeline.bids.record import write_record
from na_pipeline.io.tables import cell, write_rows
from na_pipeline.report.group import run_group
from na_pipeline.settings import METHODS, ReconSettings

REGIONS = (*NAMED_REGIONS, *(f"label-{number}" for number in range(110)))


def write_scan(files: naming.ScanFiles, rng: np.random.Generator) -> None:
    """Write the tables and the record of one scan, which is all that the group level reads."""
    stats, ratios = [], []
    for gain, method in enumerate(METHODS, 8):
        means = gain * rng.normal(5, 0.25, len(REGIONS))
        for region, mean in zip(REGIONS, means, strict=True):
            row = {"method": method, "region": region, "mean": mean, "median": 0.98 * mean}
            row |= {"sd": 0.2 * mean, "units": "mmol/L", "volume_ml": rng.normal(9, 1)}
            row["t2star_ms"] = rng.normal(8, 0.5) if method == "AGRdm" else None
            stats.append(row | {"parcellation": "freesurfer"})
        quotients = {"gm_wm": means[0] / means[1], "gm_brainstem": means[0] / means[2]}
        ratios.append({"method": method, **quotients, "parcellation": "freesurfer"})
    for product, rows in ((naming.STATS, stats), (naming.RATIOS, ratios)):
        cells = [{column: cell(value) for column, value in row.items()} for row in rows]
        write_rows(files.path(product), list(rows[0]), cells)
    solves = {"Converged": True, "Costs": rng.random((2, 100)).round(8)}
    content = {
        "Units": "mmol/L",
        "SidesKnown": True,
        "Settings": asdict(ReconSettings()),
        "RawData": {"SNR": rng.normal((30, 20), 2), "RejectedReadouts": rng.poisson(1)},
        "Registration": {"Quality": rng.normal(0.8, 0.03)},
        "Reconstructions": dict.fromkeys(METHODS, solves),
        "Products": [naming.STATS, naming.RATIOS, *map(naming.concentration, METHODS)],
    }
    write_record(files, "done", content)


def write_cohort(folder: Path, subjects: int) -> None:
    rng, people = np.random.default_rng(0), []
    for number in range(subjects):
        write_scan(naming.ScanFiles(folder, {"sub": f"{number:04}", "acq": "23Na"}), rng)
        group = ("control", "patient")[number % 2]
        people.append({"participant_id": f"sub-{number:04}", "group": group})
    write_rows(folder / "participants.tsv", list(people[0]), people)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", nargs="*", type=int, default=[100, 300, 1000])
    print("subjects\twall_s\tcpu_s\tpeak_mb")
    for subjects in sorted(parser.parse_args().subjects):
        with tempfile.TemporaryDirectory() as folder:
            write_cohort(Path(folder), subjects)
            wall, cpu = time.perf_counter(), time.process_time()
            outputs = run_group(Path(folder), None)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        if outputs.n_scans != subjects:
            sys.exit(f"Only {outputs.n_scans} of {subjects} scans were read.")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak_mb = peak / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"{subjects}\t{wall:.1f}\t{cpu:.1f}\t{peak_mb:.0f}")


if __name__ == "__main__":
    main()
