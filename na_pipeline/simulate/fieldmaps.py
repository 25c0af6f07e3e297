"""The maps of B0 and B1 that a lab would acquire beside a scan, as BIDS ``fmap`` files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from na_pipeline.io.entities import join_entities
from na_pipeline.io.files import write_json
from na_pipeline.io.images import save_volume
from na_pipeline.simulate.phantom import Phantom
from na_pipeline.simulate.protocol import Protocol
from na_pipeline.simulate.scene import Scene
from na_pipeline.volume import Volume

DOUBLE_ANGLES_DEG = (45.0, 90.0)


def write_field_maps(
    folder: Path,
    entities: dict[str, str],
    kinds: Sequence[str],
    phantom: Phantom,
    protocol: Protocol,
    scene: Scene,
    intended_for: Sequence[str],
) -> None:
    """Write noise-free maps at the acquired matrix, in the scanner's world of the first echo."""
    shape = (protocol.matrix,) * 3
    affine = scene.geometry.affine(shape, (protocol.fov_mm,) * 3)
    in_scanner = apply_affine(affine, np.indices(shape).reshape(3, -1).T)
    in_head = apply_affine(np.linalg.inv(scene.t1w_to_scanner), in_scanner)

    def write(suffix: str, values: np.ndarray, sidecar: dict, flip: int | None = None) -> None:
        named = entities | ({"flip": str(flip)} if flip else {})
        stem = f"{join_entities(named)}_{suffix}"
        image = Volume(values.reshape(shape).astype(np.float32), affine)
        save_volume(folder / f"{stem}.nii.gz", image)
        if sidecar:
            common = {"ResonantNucleus": "23Na", "IntendedFor": list(intended_for)}
            write_json(folder / f"{stem}.json", sidecar | common)

    if {"fieldmap", "TB1DAM"} & set(kinds):
        compartments, grid = phantom.compartments(protocol.fov_mm / protocol.matrix)
        voxels = apply_affine(np.linalg.inv(grid), in_head).T
        magnitude = ndimage.map_coordinates(
            compartments.sum(axis=0), voxels, order=1, mode="grid-constant"
        )
        magnitude *= scene.receive(in_scanner)
    if "fieldmap" in kinds:
        write("fieldmap", scene.off_resonance_hz(in_head), {"Units": "Hz"})
        write("magnitude", magnitude, {})
    if "TB1map" in kinds:
        write("TB1map", 100 * scene.transmit(in_scanner), {"Units": "percent"})
    if "RB1map" in kinds:
        write("RB1map", 100 * scene.receive(in_scanner), {"Units": "percent"})
    if "TB1DAM" in kinds:
        # The double-angle method waits for full recovery, so T1 does not enter.
        for flip, angle_deg in enumerate(DOUBLE_ANGLES_DEG, 1):
            excited = np.abs(np.sin(np.radians(angle_deg) * scene.transmit(in_scanner)))
            write("TB1DAM", magnitude * excited, {"FlipAngle": angle_deg}, flip)
