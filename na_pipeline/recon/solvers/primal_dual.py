"""The fast solver of AGR and AGRdm: preconditioned PDHG, nonlinear in the decay ratio.

Each iteration costs one forward and one adjoint, which serve the image and the ratio alike.
The extrapolation is done on the residual, so the cost is known exactly at every iterate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from na_pipeline.errors import NaPipelineError
from na_pipeline.recon.operators.density import inner
from na_pipeline.recon.operators.encoding import Encoding
from na_pipeline.recon.solvers.steps import DualStep, image_steps, ratio_steps, voxel_jacobians
from na_pipeline.recon.weights import anchor_weight, object_voxels, typical_value
from na_pipeline.settings import ReconSettings

WINDOW = 10
CLASSES = 6
BLOW_UP = 3.0  # times the first costs
MAX_RESTARTS = 4
# A rough dTV prox is enough until the means are within this many tolerances of settling.
POLISH_DRIFT = 5
POLISH_SWEEPS = 20
COST_SHARE = 1 / 3  # of the tolerance
WATCHED_VOXELS = 100_000


@dataclass(frozen=True, eq=False)
class Solution:
    """Host arrays, and the cost at each iteration."""

    image: np.ndarray
    ratio: np.ndarray | None
    costs: tuple[float, ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class DecayModel:
    """What the joint solve needs besides: r's start, its time unit, and the field's range."""

    ratio: np.ndarray
    spacing_ms: float
    hertz: np.ndarray


class TissueMeans:
    """The stopping rule. Users take regional means, and those settle later than the cost does.

    Voxels of the object are sorted into classes twice, by the prior and by the starting image.
    The solve has settled when no class's mean left a narrow range over the last iterations.
    """

    def __init__(self, start: np.ndarray, prior: np.ndarray) -> None:
        size, inside = np.abs(start).ravel(), object_voxels(start)
        self.voxels = inside[:: -(-len(inside) // WATCHED_VOXELS)]
        shares = np.r_[np.arange(1, CLASSES) / CLASSES, 0.97]
        guides = size[self.voxels], prior.ravel()[self.voxels]
        self._classes = [np.searchsorted(np.quantile(guide, shares), guide) for guide in guides]
        self._history: list[np.ndarray] = []

    def drift(self, iteration: int, values: np.ndarray) -> float:
        """Add an iterate at ``voxels``; return the largest relative range over the window."""
        del self._history[iteration - 1 :]
        self._history.append(
            np.concatenate([np.bincount(c, np.abs(values)) for c in self._classes])
        )
        if len(self._history) <= WINDOW:
            return np.inf
        recent = np.array(self._history[-WINDOW - 1 :])
        return float((np.ptp(recent, axis=0) / np.maximum(recent[-1], 1e-30)).max())


def solve_guided(
    encoding: Encoding,
    start: np.ndarray,
    prior: np.ndarray,
    xi: np.ndarray,
    beta: float,
    settings: ReconSettings,
    report: Callable[[int, float, bool], None],
    decay: DecayModel | None = None,
) -> Solution:
    """Minimise the paper's equation 10, or without ``decay`` its equation 1 with dTV."""
    backend, xp = encoding.backend, encoding.backend.xp
    watch, typical = TissueMeans(start, prior), typical_value(start)
    watched, guide = xp.asarray(watch.voxels), xp.asarray(xi)
    by_image = image_steps(beta, typical, None if decay is None else max(start.shape))
    jacobians = np.ones((1, len(encoding.echoes), 1))
    if decay is not None:
        longest = max(echo.times_ms[-1] for echo in encoding.echoes) / decay.spacing_ms
        by_ratio = ratio_steps(by_image.tau, typical, longest)
        jacobians = voxel_jacobians(encoding, decay.spacing_ms, by_ratio, decay.hertz)
    anchor = xp.ascontiguousarray(xp.asarray(start, np.complex64))
    pull = 0.0 if decay is None else anchor_weight(settings, beta, start)
    dual_step = DualStep(encoding, by_image.tau, jacobians)
    data = encoding.arrange([echo.data for echo in encoding.echoes])

    def iterates() -> Iterator[tuple[Any, Any, float]]:
        image, ratio = anchor.copy(), None
        tv = backend.directional_tv(guide, beta, anchor, pull)
        if decay is not None:
            ratio = xp.array(decay.ratio, np.float32, order="C")
            smoothness = backend.guided_smoothness(guide, settings.beta_r)
        residual = previous = encoding.forward(image, ratio) - data
        dual = xp.zeros_like(data)
        while True:
            dual = dual_step(dual, 2 * residual - previous)
            gradients = encoding.gradients(dual, image, ratio)
            cost, sweeps = 0.0, POLISH_SWEEPS if polishing_since else by_image.sweeps
            if ratio is not None:
                stiffer = replace(by_ratio, stiffness=by_ratio.stiffness * caution)
                cost += smoothness.step(ratio, gradients[1], image, stiffer)
            shorter = replace(by_image, tau=by_image.tau / caution, sweeps=sweeps)
            cost += tv.step(image, gradients[0], shorter)
            previous, residual = residual, encoding.forward(image, ratio) - data
            yield image, ratio, cost + inner(residual, residual, xp) / 2

    # What shortens is the primal step. A shorter dual one would let the cost swing more slowly,
    # which looks like a further rise.
    caution = 1.0
    for _ in range(MAX_RESTARTS):
        costs: list[float] = []
        calm_since = polishing_since = 0
        for image, ratio, cost in iterates():
            costs.append(cost)
            if not cost <= BLOW_UP * max(costs[:3]):
                break
            if _rising(costs[calm_since:]):
                caution *= 1.5
                calm_since = len(costs)
            drift = watch.drift(len(costs), backend.to_host(image.reshape(-1)[watched]))
            if not polishing_since and drift < POLISH_DRIFT * (settings.tolerance or 1e-3):
                polishing_since = len(costs)
            polished = polishing_since and len(costs) >= polishing_since + WINDOW
            # Only without the anchor does a sinking cost mean that u and r still trade contrast.
            level = _level(costs, settings.tolerance, may_sink=decay is None or pull > 0)
            settled = bool(polished and level and drift < settings.tolerance)
            done = settled or len(costs) == settings.max_iterations
            report(len(costs), cost, done)
            if done:
                final = None if ratio is None else backend.to_host(ratio)
                return Solution(backend.to_host(image), final, tuple(costs), settled)
        caution *= 2.5
    raise NaPipelineError(
        "The reconstruction diverged even with short steps. Check the trajectory, its units and "
        "the echo times."
    )


def _level(costs: list[float], tolerance: float, *, may_sink: bool) -> bool:
    """Whether the cost is near its best, as a swing can leave the means alone."""
    recent = costs[-WINDOW - 1 :]
    resting = may_sink or max(recent) < (1 + COST_SHARE * tolerance) * min(recent)
    return resting and costs[-1] < (1 + tolerance) * min(costs)


def _rising(costs: list[float]) -> bool:
    """Whether the cost grows from one window to the next, as it does if steps are too long."""
    if len(costs) < WINDOW:
        return False
    early, late = np.mean(costs[-WINDOW : -WINDOW // 2]), np.mean(costs[-WINDOW // 2 :])
    return bool(late > 1.002 * early and costs[-1] >= max(costs[-WINDOW:]))
