"""Small files for ``fmap/``."""

import json

import numpy as np

from na_pipeline.bids.fmap_links import MapFile
from na_pipeline.io.images import save_volume
from na_pipeline.volume import Volume

AFFINE = np.array([[-6.0, 0, 0, 90], [0, 6, 0, -100], [0, 0, 8, -90], [0, 0, 0, 1]])
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, n) for n in (32, 36, 24)), indexing="ij")
HEAD = X**2 + Y**2 + Z**2 < 0.8
SODIUM = {"ResonantNucleus": "23Na"}


def write_map(folder, name, data=None, **sidecar):
    """Write ``sub-01_<name>.nii.gz`` and, if there are any keys, its sidecar."""
    path = folder / f"sub-01_{name}.nii.gz"
    data = HEAD * (100 + X) if data is None else data
    save_volume(path, Volume(np.asarray(data, np.float32), AFFINE))
    if sidecar:
        (folder / f"sub-01_{name}.json").write_text(json.dumps(sidecar))
    return MapFile(path, name.rpartition("_")[2], sidecar)
