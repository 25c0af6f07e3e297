"""The voxels behind a report's interactive viewer, which ``templates/viewer.js`` draws.

The viewer is a plain canvas, because reports are often opened on remote desktops without WebGL.
"""

import base64
import gzip
from collections.abc import Mapping
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from na_pipeline.report.mosaic import Scale
from na_pipeline.volume import Volume

MAX_BYTES = 6_000_000
_LEVELS = 1000  # at least, up to the top of the colour scale
_MARGIN = 3  # voxels around the head


def pack(
    sodium: Volume,
    scale: Scale,
    head: np.ndarray,
    *,
    t1w: np.ndarray | None = None,
    labels: np.ndarray | None = None,
    names: Mapping[int, str],
) -> dict[str, Any]:
    """Return the box around the head as JSON, with the array axes turned toward RAS.

    Nothing is interpolated, so the viewer shows the values of the file's own voxels. If they
    would exceed `MAX_BYTES`, only every second or third along each axis is kept.

    Parameters
    ----------
    sodium, scale
        The map, and its colours.
    head
        The voxels that must be in the box.
    t1w, labels
        On the same grid: grey values from 0 to 1, and label numbers.
    names
        The name of each label.
    """
    step = 10.0 ** np.floor(np.log10(scale.high / _LEVELS))
    counts = np.clip(np.rint(np.nan_to_num(sodium.data) / step), -(2**15), 2**15 - 1)
    layers = {"sodium": (counts + 2**15).astype(np.uint16)}
    if t1w is not None:
        layers["t1w"] = np.rint(255 * np.clip(np.nan_to_num(t1w), 0, 1)).astype(np.uint8)
    if labels is not None:
        layers["labels"] = labels.astype(np.uint16)
    sides = ndimage.find_objects((head | ~head.any()).view(np.uint8))[0]
    stride = 1
    while True:
        box = tuple(slice(max(s.start - _MARGIN, 0), s.stop + _MARGIN, stride) for s in sides)
        images = {
            name: nib.as_closest_canonical(nib.Nifti1Image(data, sodium.affine).slicer[box])
            for name, data in layers.items()
        }
        packed = {name: _encode(np.asarray(image.dataobj)) for name, image in images.items()}
        if sum(map(len, packed.values())) <= MAX_BYTES:
            break
        stride += 1
    return {
        "layers": packed,
        "shape": images["sodium"].shape,
        "affine": images["sodium"].affine[:3].round(4).tolist(),
        "step": float(step),
        "top": scale.high,
        "colours": scale.paint(np.linspace(scale.low, scale.high, 256)).tolist(),
        "names": {str(label): name for label, name in names.items()},
    }


def _encode(data: np.ndarray) -> str:
    """All low bytes, then any high bytes, as that compresses best; the first axis runs fastest."""
    values = data.ravel(order="F")
    planes = [(values >> 8 * byte).astype(np.uint8).tobytes() for byte in range(data.itemsize)]
    return base64.b64encode(gzip.compress(b"".join(planes), 4, mtime=0)).decode()
