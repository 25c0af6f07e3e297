"""Finding reference tubes beside the head, and lending their edges to the prior.

Ridges of the image that face open air are the candidates. Each is fitted with a blurred cylinder,
and kept if it has the size of a tube and a wall all around.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from na_pipeline.anatomy.cylinder import Cylinder
from na_pipeline.anatomy.head import find_head
from na_pipeline.anatomy.resampling import (
    average_onto,
    corners,
    rebinned,
    resample,
    transform_points,
)
from na_pipeline.volume import Volume

DIAMETER_MM = (10.0, 40.0)
MIN_LENGTH_MM = 32.0  # longer than an eye
MIN_LENGTH_TO_DIAMETER = 1.4
MIN_SIGNAL = 0.2  # of the head's median
MIN_OPEN = 0.2  # of the directions around the axis; the middle tube of a row has a third
MIN_WALLED = 0.85
MAX_MISFIT = 0.2  # of the tube's signal
LABEL_SPACING_MM = 1.0
_SEARCH_SPACING_MM = 2.5
_RIDGE_SCALES_MM = (4.0, 6.5, 10.0)
_MAX_DEPTH_MM = 30.0  # below the outline of head and tubes together
_MAX_FITS = 40
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)


def find_tubes(image: Volume, head: Volume | None = None) -> Volume:
    """Label the tubes that lie outside the head.

    Parameters
    ----------
    image
        A sodium magnitude image that no anatomy has guided, without a noise floor.
    head
        An anatomical image in the same world, which may or may not show the tubes.

    Returns
    -------
    Volume
        The whole tubes as 1 to n from left to right, and 0 elsewhere, on a 1 mm grid with the
        image's axes that reaches no further than the image.
    """
    tubes = _Search(image, head).run() if np.ptp(image.data) > 0 else []
    if not tubes:
        return Volume(np.zeros(image.data.shape, np.uint8), image.affine)
    return _labels(sorted(tubes, key=lambda tube: tube.centre_mm[0]), image)


def guide_with_tubes(prior: Volume, tubes: Volume) -> np.ndarray:
    """Return the prior with the tubes drawn into it, so that their walls count as edges.

    Parameters
    ----------
    prior
        The anatomical image on the reconstruction grid.
    tubes
        The labels of ``find_tubes``.
    """
    guide = prior.data.astype(np.float32)
    # The prior is scaled by its 99.9th percentile, so nothing may cross that.
    top = np.percentile(np.abs(guide), 99.9, method="lower")
    free = np.abs(guide) < top
    for label, box in enumerate(ndimage.find_objects(tubes.data), 1):
        if box is not None:
            whole = Volume(tubes.data == label, tubes.affine)
            share = average_onto(whole, guide.shape, prior.affine) * free
            # Neighbours differ, so that tubes that touch keep an edge between them.
            guide += share * (top * (0.9 - 0.6 * (0.618 * label % 1)) - guide)
    return guide


class _Search:
    """The image, less the tubes that have been found in it so far."""

    def __init__(self, image: Volume, head: Volume | None) -> None:
        self.rest = rebinned(image, max(_SEARCH_SPACING_MM, image.spacing_mm.min()))
        self.head = head
        shape, affine = self.rest.data.shape, self.rest.affine
        self.points = transform_points(affine, np.moveaxis(np.indices(shape), 0, -1))
        body = resample(find_head(self.rest).mask, shape, affine) > 0.5
        smooth = self._smooth(3.0)
        # CR is a magnitude, whose noise has a mean; the tubes stand on top of it.
        self.floor = float(np.percentile(smooth, 20))
        self.rest.data[...] -= self.floor
        self.tissue = float(np.median(smooth[body])) - self.floor
        depth = ndimage.distance_transform_edt(np.pad(body, 1), self.rest.spacing_mm)
        self.shallow = depth[1:-1, 1:-1, 1:-1] < _MAX_DEPTH_MM

    def run(self) -> list[Cylinder]:
        tubes: list[Cylinder] = []
        fits = 0
        # A dim tube may show only once its bright neighbour has been taken away.
        for _ in range(3):
            tried, known = list(tubes), len(tubes)
            for start in self._candidates():
                if fits >= _MAX_FITS or any(t.depth_mm(start.centre_mm) > -2 for t in tried):
                    continue
                tube, misfit = self._fit(self._fit(start)[0])
                fits += 1
                apart = all(other.depth_mm(tube.centre_mm) < 0 for other in tubes)
                if apart and misfit < MAX_MISFIT and self._is_tube(tube):
                    tubes.append(tube)
                    self._add(tube, -1)
                tried.append(tube)
            if len(tubes) == known:
                break
            for number, tube in enumerate(tubes):
                self._add(tube, 1)
                tubes[number] = self._fit(tube)[0]
                self._add(tubes[number], -1)
        return tubes

    def _add(self, tube: Cylinder, sign: int) -> None:
        near = tube.depth_mm(self.points) > -4 * tube.blur_mm
        self.rest.data[near] += sign * tube.image(self.points[near])

    def _smooth(self, width_mm: float) -> np.ndarray:
        return ndimage.gaussian_filter(self.rest.data, width_mm / self.rest.spacing_mm)

    def _candidates(self) -> Iterator[Cylinder]:
        """Yield a first guess for each ridge that faces open air, the strongest first."""
        spacing, seen = self.rest.spacing_mm, Volume(self._smooth(2.0), self.rest.affine)
        where = self.shallow & (seen.data > 0.7 * MIN_SIGNAL * self.tissue)
        ridges = []
        for scale in _RIDGE_SCALES_MM:
            slopes = np.gradient(self._smooth(scale), *spacing)
            hessian = np.array([[g[where] for g in np.gradient(s, *spacing)] for s in slopes]).T
            bends = np.linalg.eigvalsh(hessian * scale**2)
            strength = np.zeros(where.shape)
            strength[where] = -bends[:, 1] - 0.5 * np.abs(bends[:, 2])
            peaks = (strength == ndimage.maximum_filter(strength, 3)) & (
                strength > 0.08 * seen.data
            )
            axes = np.linalg.eigh(hessian[peaks[where]])[1][..., 2]
            axes = axes @ (self.rest.affine[:3, :3] / spacing).T
            peaks &= where
            rows = strength[peaks], seen.data[peaks], self.points[peaks], axes
            ridges += [(*row, scale) for row in zip(*rows, strict=True)]
        for _, signal, centre, axis, scale in sorted(ridges, key=lambda ridge: -ridge[0]):
            guess = Cylinder(centre, axis / np.linalg.norm(axis), 1.4 * scale, (-5, 5), signal)
            radii = np.arange(0, 70, 2.0)
            rays = _rays(seen, guess, radii).mean(axis=0)
            # Where each ray has left the object, and whether it meets anything afterwards.
            fallen = np.maximum.accumulate(rays < signal / 2, axis=1)
            walls = np.minimum((~fallen).sum(axis=1) * 2.0 - 1, 60)
            beyond = np.where(radii > walls[:, None] + 6, rays, 0).max(axis=1)
            free = (walls < DIAMETER_MM[1] * 0.6) & (beyond < self._air(signal))
            if free.mean() >= MIN_OPEN:
                steps = np.arange(0, 200, 2.0)
                lines = (_sample(seen, centre + np.outer(s * steps, guess.axis)) for s in (-1, 1))
                back, ahead = (max(steps[np.argmax(line < signal / 2)], 6) for line in lines)
                radius = float(np.median(walls[free]))
                yield Cylinder(centre, guess.axis, radius, (-min(back, 40), min(ahead, 40)), signal)

    def _air(self, signal: float) -> float:
        """Return the level under which the surroundings of an object count as empty."""
        return max(min(0.3 * self.tissue, 0.4 * signal), 0.1 * signal)

    def _fit(self, tube: Cylinder) -> tuple[Cylinder, float]:
        """Return the fitted tube and its relative misfit. It grows until both ends are in view."""
        for _ in range(6):
            depth = tube.depth_mm(self.points)
            near = depth > -7
            along = (self.points[near] - tube.centre_mm) @ tube.axis
            points, values = self.points[near], self.rest.data[near]
            if len(values) < 50:
                return tube, np.inf
            before, tube = tube, tube.fitted(points, values)
            if np.ptp(tube.ends_mm) < np.ptp(before.ends_mm) + 4 or np.ptp(along) < np.ptp(
                before.ends_mm
            ):
                break
        inside = tube.depth_mm(points) > 0
        if not inside.any():
            return tube, np.inf
        errors = (tube.image(points) - values)[inside]
        return tube, float(np.sqrt(np.mean(errors**2)) / tube.signal)

    def _is_tube(self, tube: Cylinder) -> bool:
        diameter, inside = 2 * tube.radius_mm, self.points[tube.depth_mm(self.points) > 0]
        length = np.ptp(inside @ tube.axis)
        if not (
            DIAMETER_MM[0] <= diameter <= DIAMETER_MM[1]
            and length >= max(MIN_LENGTH_MM, MIN_LENGTH_TO_DIAMETER * diameter)
            and tube.signal >= MIN_SIGNAL * self.tissue
        ):
            return False
        outside = tube.radius_mm + np.arange(2 * tube.blur_mm, 50, 2.0)
        beyond = np.median(_rays(self.rest, tube, outside), axis=0).max(axis=1)
        if (beyond < self._air(tube.signal)).mean() < MIN_OPEN:
            return False
        if self.head is not None:
            # The anatomical image is sharp: it shows where a nose or an ear is joined to the head.
            level = 0.15 * np.percentile(self.head.data[::2, ::2, ::2], 99)
            if np.median(_sample(self.head, inside)) > level:
                return _walled(self.head, tube, 0.5 * np.median(_sample(self.head, inside)))
        return _walled(self.rest, tube, 0.7 * tube.signal)


def _walled(image: Volume, tube: Cylinder, level: float) -> bool:
    """Tell whether the image falls below a level at the tube's wall in nearly all directions."""
    lowest = _rays(image, tube, tube.radius_mm + np.arange(-1.0, 5)).min(axis=2)
    return bool((np.percentile(lowest, 35, axis=0) < level).mean() >= MIN_WALLED)


def _rays(image: Volume, tube: Cylinder, radii_mm: np.ndarray) -> np.ndarray:
    """Sample an image around a tube's axis; the result is (along, angles, radii)."""
    start, stop = tube.ends_mm
    axis = tube.centre_mm + np.outer(start + (stop - start) * np.linspace(0.15, 0.85, 7), tube.axis)
    ways = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) @ tube.across
    return _sample(image, axis[:, None, None] + ways[:, None] * radii_mm[:, None])


def _sample(image: Volume, points: np.ndarray) -> np.ndarray:
    voxels = transform_points(np.linalg.inv(image.affine), points)
    return ndimage.map_coordinates(image.data, np.moveaxis(voxels, -1, 0), np.float32, order=1)


def _labels(tubes: list[Cylinder], image: Volume) -> Volume:
    """Draw the tubes on a fine grid over the image's field of view."""
    step = LABEL_SPACING_MM / image.spacing_mm
    shape = np.floor(image.data.shape / step).astype(int)
    to_image = np.diag([*step, 1.0])
    to_image[:3, 3] = corners(image.data.shape)[0] + step / 2
    affine, labels = image.affine @ to_image, np.zeros(shape, np.uint8)
    for label, tube in enumerate(tubes, 1):
        ends = tube.centre_mm + np.outer(tube.ends_mm, tube.axis)
        ends, margin = transform_points(np.linalg.inv(affine), ends), tube.radius_mm + 2
        low = np.clip(ends.min(axis=0) - margin / LABEL_SPACING_MM, 0, shape).astype(int)
        high = np.clip(ends.max(axis=0) + margin / LABEL_SPACING_MM, 0, shape).astype(int)
        box = tuple(map(slice, low, high))
        points = transform_points(affine, np.moveaxis(np.mgrid[box], 0, -1))
        labels[box][tube.depth_mm(points) > 0] = label
    return Volume(labels, affine)
