"""The model's effects in each region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests

from na_pipeline.group.design import Contrast, Design
from na_pipeline.group.mixed import Fit, fit_mixed
from na_pipeline.group.sample import Region

ALPHA = 0.05
_ROUNDING = 1e-6  # tables hold six digits
_MIN_DF = 0.99


@dataclass(frozen=True, eq=False)
class Effect:
    """One contrast in one region, with its 95% confidence interval.

    Attributes
    ----------
    standardised
        The effect in residual standard deviations, and per standard deviation of a number.
    baseline
        The fitted value at the reference levels and the means of the numbers.
    q
        The p-value after Benjamini and Hochberg's correction over its region's family.
    n
        The number of participants.
    """

    region: Region
    contrast: Contrast
    effect: float
    ci_low: float
    ci_high: float
    standardised: float
    baseline: float
    df: float
    p: float
    n: int
    n_scans: int
    q: float = np.nan

    @property
    def significant(self) -> bool:
        """Whether it holds after the correction."""
        return self.q < ALPHA

    @property
    def percent(self) -> np.ndarray:
        """The effect and its interval, in percent of the baseline."""
        scale = 100 / self.baseline if self.baseline > 0 else np.nan
        return scale * np.array([self.effect, self.ci_low, self.ci_high])


def regional_effects(design: Design, regions: Sequence[Region]) -> list[Effect]:
    """Return the effects, contrast by contrast, of the regions whose values can bear the model."""
    found = [effect for region in regions for effect in _effects(design, region)]
    families: dict[tuple[Contrast, str], list[Effect]] = {}
    for effect in sorted(found, key=lambda effect: design.contrasts.index(effect.contrast)):
        families.setdefault((effect.contrast, effect.region.family), []).append(effect)
    effects = []
    for family in families.values():
        qs = multipletests([effect.p for effect in family], method="fdr_bh")[1]
        effects += [replace(effect, q=float(q)) for effect, q in zip(family, qs, strict=True)]
    return effects


def fit_values(design: Design, values: np.ndarray) -> Fit | None:
    """Fit the model, unless the scans are too few or their values have no spread."""
    if design.fault():
        return None
    fit = fit_mixed(values, design.matrix, design.people)
    return fit if fit.sd > _ROUNDING * np.abs(values).max() else None


def _effects(design: Design, region: Region) -> list[Effect]:
    known = np.isfinite(region.values)
    design = design.take(known)
    # Runs of one session are more alike than sessions are, so together they count as one visit.
    design, values = design.averaged(region.values[known], design.visits)
    if not (fit := fit_values(design, values)):
        return []
    margins = stats.t.ppf(1 - ALPHA / 2, fit.df) * fit.errors
    ps = 2 * stats.t.sf(np.abs(fit.coefficients / fit.errors), fit.df)
    return [
        Effect(
            region,
            contrast,
            effect=fit.coefficients[place],
            ci_low=fit.coefficients[place] - margins[place],
            ci_high=fit.coefficients[place] + margins[place],
            standardised=fit.coefficients[place] * contrast.spread / fit.sd,
            baseline=fit.coefficients[0],
            df=fit.df[place],
            p=ps[place],
            n=design.n_people,
            n_scans=int(known.sum()),
        )
        for place, contrast in enumerate(design.contrasts, 1)
        if fit.df[place] >= _MIN_DF
    ]
