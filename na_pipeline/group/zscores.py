"""How far each scan's regional values lie from those of the controls."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from na_pipeline.group.design import Design
from na_pipeline.group.effects import fit_values
from na_pipeline.group.sample import Region


@dataclass(frozen=True, eq=False)
class Norm:
    """What the controls let one expect of a region, and each scan's distance from it.

    Attributes
    ----------
    expected, z
        One for each scan. NaN where it has no value.
    p
        The chance that a further control lies as far out, to either side. It allows for the
        controls being few (Crawford and Garthwaite, Neuropsychology 20:259, 2006).
    sd
        The standard deviation of one control's scan about what is expected of it.
    """

    expected: np.ndarray
    z: np.ndarray
    p: np.ndarray
    sd: float
    n_controls: int


def norm_of(region: Region, design: Design, is_control: np.ndarray) -> Norm | None:
    """Fit a design to the controls and apply it to all. With no terms, that is mean and SD."""
    usable = is_control & np.isfinite(region.values)
    controls = design.take(usable)
    if not (fit := fit_values(controls, region.values[usable])):
        return None
    expected = design.matrix @ fit.coefficients
    distance = region.values - expected
    error = np.sqrt(fit.sd**2 + ((design.matrix @ fit.covariance) * design.matrix).sum(axis=1))
    p = 2 * stats.t.sf(np.abs(distance) / error, controls.n_people - controls.n_between)
    return Norm(expected, distance / fit.sd, p, fit.sd, controls.n_people)
