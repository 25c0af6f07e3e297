"""Reconstruct one scan from Python, without BIDS or Nipype.

    python examples/python_api.py echo1.mrd echo2.mrd --t1w T1w.nii.gz -o result

The images are in arbitrary units, on one scale for all methods.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np

import na_pipeline as na


def main(kspace: list[Path], t1w: Path, output: Path, settings: na.ReconSettings) -> na.Result:
    acquisition = na.read_kspace(kspace)
    result = na.reconstruct(acquisition, t1w, settings, progress=na.ConsoleProgress())
    for warning in result.warnings:
        print("Warning:", warning)

    output.mkdir(parents=True, exist_ok=True)
    for method in result.reconstructions:
        image = result.volume(method)
        nib.save(nib.Nifti1Image(image.data, image.affine), output / f"{method}.nii.gz")

    if agrdm := result.reconstructions.get("AGRdm"):
        head = agrdm.magnitude > agrdm.magnitude.mean()
        print(f"Median T2* in the head: {np.median(agrdm.t2star_ms[head]):.1f} ms")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Reconstruct one scan from Python.")
    parser.add_argument("kspace", nargs="+", type=Path)
    parser.add_argument("--t1w", required=True, type=Path)
    parser.add_argument("-o", "--output", required=True, type=Path)
    main(**vars(parser.parse_args()), settings=na.ReconSettings())
