"""The plan of a scan's masks, and of the images that guide its reconstruction."""

from dataclasses import dataclass, field
from pathlib import Path

from na_pipeline.anatomy.masks import read_mask
from na_pipeline.bids.layout import Scan
from na_pipeline.bids.masks import drawing_images, find_mask
from na_pipeline.findings import Finding
from na_pipeline.interfaces.masks import PlaceMask
from na_pipeline.io.scans.nifti import is_nifti


@dataclass(frozen=True)
class MaskPlan:
    """What a scan has beyond its T1w.

    Attributes
    ----------
    files
        The mask of each kind, ``lesion`` and ``region``.
    images
        For each kind, the further proton images on which the mask may have been drawn.
    lacking
        The kinds that were asked for, but of which this scan has no mask.
    """

    files: dict[str, Path] = field(default_factory=dict)
    images: dict[str, list[Path]] = field(default_factory=dict)
    lacking: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()

    def describe(self) -> list[tuple[str, str]]:
        """Return a label and a phrase for each line of the log and of a dry run."""
        absent = {"lesion": "no mask, so this scan counts as a control", "region": "no mask"}
        lines = [(f"{kind}s", str(path)) for kind, path in self.files.items()]
        return lines + [(f"{kind}s", absent[kind]) for kind in self.lacking]


def plan_masks(scan: Scan, *, lesions: Path | None, regions: Path | None) -> MaskPlan:
    """Find a scan's masks, and read them once, so that a bad one stops it before any long work.

    Parameters
    ----------
    scan
        From `find_scans`.
    lesions, regions
        The patterns of the flags.
    """
    patterns = {k: pattern for k, pattern in (("lesion", lesions), ("region", regions)) if pattern}
    files = {k: path for k, pattern in patterns.items() if (path := find_mask(pattern, scan))}
    lacking = tuple(kind for kind in patterns if kind not in files)
    if not scan.t1w:
        unused = tuple(Finding("mask-without-t1w", name=path.name) for path in files.values())
        return MaskPlan(lacking=lacking, warnings=unused)
    warnings = [found for kind, path in files.items() for found in read_mask(path, kind).warnings]
    images = {kind: drawing_images(scan, patterns[kind]) for kind in files}
    return MaskPlan(files, images, lacking, tuple(warnings))


def place_mask_step(scan: Scan, plan: MaskPlan, kind: str) -> PlaceMask:
    """Return the step that places one of a scan's masks."""
    return PlaceMask(
        in_file=str(plan.files[kind]),
        kind=kind,
        t1w_file=str(scan.t1w),
        proton_files=list(map(str, plan.images[kind])),
        sodium_files=[str(file.path) for file in scan.files if is_nifti(file.path)],
    )
