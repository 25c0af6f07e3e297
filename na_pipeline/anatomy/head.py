"""Where the head is in an image of any contrast."""

from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from na_pipeline.anatomy.resampling import rebinned
from na_pipeline.anatomy.t1w import largest_part
from na_pipeline.volume import Volume

_SPACING_MM = 4.0
_UP = np.array([0.0, 0.0, 1.0])
_CENTRE_HEIGHT_MM = 130.0
_CRANIUM_HEIGHT_MM = 165.0


class Head:
    """A head's mask. Heights count down from the crown, so a long neck changes nothing."""

    def __init__(self, mask: Volume) -> None:
        self.mask = mask

    @cached_property
    def _points(self) -> np.ndarray:
        return apply_affine(self.mask.affine, np.argwhere(self.mask.data))

    def _within(self, height_mm: float, up: np.ndarray) -> np.ndarray:
        heights = self._points @ up
        return heights >= heights.max() - height_mm

    def centre(self, up: np.ndarray = _UP) -> np.ndarray:
        """Return the centre of the upper head, if its crown points along ``up``."""
        return self._points[self._within(_CENTRE_HEIGHT_MM, up)].mean(axis=0)

    def cranium(self, margin_mm: float = 0.0) -> Volume:
        """Return the mask without jaw and neck, which move against the brain between scans.

        A positive margin adds air around it; a negative one peels it.
        """
        mask = self.mask.data.copy()
        mask[self.mask.data] = self._within(_CRANIUM_HEIGHT_MM, _UP)
        spacing = self.mask.spacing_mm
        if margin_mm > 0:
            mask = ndimage.distance_transform_edt(~mask, spacing) <= margin_mm
        elif margin_mm < 0:
            depth = ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[1:-1, 1:-1, 1:-1]
            mask = depth > -margin_mm
        return Volume(mask, self.mask.affine)


def find_head(image: Volume) -> Head:
    """Outline the largest bright object in an image. The outline is never empty."""
    small = rebinned(image, _SPACING_MM)
    air, bright = np.percentile(small.data, (10, 99))
    # Low enough for the dim side of a strong bias field, and for the scalp in a sodium image.
    mask = np.pad(small.data >= air + 0.12 * (bright - air), 3)
    mask = ndimage.binary_fill_holes(ndimage.binary_closing(mask, iterations=3))[3:-3, 3:-3, 3:-3]
    return Head(Volume(largest_part(mask), small.affine))
