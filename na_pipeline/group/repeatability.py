"""How well a participant's repeated scans agree: from run to run, and from session to session."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from na_pipeline.group.design import Design, means_by
from na_pipeline.group.sample import Region


@dataclass(frozen=True, eq=False)
class Repeatability:
    """A one-way analysis of variance of the participants who have repeats.

    Attributes
    ----------
    repeats
        ``runs`` or ``sessions``.
    icc, icc_low, icc_high
        ICC(1,1) of Shrout and Fleiss, and the ends of its 95% confidence interval.
    """

    region: Region
    repeats: str
    n: int
    n_scans: int
    mean: float
    within_sd: float
    icc: float
    icc_low: float
    icc_high: float

    @property
    def cov_percent(self) -> float:
        """The standard deviation within participants, in percent of the mean."""
        return 100 * self.within_sd / self.mean if self.mean > 0 else np.nan


def repeatability(design: Design, regions: Sequence[Region]) -> list[Repeatability]:
    """Return the repeatability of each region that has repeats. The design needs no terms."""
    found = []
    for region in regions:
        known = np.flatnonzero(np.isfinite(region.values))
        for kind, rows in _repeats(design.people[known], design.visits[known]):
            chosen = known[rows]
            found.append(_analyse(region, kind, region.values[chosen], design.people[chosen]))
    return sorted(found, key=lambda row: row.repeats)


def _repeats(people: np.ndarray, visits: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the runs of each person's first session that has several, then each session's first."""
    rerun = np.flatnonzero(np.bincount(visits)[visits] > 1)
    if rerun.size:
        earliest = rerun[np.unique(people[rerun], return_index=True)[1]]
        yield "runs", np.flatnonzero(np.isin(visits, visits[earliest]))
    firsts = np.unique(visits, return_index=True)[1]
    if (returned := np.bincount(people[firsts])[people[firsts]] > 1).any():
        yield "sessions", firsts[returned]


def _analyse(region: Region, kind: str, values: np.ndarray, people: np.ndarray) -> Repeatability:
    _, person, counts = np.unique(people, return_inverse=True, return_counts=True)
    means, n_scans, n = means_by(person, values), len(values), len(counts)
    within = ((values - means[person]) ** 2).sum() / (n_scans - n)
    icc = np.full(3, np.nan)
    if n > 1 and np.ptp(values) > 0:
        between = (counts * (means - values.mean()) ** 2).sum() / (n - 1)
        typical_count = (n_scans - (counts**2).sum() / n_scans) / (n - 1)
        betweens = between / np.append(1, stats.f.ppf([0.975, 0.025], n - 1, n_scans - n))
        icc = (betweens - within) / (betweens + (typical_count - 1) * within)
    return Repeatability(region, kind, n, n_scans, values.mean(), within**0.5, *icc)
