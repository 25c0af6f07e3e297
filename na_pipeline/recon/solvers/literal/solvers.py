"""Algorithm 1: independent reconstructions, then rounds of image and ratio updates."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from na_pipeline.errors import NaPipelineError
from na_pipeline.progress import Progress, Status
from na_pipeline.recon.operators.backend import choose_backend
from na_pipeline.recon.operators.decay import KnownDecay
from na_pipeline.recon.problem import Problem, Samples
from na_pipeline.recon.solvers.literal.duration import warn_if_slow
from na_pipeline.recon.solvers.literal.model import BinnedModel, ProjectedGradient, mixture
from na_pipeline.recon.solvers.literal.updates import ImagePenalty, ImageUpdate, RatioUpdate
from na_pipeline.recon.solvers.primal_dual import Solution
from na_pipeline.recon.weights import anchor_weight
from na_pipeline.settings import ReconSettings

PAPER_ITERATIONS = 2000
ROUND = 100


def iterations(settings: ReconSettings) -> int:
    """Return the updates of a solve: the paper's, unless ``max_iterations`` was changed."""
    changed = settings.max_iterations != ReconSettings().max_iterations
    return settings.max_iterations if changed else PAPER_ITERATIONS


class Reference:
    """The solves of one problem. Arguments and results are host arrays."""

    def __init__(self, problem: Problem, settings: ReconSettings, progress: Progress) -> None:
        backend = choose_backend(settings)
        self._xp, self._to_host = backend.xp, backend.to_host
        self._problem, self._settings, self._progress = problem, settings, progress
        self._count = iterations(settings)

    def conventional(self, echo: int) -> Solution:
        """Return CR of one echo."""
        slope = ProjectedGradient(self._xp, None)
        penalty = ImagePenalty(slope, float(self._settings.beta_cr), quadratic=True)
        return self._independent("CR", echo, penalty, np.zeros(self._problem.shape))

    def guided(self, echo: int, start: np.ndarray, xi: np.ndarray, beta: float) -> Solution:
        """Return AGR of one echo."""
        return self._independent("AGR", echo, self._dtv(xi, beta), start)

    def joint(self, start: np.ndarray, ratio: np.ndarray, xi: np.ndarray, beta: float) -> Solution:
        """Return AGRdm, which starts from and is anchored to the first echo's AGR."""
        pull = anchor_weight(self._settings, beta, start)
        warn_if_slow(self._xp, self._problem, self._settings, "AGRdm", self._count)
        model, penalty = self._model(self._problem.echoes, True), self._dtv(xi, beta, pull)
        u, beta_r = ImageUpdate(model, penalty, start), float(self._settings.beta_r)
        r = RatioUpdate(model, penalty.slope, beta_r, ratio, float(self._problem.spacing_ms))

        def alternate() -> Iterator[float]:
            for done in range(0, self._count, ROUND):
                count, fixed = min(ROUND, self._count - done), r.penalty()
                yield from (cost + fixed for cost in u.run(r.decay, count))
                fixed = u.penalty()
                yield from (cost + fixed for cost in r.run(u.image, count))

        return self._follow("AGRdm", alternate(), u, lambda: self._to_host(r.ratio), per_update=2)

    def known_decay(
        self, start: np.ndarray, decay: KnownDecay, xi: np.ndarray, beta: float
    ) -> Solution:
        """Return the image of all echoes under a given decay, without off-resonance."""
        warn_if_slow(self._xp, self._problem, self._settings, "AGRdm", self._count // 2)
        model = BinnedModel(self._xp, self._problem.echoes, None, decays=True)
        u = ImageUpdate(model, self._dtv(xi, beta), start)
        return self._follow("AGRdm, known decay", u.run(mixture(self._xp, decay), self._count), u)

    def _independent(
        self, method: str, echo: int, penalty: ImagePenalty, start: np.ndarray
    ) -> Solution:
        if echo == 0:
            warn_if_slow(self._xp, self._problem, self._settings, method, self._count)
        u = ImageUpdate(self._model([self._problem.echoes[echo]], False), penalty, start)
        return self._follow(f"{method}, echo {echo + 1}", u.run(None, self._count), u)

    def _model(self, echoes: Sequence[Samples], decays: bool) -> BinnedModel:
        return BinnedModel(self._xp, echoes, self._problem.off_resonance_hz, decays)

    def _dtv(self, xi: np.ndarray, beta: float, pull: float = 0.0) -> ImagePenalty:
        return ImagePenalty(ProjectedGradient(self._xp, xi), float(beta), pull=float(pull))

    def _follow(
        self,
        task: str,
        steps: Iterable[float],
        u: ImageUpdate,
        ratio: Callable[[], np.ndarray | None] = lambda: None,
        per_update: int = 1,
    ) -> Solution:
        """Run every step. The solve has converged if its last round left the image nearly alone."""
        limit, costs = per_update * self._count, []
        earlier = u.image.copy()
        for number, cost in enumerate(steps, 1):
            if not np.isfinite(cost):
                raise NaPipelineError(
                    "The reference solver diverged. Check the trajectory, its units and the echo "
                    "times."
                )
            costs.append(cost)
            self._progress(Status(task, number, limit, cost, number == limit))
            if number == limit - per_update * ROUND:
                earlier = u.image.copy()
        image = self._to_host(u.image)
        change = np.linalg.norm(image - self._to_host(earlier)) / np.linalg.norm(image)
        return Solution(image, ratio(), tuple(costs), bool(change < self._settings.tolerance))
