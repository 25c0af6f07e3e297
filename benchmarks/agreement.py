"""Set the fast solver beside the paper's Algorithm 1, on a problem that the latter can finish.

python -m benchmarks.agreement [--matrix 16] [--iterations N] [--beta-u B] [--direct]

Both solve one Problem. Their images are judged by a cost that is summed directly, in double
precision, by code that neither solver uses.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from unittest import mock

import numpy as np

from na_pipeline import recon
from na_pipeline.acquisition import Acquisition, Echo
from na_pipeline.recon.operators.priors import edge_directions
from na_pipeline.recon.weights import anchor_weight
from na_pipeline.settings import ReconSettings
from tests.recon.truth import ECHO_TIMES_MS, direct_sum, head, noise, positions, spokes

CASES = ("CR", 0), ("AGR", 0), ("AGRdm", 0), ("AGRdm", ReconSettings().anchor)
CONVERGED = 6000  # after the paper's 2000 updates, AGRdm's means are still moving
RUN_ON = 1500
BETA_U = 1e-3
READOUT_MS = 12.0
NOISE = 3e-3  # of the centre of k-space
# The paper's step on r is stable for fluid up to about this value. A small scan comes out
# brighter under the paper's scaling, so its data are scaled again.
FLUID = 2.0


def small_scan(matrix: int) -> Acquisition:
    """Return two noisy echoes that fill the inner half of a grid's k-space, as the paper's do."""
    image, ratio, _, _ = head(2 * matrix)
    x, y, _ = positions(image.shape)
    k = spokes(matrix**2 // 4, 3 * matrix // 8, matrix / 4 + 0.5)
    dwell_ms, rng = READOUT_MS / k.shape[1], np.random.default_rng(0)
    phased, times = image * np.exp(1j * (0.7 + x - y)), dwell_ms * np.arange(k.shape[1])
    signals = [direct_sum(phased, k, te + times, ratio) / 8 for te in ECHO_TIMES_MS]
    level = NOISE * abs(signals[0][0, 0])
    echoes = tuple(
        Echo((signal + level * noise(rng, 1, 1, *signal.shape)).astype("c8"), k, te, dwell_ms)
        for signal, te in zip(signals, ECHO_TIMES_MS, strict=True)
    )
    return Acquisition(echoes, (220.0,) * 3)


def direct_sums() -> AbstractContextManager:
    """Replace SigPy's NUFFT by the sums that it approximates, which are quicker at this size."""

    @cache
    def factors(coordinates: bytes, shape: tuple[int, ...]) -> list[np.ndarray]:
        k = np.frombuffer(coordinates, np.float32).reshape(-1, 3)
        x, y, z = (
            np.exp(-2j * np.pi * np.outer(along, np.arange(n) - n // 2) / n) / np.sqrt(n)
            for along, n in zip(k.T, shape, strict=True)
        )
        plane = (x[:, :, None] * y[:, None]).reshape(len(k), -1)
        return [array.astype("c8") for array in (plane, z, plane.conj().T, z.conj())]

    def forward(images: np.ndarray, k: np.ndarray) -> np.ndarray:
        plane, z, _, _ = factors(k.tobytes(), images.shape[1:])
        return (plane @ images.reshape(len(images), -1, images.shape[-1]) * z).sum(axis=-1)

    def adjoint(samples: np.ndarray, k: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        _, _, plane, z = factors(k.tobytes(), shape[1:])
        return (plane @ (samples[..., None] * z)).reshape(shape)

    return mock.patch.multiple("sigpy", nufft=forward, nufft_adjoint=adjoint)


def exact_cost(
    problem: recon.Problem,
    result: recon.Reconstruction,
    settings: ReconSettings,
    prior: np.ndarray,
    agr: recon.Reconstruction | None = None,
) -> float:
    """Return the cost of a result's first image. AGRdm needs the AGR that it is anchored to."""
    image, ratio = result.images[0].astype(complex), result.decay_ratio
    xi = edge_directions(prior, settings.eta, problem.shape) * (result.method != "CR")

    def slope(field: np.ndarray) -> np.ndarray:
        plain = np.stack([np.diff(field, axis=a, append=field.take([-1], a)) for a in range(3)])
        return np.abs(plain - xi * (xi * plain).sum(axis=0)) / np.sqrt(12)

    cost = 0.0
    for echo in problem.echoes[: 1 if ratio is None else None]:
        for coil, data in zip(echo.maps, echo.data, strict=True):
            where = echo.trajectory, echo.times_ms, ratio, problem.off_resonance_hz
            cost += np.linalg.norm(echo.weights * direct_sum(image * coil, *where) - data) ** 2 / 2
    if result.method == "CR":
        return cost + settings.beta_cr / 2 * (slope(image) ** 2).sum()
    cost += settings.beta_u * slope(image).sum()
    if ratio is not None:
        pull = anchor_weight(settings, settings.beta_u, agr.images[0])
        cost += settings.beta_r / 2 * (slope(ratio.astype(float)) ** 2).sum()
        cost += pull / 2 * np.linalg.norm(image - agr.images[0]) ** 2
    return cost


@dataclass(frozen=True)
class Outcome:
    """One solve: its exact cost, the mean magnitude of each tissue, and the effort."""

    cost: float
    means: np.ndarray
    iterations: int
    cpu_s: float

    def cost_over(self, other: "Outcome") -> float:
        """Return the fraction by which this cost exceeds the other's."""
        return self.cost / other.cost - 1

    def means_from(self, other: "Outcome") -> float:
        """Return the largest relative difference of a regional mean."""
        return float(np.abs(self.means / other.means - 1).max())


class Comparison:
    """One problem. Every solve starts from the fast solver's earlier steps at their defaults."""

    def __init__(self, matrix: int, beta_u: float) -> None:
        self.settings = settings = ReconSettings(matrix=matrix, beta_u=beta_u, b0_correction="off")
        _, _, self.prior, self.classes = head(matrix)
        raw = replace(settings, solver="reference", motion_correction="off")
        problem = recon.prepare(small_scan(matrix), raw, threads=1)
        gain = np.float32(FLUID / (head(matrix)[0].max() * problem.scale))
        echoes = tuple(replace(echo, data=gain * echo.data) for echo in problem.echoes)
        self.problem = replace(problem, echoes=echoes, scale=gain * problem.scale)
        self.cr = recon.conventional(self.problem, settings, threads=1)
        self.agr = recon.guided(self.problem, self.cr, self.prior, settings, threads=1)

    def solve(self, method: str, **changes: object) -> Outcome:
        """Run CR or AGR of the first echo, or AGRdm, with some settings changed."""
        settings, began = replace(self.settings, **changes), time.process_time()
        first = replace(self.problem, echoes=self.problem.echoes[:1])
        if method == "CR":
            result = recon.conventional(first, settings, threads=1)
        elif method == "AGR":
            result = recon.guided(first, self.cr, self.prior, settings, threads=1)
        else:
            ratio = recon.initial_decay_ratio(self.agr)
            result = recon.joint(self.problem, self.agr, ratio, self.prior, settings, threads=1)
        cpu_s = time.process_time() - began
        cost = exact_cost(self.problem, result, settings, self.prior, self.agr)
        means = np.array([result.magnitude[self.classes == c].mean() for c in (1, 2, 3)])
        return Outcome(cost, means, len(result.costs[0]), cpu_s)

    def runs(self, method: str, anchor: float, iterations: int) -> dict[str, Outcome]:
        """Return the reference's outcome, and the fast solver's at its default stop and beyond."""
        return {
            "reference": self.solve(
                method, anchor=anchor, solver="reference", max_iterations=iterations
            ),
            "fast": self.solve(method, anchor=anchor),
            "fast, run on": self.solve(method, anchor=anchor, tolerance=0, max_iterations=RUN_ON),
        }


def rows(method: str, anchor: float, runs: dict[str, Outcome]) -> Iterator[str]:
    """Yield lines of a Markdown table."""
    name, literal = f"{method}, anchor {anchor}" if method == "AGRdm" else method, runs["reference"]
    for solver, run in runs.items():
        yield (
            f"| {name} | {solver} | {run.iterations} | {run.cpu_s:.2f} | {run.cost:.6f} "
            f"| {run.cost_over(literal):+.3%} | {run.means_from(literal):.2%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--matrix", type=int, default=16)
    parser.add_argument("--iterations", type=int, default=CONVERGED, help="of the reference")
    parser.add_argument("--beta-u", type=float, default=BETA_U)
    parser.add_argument("--direct", action="store_true", help="exact sums for SigPy's NUFFT")
    args = parser.parse_args()
    comparison = Comparison(args.matrix, args.beta_u)
    print("| Method | Solver | Iterations | CPU s | Cost | Over the reference | Means differ by |")
    print("|---|---|---|---|---|---|---|")
    with direct_sums() if args.direct else nullcontext():
        for case in CASES:
            print(*rows(*case, comparison.runs(*case, args.iterations)), sep="\n", flush=True)


if __name__ == "__main__":
    main()
