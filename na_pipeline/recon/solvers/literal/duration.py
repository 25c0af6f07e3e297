"""How long the reference solver will take, from a few timed transforms."""

import logging
import time
from dataclasses import replace
from typing import Any

from na_pipeline.recon.problem import Problem, Samples
from na_pipeline.recon.solvers.literal.model import BinnedModel, time_bins
from na_pipeline.settings import METHODS, ReconSettings

WORTH_A_WARNING_S = 3600.0
TIMED_SAMPLES = 50_000
_log = logging.getLogger(__name__)


def warn_if_slow(
    xp: Any, problem: Problem, settings: ReconSettings, method: str, iterations: int
) -> None:
    """Log the expected time of ``method`` and of those that follow it, if that is long."""
    each = iteration_seconds(xp, problem)
    last = max(METHODS.index(name) for name in (method, *settings.methods))
    methods = [name for name in METHODS[METHODS.index(method) : last + 1] if name in each]
    seconds = iterations * sum(each[name] for name in methods)
    if seconds > WORTH_A_WARNING_S:
        hours = seconds / 3600
        _log.warning(
            "The reference solver will need about %s for %s. --solver fast minimises the same "
            "cost function in minutes.",
            f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:.0f} days",
            ", ".join(methods),
        )


def iteration_seconds(xp: Any, problem: Problem) -> dict[str, float]:
    """Return the time of an iteration on all echoes, for each method that the scan allows."""
    first = problem.echoes[0]
    nodes = min(max(TIMED_SAMPLES // len(first.weights), 2), len(first.times_ms))
    _pair_seconds(xp, first, 1)  # compiles SigPy's kernels
    least, more = _pair_seconds(xp, first, 1), _pair_seconds(xp, first, nodes)
    per_node = max(more - least, 0) / max(nodes - 1, 1)
    per_bin, per_sample = max(least - per_node, 0), per_node / len(first.weights)
    gridding = per_sample * sum(echo.weights.size for echo in problem.echoes)
    binned = gridding + per_bin * sum(len(time_bins(echo.times_ms)) for echo in problem.echoes)
    whole = gridding + per_bin * len(problem.echoes) if problem.off_resonance_hz is None else binned
    # AGRdm updates the image and the ratio in turn.
    return {"CR": whole, "AGR": whole} | ({"AGRdm": 2 * binned} if len(problem.echoes) > 1 else {})


def _pair_seconds(xp: Any, echo: Samples, nodes: int) -> float:
    start = replace(
        echo,
        data=echo.data[..., :nodes],
        trajectory=echo.trajectory[:, :nodes],
        weights=echo.weights[:, :nodes],
    )
    model = BinnedModel(xp, [start], None, decays=False)
    began = time.perf_counter()
    float(abs(model.forward(model.adjoint(model.data))).sum())  # a GPU finishes only when asked
    return time.perf_counter() - began
