"""Errors and stated uncertainties of ``summary.tsv`` on realistic simulated scans.

    python benchmarks/accuracy.py FOLDER --seeds 3             # the realistic preset
    python benchmarks/accuracy.py FOLDER --seeds 20 --varied   # coverage and verdicts

Each seed has its own pose, noise, texture and relaxation times. Other flags go to na-pipeline.
FOLDER keeps each scan and its results, so a second call simulates only what is new, and the app
reruns only what has changed.
"""

import argparse
import json
import shutil
import subprocess
import sys
import zlib
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from na_pipeline.simulate.dataset import FREESURFER_DIR, TRUTH_DIR, write_dataset
from na_pipeline.simulate.protocol import PROTOCOLS, Protocol

SCAN = "sub-01_acq-23Na"
TISSUES = {"cortical_gm": "Cortex", "wm": "White matter", "brainstem": "Brainstem"}
ROWS = TISSUES | {"whole_brain": "Whole brain", "gm_wm": "GM/WM"}
GROSS_ERROR_PERCENT = 10


def vary(base: Protocol, seed: int) -> Protocol:
    """Draw a scanner, a sequence and the size of each fault."""
    rng = np.random.default_rng(seed)
    high_field = rng.random() < 0.3
    return replace(
        base,
        field_strength_t=7.0 if high_field else 3.0,
        readout_ms=rng.uniform(10, 20) if high_field else rng.uniform(18, 36),
        echo_times_ms=(rng.uniform(0.3, 0.6), rng.uniform(4, 6)),
        repetition_time_ms=rng.uniform(80, 160),
        flip_angle_deg=rng.uniform(70, 90),
        noise=base.noise * rng.uniform(0.5, 1.3),
        frequency_offset_hz=rng.uniform(-10, 10),
        neck=bool(rng.random() < 0.7),
        adc_filter_samples=int(rng.integers(0, 8)),
        gradient_delay_us=tuple((rng.uniform(-4, 8) + rng.uniform(-2, 2, 3)).tolist()),
        texture=rng.uniform(0, 0.08),
        echo_motion=rng.uniform(0, 2.5),
    )


def measure(
    folder: Path, protocol: Protocol, seed: int, labels: str, flags: list[str]
) -> pd.DataFrame:
    """Simulate and process one scan, and return its errors in percent of the truth."""
    case = folder / f"seed-{seed}_{zlib.crc32(repr(asdict(protocol)).encode()):08x}"
    raw, out = case / "raw", case / f"out-{labels}"
    if not (raw / "dataset_description.json").exists():
        shutil.rmtree(case, ignore_errors=True)
        write_dataset(raw, protocol=protocol, seed=seed, freesurfer=True)
    source = {
        "true": ["--fs-subjects-dir", str(raw / FREESURFER_DIR)],
        "builtin": ["--parcellation", "builtin"],
    }
    app = [sys.executable, "-m", "na_pipeline", str(raw), str(out), "participant"]
    failed = subprocess.run([*app, *source[labels], *flags], stdout=sys.stderr).returncode

    truth = pd.Series(json.loads((raw / TRUTH_DIR / f"{SCAN}.json").read_text())["Summary"])
    table = pd.DataFrame({"seed": seed, "truth": truth[list(ROWS)]})
    if failed:
        return table.assign(error=np.nan, se=np.nan, verdict="no result", reasons="")
    results = out / "sub-01" / "anat"
    found = pd.read_csv(results / f"{SCAN}_summary.tsv", sep="\t", index_col="region")
    record = json.loads((results / f"{SCAN}_record.json").read_text())
    return table.assign(
        error=100 * (found["value"] / truth - 1),
        se=100 * found["se"] / truth,
        verdict=record.get("Quality", "n/a"),
        reasons=", ".join(reason["Code"] for reason in record.get("QualityReasons", ())),
    )


def print_table(rows: list[dict[str, object]]) -> None:
    lines = [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(*(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n", end="\n\n")


def covered(table: pd.DataFrame) -> str:
    """Count the values within two se of the truth; one without an se is not among them."""
    return f"{(table.error.abs() <= 2 * table.se).sum()} of {len(table)}"


def report(table: pd.DataFrame) -> None:
    print_table(
        [
            {
                "Region": ROWS[name],
                "Mean error, %": f"{rows.error.mean():+.1f}",
                "Range, %": f"{rows.error.min():+.1f} to {rows.error.max():+.1f}",
                "Median stated se, %": f"{rows.se.median():.1f}",
                "Within two se": covered(rows),
            }
            for name, rows in table.groupby(level=0, sort=False)
        ]
    )
    tissues = table.loc[list(TISSUES)]
    print_table(
        [
            {"Seed": seed}
            | {f"{ROWS[r.Index]}, %": f"{r.error:+.1f} ± {r.se:.1f}" for r in rows.itertuples()}
            | {"Verdict": rows.verdict.iloc[0], "Reasons": rows.reasons.iloc[0]}
            for seed, rows in tissues.groupby("seed")
        ]
    )
    verdicts = tissues.groupby("seed").verdict.first().value_counts()
    gross = tissues[(tissues.error.abs() > GROSS_ERROR_PERCENT) & (tissues.verdict == "pass")]
    print(f"Cortex, white matter and brainstem within two se: {covered(tissues)}.")
    print(f"Verdicts: {', '.join(f'{count} {name}' for name, count in verdicts.items())}.")
    print(f"Scans that pass with an error over {GROSS_ERROR_PERCENT}%: {gross.seed.nunique()}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3, help="number of scans (default: 3)")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--protocol", choices=PROTOCOLS, default="realistic")
    parser.add_argument("--varied", action="store_true", help="draw the settings of each scan")
    parser.add_argument(
        "--labels",
        choices=("builtin", "true"),
        default="builtin",
        help="the built-in segmenter's (default), or those that the scan was simulated from",
    )
    args, flags = parser.parse_known_args()
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    base, scans = PROTOCOLS[args.protocol], []
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        protocol = vary(base, seed) if args.varied else base
        scans.append(measure(args.folder.absolute(), protocol, seed, args.labels, flags))
    report(pd.concat(scans))


if __name__ == "__main__":
    main()
