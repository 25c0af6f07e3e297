"""Reconstruction without BIDS. ``docs/reference/api.md`` lists the public names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from na_pipeline import recon
from na_pipeline.acquisition import Acquisition, ImageSeries
from na_pipeline.anatomy.orientation import Alignment, align, grid_without_t1w
from na_pipeline.anatomy.t1w import load_t1w
from na_pipeline.bids.loose_files import loose_files
from na_pipeline.errors import InputError, NaPipelineError, UsageError
from na_pipeline.io.scans import read_acquisition
from na_pipeline.progress import Progress, silent
from na_pipeline.recon.results import Reconstruction
from na_pipeline.report.wording import sentences, word
from na_pipeline.settings import ReconSettings
from na_pipeline.volume import Volume

FilePath = str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Result:
    """The reconstructions of one scan, in arbitrary units on one scale.

    Attributes
    ----------
    reconstructions
        By method, for those that were asked for and that the input allows.
    affine
        From voxel indices to RAS millimetres.
    alignment
        The registered T1w and its transform, if one was given.
    off_resonance_hz
        The field that the signal model included, if any.
    details
        Raw-data quality, and what was estimated and corrected.
    warnings
        Everything that the user should read, as sentences.
    """

    reconstructions: Mapping[str, Reconstruction]
    affine: np.ndarray
    alignment: Alignment | None
    off_resonance_hz: np.ndarray | None
    details: dict[str, Any]
    warnings: tuple[str, ...]

    def volume(self, method: str) -> Volume:
        """Return a method's magnitude image, placed in the world."""
        return Volume(self.reconstructions[method].magnitude, self.affine)


def read_kspace(
    paths: FilePath | Sequence[FilePath], sidecar: Mapping[str, Any] | None = None
) -> Acquisition:
    """Read the raw files of one scan. ``sidecar`` keys override those of ``.json`` files."""
    scan = read_scan(paths, sidecar)
    if isinstance(scan, ImageSeries):
        raise InputError(scan.source, "is an image, not k-space", "Read it with read_scan.")
    return scan


def read_scan(
    paths: FilePath | Sequence[FilePath], sidecar: Mapping[str, Any] | None = None
) -> Acquisition | ImageSeries:
    """Read one scan as `read_kspace` does, or as the scanner's NIfTI images."""
    listed = [paths] if isinstance(paths, str | PathLike) else paths
    overrides = dict(sidecar or {})
    if isinstance(overrides.get("EchoTime"), int | float):
        overrides["EchoTime"] = [overrides["EchoTime"]]
    if overrides.get("Trajectory"):
        overrides["Trajectory"] = str(Path(overrides["Trajectory"]).absolute())
    files = loose_files([Path(path) for path in listed], overrides)
    return read_acquisition(files)


def reconstruct(
    acquisition: Acquisition | ImageSeries,
    t1w: Volume | FilePath | None = None,
    settings: ReconSettings | None = None,
    *,
    force_registration: bool = False,
    progress: Progress = silent,
    threads: int | None = None,
) -> Result:
    """Reconstruct one scan. AGR needs the T1w, and AGRdm a second echo as well.

    A registration that fails its checks is an error, unless forced. ``threads`` defaults to every
    core.
    """
    settings = settings or ReconSettings()
    if isinstance(acquisition, ImageSeries):
        directions, n_echoes = None, len(acquisition.images)
    else:
        directions, n_echoes = acquisition.directions, len(acquisition.echoes)
    methods, warnings = _possible(settings.methods, t1w is not None, n_echoes)
    if t1w is not None and not isinstance(t1w, Volume):
        loaded = load_t1w(Path(t1w))
        t1w, warnings = loaded.volume, [*warnings, *loaded.warnings]
    problem = recon.prepare(acquisition, settings, threads=threads)
    run: dict[str, Any] = {"progress": progress, "threads": threads}
    made = {"CR": recon.conventional(problem, settings, **run)}
    image = isinstance(acquisition, ImageSeries)
    place, alignment = (problem.fov_mm, problem.geometry), None
    if t1w is None:
        affine, placing = grid_without_t1w(problem.shape, *place, directions, image=image)
    else:
        alignment = align(
            made["CR"].magnitude,
            *place,
            t1w,
            directions=directions,
            force=force_registration,
            image=image,
            threads=threads,
        )
        affine, placing, prior = alignment.affine, alignment.warnings, alignment.prior.data
        if alignment.failed:
            raise NaPipelineError(word(alignment.warnings[0]))
        if methods != ["CR"]:
            made["AGR"] = recon.guided(problem, made["CR"], prior, settings, **run)
        if "AGRdm" in methods:
            ratio = recon.initial_decay_ratio(made["AGR"])
            made["AGRdm"] = recon.joint(problem, made["AGR"], ratio, prior, settings, **run)
    warnings += [*problem.warnings, *placing, *(w for r in made.values() for w in r.warnings)]
    return Result(
        {made[method].method: made[method] for method in made if method in methods},
        affine,
        alignment,
        problem.off_resonance_hz,
        problem.details,
        sentences(warnings),
    )


def _possible(asked: Sequence[str], has_t1w: bool, n_echoes: int) -> tuple[list[str], list[str]]:
    """Return the methods that the input allows, and why the others are left out."""
    methods, reasons = list(asked), []
    if not has_t1w and methods != ["CR"]:
        methods = [method for method in methods if method == "CR"]
        reasons.append("AGR and AGRdm need a T1w, and none was given.")
    elif n_echoes < 2 and "AGRdm" in methods:
        methods = [method for method in methods if method != "AGRdm"]
        reasons.append("AGRdm needs two echoes to estimate T2*, and the scan has one.")
    if not methods:
        raise UsageError(reasons[0])
    return methods, reasons
