"""Faults of the scanner's timing: spoiled first samples and gradient delays, stated or found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from na_pipeline.acquisition import Acquisition, Echo
from na_pipeline.findings import Finding
from na_pipeline.recon.operators.backend import Backend
from na_pipeline.recon.preprocess.delays import delayed, estimate_delays
from na_pipeline.recon.preprocess.first_samples import count_spoiled

# In cycles/FOV. Samples that begin further out leave the level of the whole image open.
WIDEST_GAP = 0.8


@dataclass(frozen=True, eq=False)
class Timing:
    """The echoes on the trajectory that was played, and how many first samples to leave out."""

    echoes: list[Echo]
    spoiled: int
    details: dict[str, Any]
    warnings: list[Finding]


def correct_timing(acquisition: Acquisition, backend: Backend) -> Timing:
    """Take what the acquisition states, and estimate the rest from its data."""
    echoes, warnings = acquisition.echoes, []
    spoiled, delays_us = acquisition.spoiled_samples, acquisition.gradient_delays_us
    if spoiled is None:
        spoiled = max(count_spoiled(echo) for echo in echoes)
    details: dict[str, Any] = {"SpoiledSamples": spoiled}
    if spoiled and not echoes[0].is_inward:
        gap = np.median(np.linalg.norm(echoes[0].trajectory[:, spoiled], axis=-1))
        if gap > WIDEST_GAP:
            warnings.append(Finding("centre-missing", count=spoiled, gap=gap))

    if delays_us is None and (found := estimate_delays(echoes, spoiled, backend)):
        delays_us = tuple(found.us.tolist())
        details["GradientDelayErrorUs"] = round(float(found.error_us.max()), 1)
        if any(delays_us):
            warnings.append(Finding("gradients-delayed", delays_us=found.us))
    if delays_us is None:
        return Timing(list(echoes), spoiled, details, warnings)
    details["GradientDelaysUs"] = [round(us, 1) + 0.0 for us in delays_us]
    return Timing(delayed(echoes, delays_us), spoiled, details, warnings)
