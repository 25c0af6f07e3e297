"""Echoes of which the scanner has added up different numbers of averages, without saying so.

The noise power of a sum of n averages grows with n, as its signal does. That of a mean falls with
n, and its signal stays. Fluid, which hardly decays between the echoes, tells which it was.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from na_pipeline.findings import Finding
from na_pipeline.recon.problem import Samples

# Of the brightest voxels of a quick image, which are fluid with some tissue: least, usual, most.
BRIGHTEST_T2STAR_MS = (14.0, 28.0, 200.0)
BRIGHTEST_PERCENT = 0.2


def in_one_scale(
    echoes: Sequence[Samples], images: Sequence[np.ndarray], noise_powers: Sequence[float]
) -> tuple[list[Samples], list[Finding]]:
    """Return the echoes with the factor of a sum in their weights, where decay cannot explain it.

    ``noise_powers`` are relative to the first echo's, and exactly 1 where they give no hint.
    """
    result, findings, first = [echoes[0]], [], np.linalg.norm(images[0], axis=0)
    for echo, image, power in zip(echoes[1:], images[1:], noise_powers[1:], strict=True):
        factor = 1.0
        if power != 1:
            later = np.linalg.norm(image, axis=0)
            bright = first * later >= np.percentile(first * later, 100 - BRIGHTEST_PERCENT)
            ratio = float(np.median(later[bright] / first[bright]))
            elapsed_ms = echo.echo_time_ms - echoes[0].echo_time_ms
            factor, clear = _choose(ratio, power, elapsed_ms)
            if factor != 1 or not clear:
                facts = {"echo_time_ms": echo.echo_time_ms, "power": power, "summed": factor != 1}
                if clear:
                    findings.append(Finding("echo-rescaled", **facts))
                else:
                    findings.append(Finding("echo-scale-unclear", **facts))
        if factor != 1:
            echo = replace(echo, weights=echo.weights * np.float32(factor))
        result.append(echo)
    return result, findings


def _choose(ratio: float, power: float, elapsed_ms: float) -> tuple[float, bool]:
    """Return the likelier factor, 1 or ``power``, and whether it alone gives a credible decay."""
    least, usual, most = -elapsed_ms / np.array(BRIGHTEST_T2STAR_MS)
    factors = np.array([1, power])
    decays = np.log(ratio / factors)
    credible = (least <= decays) & (decays <= most)
    if credible.sum() == 1:
        return float(factors[credible][0]), True
    return float(factors[np.argmin(np.abs(decays - usual))] if credible.any() else 1), False
