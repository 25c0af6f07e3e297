"""Stand-ins for recon-all and mri_synthseg that enforce their documented rules.

`install` puts them on PATH. They deliver the given labels as real image files, and log each call.
With STAND_IN_FAILS set in the environment, they fail halfway as the real programs do.
"""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path

import nibabel as nib
import numpy as np


def install(home, labels, monkeypatch, *, licensed=True):
    """Make ``home`` a FreeSurfer installation whose programs find the image file ``labels``."""
    (home / "bin").mkdir(parents=True)
    for name in ("recon-all", "mri_synthseg"):
        command = shlex.join([sys.executable, __file__, name, str(home), str(labels)])
        (home / "bin" / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (home / "bin" / name).chmod(0o755)
    if licensed:
        (home / "license.txt").write_text("a stand-in for a license\n")
    monkeypatch.setenv("FREESURFER_HOME", str(home))
    monkeypatch.setenv("PATH", f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("FS_LICENSE", raising=False)


def hide(monkeypatch):
    """Hide any real FreeSurfer."""
    monkeypatch.delenv("FREESURFER_HOME", raising=False)
    monkeypatch.delenv("FS_LICENSE", raising=False)
    kept = [p for p in os.get_exec_path() if not (Path(p) / "recon-all").exists()]
    monkeypatch.setenv("PATH", os.pathsep.join(kept))


def calls(home):
    """Return the command lines that the installation has received."""
    log = home / "calls.jsonl"
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


def _require(condition, message):
    if not condition:
        sys.exit(f"ERROR: {message}")


def _save_mgz(source, path):
    """Save an image in the axis order of FreeSurfer's conformed space."""
    image = nib.load(source)
    lia = nib.orientations.axcodes2ornt("LIA")
    image = image.as_reoriented(
        nib.orientations.ornt_transform(nib.io_orientation(image.affine), lia)
    )
    nib.save(nib.MGHImage(image.get_fdata(dtype=np.float32), image.affine), path)


def _recon_all(arguments, labels):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("-all", action="store_true", required=True)
    parser.add_argument("-cw256", action="store_true")
    parser.add_argument("-s", required=True)
    parser.add_argument("-sd", type=Path, required=True)
    parser.add_argument("-i", type=Path)
    parser.add_argument("-openmp", type=int)
    args = parser.parse_args(arguments)
    _require(not any(" " in argument for argument in arguments), "csh splits paths at spaces")
    _require(args.sd.is_dir(), "SUBJECTS_DIR does not exist")
    mri, scripts = args.sd / args.s / "mri", args.sd / args.s / "scripts"
    _require(not any(scripts.glob("IsRunning.*")), "recon-all appears to be running already")
    if args.i:
        _require(not mri.parent.exists(), "-i was given for an existing subject")
        (mri / "orig").mkdir(parents=True)
        _save_mgz(args.i, mri / "orig" / "001.mgz")
    _require((mri / "orig" / "001.mgz").exists(), "no run data in mri/orig")
    scripts.mkdir(exist_ok=True)
    (scripts / "recon-all.error").touch()
    image = nib.load(mri / "orig" / "001.mgz")
    extent_mm = np.multiply(image.shape, image.header.get_zooms()).max()
    _require(args.cw256 or extent_mm <= 256, "FOV > 256; include the flag -cw256")
    nib.save(image, mri / "orig.mgz")
    _require("STAND_IN_FAILS" not in os.environ, "talairach_afd failed")
    _save_mgz(labels, mri / "aparc+aseg.mgz")
    (scripts / "recon-all.error").rename(scripts / "recon-all.done")


def _mri_synthseg(arguments, labels):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for flag in ("--i", "--o"):
        parser.add_argument(flag, type=Path, required=True)
    for flag in ("--parc", "--robust", "--cpu"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--threads", type=int)
    args = parser.parse_args(arguments)
    for path in (args.i, args.o):
        _require(path.name.endswith((".nii", ".nii.gz", ".mgz")), f"{path} is no image name")
    nib.load(args.i)
    if "STAND_IN_FAILS" in os.environ:
        print("the following problem occurred with the image: out of memory")
    else:
        nib.save(nib.load(labels), args.o)


def _main(name, home, labels, *arguments):
    with (Path(home) / "calls.jsonl").open("a") as log:
        print(json.dumps([name, *arguments]), file=log)
    _require(os.environ.get("FREESURFER_HOME"), "FREESURFER_HOME is not set")
    folder = Path(os.environ["FREESURFER_HOME"])
    _require(os.environ.get("FREESURFER") == str(folder), "FREESURFER: Undefined variable.")
    _require(str(folder / "mni/bin") in os.get_exec_path(), "nu_correct: Command not found.")
    given = os.environ.get("FS_LICENSE")
    licenses = [Path(given)] if given else [folder / "license.txt", folder / ".license"]
    _require(any(path.is_file() for path in licenses), "FreeSurfer license file not found")
    {"recon-all": _recon_all, "mri_synthseg": _mri_synthseg}[name](arguments, labels)


if __name__ == "__main__":
    _main(*sys.argv[1:])
