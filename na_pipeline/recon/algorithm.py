"""The paper's three reconstructions: CR, AGR and AGRdm."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from na_pipeline.errors import InputError
from na_pipeline.progress import Progress, Status, silent
from na_pipeline.recon.debias import debias
from na_pipeline.recon.operators.backend import choose_backend
from na_pipeline.recon.operators.decay import (
    MIN_RATIO,
    KnownDecay,
    decay_basis,
    known_basis,
    t2star_ms,
)
from na_pipeline.recon.operators.density import inverse_curvature
from na_pipeline.recon.operators.encoding import Encoding
from na_pipeline.recon.operators.priors import edge_directions
from na_pipeline.recon.problem import Problem, Samples
from na_pipeline.recon.results import Reconstruction
from na_pipeline.recon.solvers import quadratic
from na_pipeline.recon.solvers.primal_dual import DecayModel, Solution, solve_guided
from na_pipeline.recon.threads import use_threads
from na_pipeline.recon.weights import automatic_beta
from na_pipeline.settings import SCANNER, ReconSettings

BACKGROUND_LEVEL = 0.05
# AGRdm's cost over the sum of AGR's, which is near 1 or less where the echoes show one object.
MAX_COST_OVER_AGR = 1.5
RESIDUAL_K = 14.0  # cycles/FOV; the penalties act from about here on, and beyond it noise rules
AUTO_SENTENCE = "The weight of dTV was chosen from the measured noise and the sampling of k-space."
NO_NOISE_SENTENCE = "The noise could not be measured, so dTV had the paper's middle weight."
DEBIAS_SENTENCE = (
    "Where the T1w was flat, a damped least-squares fit to the first echo was then added to AGRdm, "
    "to restore contrast that the prior had removed."
)
ANCHOR_SENTENCE = (
    "Unlike the published cost function, that of AGRdm included a weak quadratic pull toward the "
    "AGR image, which keeps fine contrast from passing into the decay map."
)


def conventional(
    problem: Problem,
    settings: ReconSettings,
    *,
    progress: Progress = silent,
    threads: int | None = None,
) -> Reconstruction:
    """Reconstruct each echo with a quadratic gradient penalty and no decay (CR).

    Where the scanner has done that already, its images take CR's place.
    """
    if problem.floorless_images is not None:
        images = problem.floorless_images.astype(np.complex64)
        return Reconstruction(SCANNER, images, (), True, np.zeros(problem.shape, np.float32))

    def solve(encoding: Encoding, number: int) -> Solution:
        if settings.solver == "reference":
            return _reference(problem, settings, progress).conventional(number)
        report = _reporter(progress, f"CR, echo {number + 1}", quadratic.MAX_STEPS)
        data = encoding.arrange([encoding.echoes[0].data])
        image, costs, converged = quadratic.solve_quadratic(
            encoding, data, settings.beta_cr, settings.tolerance / 2, report
        )
        return Solution(encoding.backend.to_host(image), None, tuple(costs), converged)

    with use_threads(threads):
        return _each_echo("CR", problem, settings, solve, {"BetaCr": settings.beta_cr})


def guided(
    problem: Problem,
    cr: Reconstruction,
    prior: np.ndarray,
    settings: ReconSettings,
    *,
    progress: Progress = silent,
    threads: int | None = None,
) -> Reconstruction:
    """Reconstruct each echo with dTV along ``prior``, a T1w on the same grid (AGR)."""
    xi = edge_directions(prior, settings.eta, problem.shape)
    automatic = settings.beta_u == "auto"
    beta = automatic_beta(problem, cr.images[0]) if automatic else float(settings.beta_u)
    details: dict[str, Any] = {"BetaU": beta, "Eta": settings.eta, "Methods": []}
    if automatic:
        details["Methods"].append(AUTO_SENTENCE if problem.noise else NO_NOISE_SENTENCE)

    def solve(encoding: Encoding, number: int) -> Solution:
        if settings.solver == "reference":
            literal = _reference(problem, settings, progress)
            return literal.guided(number, cr.images[number], xi, beta)
        report = _reporter(progress, f"AGR, echo {number + 1}", settings.max_iterations)
        return solve_guided(encoding, cr.images[number], prior, xi, beta, settings, report)

    with use_threads(threads):
        return _each_echo("AGR", problem, settings, solve, details)


def initial_decay_ratio(agr: Reconstruction) -> np.ndarray:
    """Return the second echo over the first, and 1 outside the object."""
    _require_two_echoes(len(agr.images))
    first, second = np.abs(agr.images[:2])
    parts, _ = ndimage.label(first > BACKGROUND_LEVEL * first.max())
    inside = parts == 1 + np.argmax(np.bincount(parts.ravel())[1:])
    ratio = np.divide(second, first, out=np.ones_like(first), where=inside)
    return np.clip(ratio, MIN_RATIO, 1)


def joint(
    problem: Problem,
    agr: Reconstruction,
    ratio: np.ndarray,
    prior: np.ndarray,
    settings: ReconSettings,
    *,
    progress: Progress = silent,
    threads: int | None = None,
) -> Reconstruction:
    """Estimate the image at excitation and its decay from all echoes together (AGRdm)."""
    _require_two_echoes(len(problem.echoes))
    xi = edge_directions(prior, settings.eta, problem.shape)
    beta = _beta_after(agr, settings)
    report = _reporter(progress, "AGRdm", settings.max_iterations)
    with use_threads(threads):
        encoding = _encoding(problem, problem.echoes, settings, problem.spacing_ms)
        field = np.zeros(1) if problem.off_resonance_hz is None else problem.off_resonance_hz
        decay = DecayModel(ratio, problem.spacing_ms, np.linspace(field.min(), field.max(), 9))
        start = agr.images[0]
        if settings.solver == "reference":
            solution = _reference(problem, settings, progress).joint(start, ratio, xi, beta)
        else:
            solution = solve_guided(encoding, start, prior, xi, beta, settings, report, decay)
        assert solution.ratio is not None
        details: dict[str, Any] = {"BetaU": beta, "BetaR": settings.beta_r, "Eta": settings.eta}
        details |= {"Anchor": settings.anchor, "Debias": settings.debias}
        steps = (ANCHOR_SENTENCE, settings.anchor), (DEBIAS_SENTENCE, settings.debias)
        details["Methods"] = [sentence for sentence, used in steps if used]
        result = _collect(
            "AGRdm", [solution], _residual(encoding, solution), encoding, settings, details
        )
        if settings.debias:
            first = _encoding(problem, problem.echoes[:1], settings, problem.spacing_ms)
            found = solution.image, solution.ratio, problem.spacing_ms
            result.images[0] = debias(first, *found, prior, settings.debias)
    t2star = t2star_ms(solution.ratio, problem.spacing_ms)
    return _held_against(agr, replace(result, decay_ratio=solution.ratio, t2star_ms=t2star))


def _held_against(agr: Reconstruction, joint: Reconstruction) -> Reconstruction:
    """Warn if one decaying image explains the echoes far worse than an image for each."""
    excess = joint.costs[0][-1] / sum(costs[-1] for costs in agr.costs)
    disagree = joint.converged and excess > MAX_COST_OVER_AGR
    warning = (
        f"The echoes do not fit one decaying image: AGRdm's cost is {excess:.1f} times AGR's, so "
        "AGRdm, T2* and the calibration are doubtful. Check that the echoes are of one session, "
        "with the same gain and head position, and that their echo times are right."
    )
    details = {"CostOverAgr": round(float(excess), 2), "EchoesDisagree": bool(disagree)}
    warnings = joint.warnings + ((warning,) if disagree else ())
    return replace(joint, details=joint.details | details, warnings=warnings)


def known_decay(
    problem: Problem,
    agr: Reconstruction,
    prior: np.ndarray,
    decay: KnownDecay,
    settings: ReconSettings,
    *,
    progress: Progress = silent,
    threads: int | None = None,
) -> Reconstruction:
    """Reconstruct as AGRdm does, but with a given decay and no off-resonance, for simulations."""
    xi = edge_directions(prior, settings.eta, problem.shape)
    beta = _beta_after(agr, settings)
    report = _reporter(progress, "AGRdm, known decay", settings.max_iterations)
    with use_threads(threads):
        basis = known_basis([echo.times_ms for echo in problem.echoes], decay)
        encoding = Encoding(problem.echoes, basis, choose_backend(settings))
        start = agr.images[0]
        if settings.solver == "reference":
            solution = _reference(problem, settings, progress).known_decay(start, decay, xi, beta)
        else:
            solution = solve_guided(encoding, start, prior, xi, beta, settings, report)
        details = {"BetaU": beta, "Eta": settings.eta}
        return _collect(
            "AGRdm", [solution], _residual(encoding, solution), encoding, settings, details
        )


def _reference(problem: Problem, settings: ReconSettings, progress: Progress) -> Any:
    from na_pipeline.recon.solvers.literal.solvers import Reference

    return Reference(problem, settings, progress)


def _beta_after(agr: Reconstruction, settings: ReconSettings) -> float:
    return float(agr.details["BetaU"] if settings.beta_u == "auto" else settings.beta_u)


def _require_two_echoes(count: int) -> None:
    if count < 2:
        raise InputError(
            "the scan",
            "has one echo, and AGRdm needs two to estimate T2*",
            "Use CR and AGR, or add the second echo.",
        )


def _reporter(progress: Progress, task: str, limit: int) -> Callable[[int, float, bool], None]:
    return lambda iteration, cost, done: progress(Status(task, iteration, limit, cost, done))


def _encoding(
    problem: Problem,
    echoes: Sequence[Samples],
    settings: ReconSettings,
    spacing_ms: float | None = None,
) -> Encoding:
    times = [echo.times_ms for echo in echoes]
    basis = decay_basis(times, spacing_ms, problem.off_resonance_hz, problem.support)
    return Encoding(echoes, basis, choose_backend(settings))


def _each_echo(
    method: str,
    problem: Problem,
    settings: ReconSettings,
    solve: Callable[[Encoding, int], Solution],
    details: dict[str, Any],
) -> Reconstruction:
    solutions = []
    for number, echo in enumerate(problem.echoes):
        encoding = _encoding(problem, [echo], settings)
        solutions.append(solve(encoding, number))
        if number == 0:
            residual = _residual(encoding, solutions[0])
    return _collect(method, solutions, residual, encoding, settings, details)


def _residual(encoding: Encoding, solution: Solution) -> np.ndarray:
    """Return the change of the image, blurred, that would explain what the model leaves."""
    backend, xp = encoding.backend, encoding.backend.xp
    ratio = None if solution.ratio is None else xp.asarray(solution.ratio)
    windows = []
    for echo in encoding.echoes:
        radius = np.linalg.norm(echo.trajectory, axis=-1)
        window = np.exp(-((radius / RESIDUAL_K) ** 2))
        windows.append(window * inverse_curvature(echo))
    weights = encoding.arrange(windows)
    left = encoding.arrange([echo.data for echo in encoding.echoes])
    left -= encoding.forward(xp.asarray(solution.image), ratio)
    change = np.array(backend.to_host(encoding.adjoint(left * weights, ratio)).real)
    if solution.ratio is None:
        return change / np.float32(len(windows))
    times = [echo.echo_time_ms for echo in encoding.echoes]
    return change / sum(solution.ratio ** (2 * t / (times[1] - times[0])) for t in times)


def _collect(
    method: str,
    solutions: Sequence[Solution],
    residual: np.ndarray,
    encoding: Encoding,
    settings: ReconSettings,
    details: dict[str, Any],
) -> Reconstruction:
    converged = all(solution.converged for solution in solutions)
    iterations = [len(solution.costs) for solution in solutions]
    fast = settings.solver == "fast"
    remedy = "--beta-cr" if fast and method == "CR" else "--max-iterations"
    unsettled = (
        f"{method} had not settled after {max(iterations)} iterations, so its regional means may "
        f"still be off. Raise {remedy}."
    )
    return Reconstruction(
        method,
        np.stack([solution.image for solution in solutions]),
        tuple(solution.costs for solution in solutions),
        converged,
        residual,
        details={
            **details,
            "Iterations": iterations,
            **({"BasisImages": encoding.basis.rank} if fast else {}),
            "Device": encoding.backend.name,
        },
        warnings=() if converged else (unsettled,),
    )
