"""Time our operator beside SigPy's and FINUFFT's, our kernels beside NumPy, and CR beside BART.

python benchmarks/operators.py [--size paper|quick|tiny] [--threads N]

Prints Markdown tables of wall time, so run it on an idle machine. The scan is simulated.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import finufft
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from na_pipeline import recon
from na_pipeline.acquisition import Acquisition
from na_pipeline.recon.operators.backend import Backend, cpu_backend, portable_backend
from na_pipeline.recon.operators.band import Band
from na_pipeline.recon.operators.decay import decay_basis
from na_pipeline.recon.operators.encoding import Encoding
from na_pipeline.recon.operators.priors import edge_directions
from na_pipeline.recon.problem import Problem, Samples
from na_pipeline.recon.solvers.literal.model import BinnedModel, power_law
from na_pipeline.recon.solvers.steps import image_steps, ratio_steps
from na_pipeline.recon.threads import use_threads
from na_pipeline.settings import ReconSettings
from na_pipeline.simulate.phantom import bundled_phantom
from na_pipeline.simulate.protocol import PROTOCOLS
from na_pipeline.simulate.signal import simulate_acquisition

BASIS_IMAGES = 6
FINUFFT_TOLERANCE = 1e-3  # about the error of our operator
TIMED_BINS = 4
BART_ITERATIONS = 5, 10, 20, 40, 80, 160, 320
BART_PATIENCE_S = 15.0


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the best time. Callers warm up first, or repeat."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def raw_samples(acquisition: Acquisition, problem: Problem) -> list[Samples]:
    """Return the problem's echoes with their readouts at full length."""
    echoes = []
    for raw, echo in zip(acquisition.echoes, problem.echoes, strict=True):
        k = raw.trajectory
        times = raw.echo_time_ms + raw.dwell_time_ms * np.arange(k.shape[1])
        ones = np.ones(k.shape[:2], np.float32)
        echoes.append(Samples(raw.data[0], k, times, ones, ones, echo.maps, raw.echo_time_ms))
    return echoes


def our_pair(problem: Problem, backend: Backend, image: np.ndarray, ratio: np.ndarray) -> float:
    basis = decay_basis([echo.times_ms for echo in problem.echoes], problem.spacing_ms)
    encoding = Encoding(problem.echoes, basis, backend)
    return seconds(lambda: encoding.gradients(encoding.forward(image, ratio), image, ratio), 2)


def sigpy_pair(
    echoes: Sequence[Samples], spacing_ms: float, image: np.ndarray, ratio: np.ndarray
) -> tuple[float, int]:
    """Return the time of the reference's operator, scaled from a few bins, and its bins."""
    model, decay = BinnedModel(np, echoes, None, decays=True), power_law(ratio, spacing_ms)
    total = len(model.bins)
    model.bins = model.bins[:: max(total // TIMED_BINS, 1)][:TIMED_BINS]
    timed = seconds(lambda: (model.forward(image, decay), model.adjoint(model.data, decay)), 2)
    return timed * total / len(model.bins), total


def finufft_pair(
    echoes: Sequence[Samples], spacing_ms: float, image: np.ndarray, ratio: np.ndarray, threads: int
) -> float:
    """Return the time of a low-rank operator whose echoes share one planned, batched NUFFT."""
    times = np.concatenate([echo.times_ms for echo in echoes])
    curves = np.linspace(0.01, 1, 128)[:, None] ** (times / spacing_ms)
    left, sizes, right = np.linalg.svd(curves, full_matrices=False)
    table = (left * sizes)[:, :BASIS_IMAGES].T.astype(np.float32)
    temporal = right[:BASIS_IMAGES].reshape(BASIS_IMAGES, len(echoes), -1).astype(np.float32)
    k = echoes[0].trajectory.reshape(-1, 3) * (2 * np.pi / np.array(image.shape, np.float32))
    options = {"dtype": "complex64", "nthreads": threads, "upsampfac": 1.25}
    plans = [
        finufft.Plan(kind, image.shape, BASIS_IMAGES, FINUFFT_TOLERANCE, sign, **options)
        for kind, sign in ((2, -1), (1, 1))
    ]
    for plan in plans:
        plan.setpts(*np.ascontiguousarray(k.T))

    def pair() -> np.ndarray:
        weights = table.take(np.rint((ratio - 0.01) / 0.99 * 127).astype(int), axis=1)
        spectra = plans[0].execute(weights * (image * echoes[0].maps[0]))
        spectra = spectra.reshape(BASIS_IMAGES, *echoes[0].weights.shape)
        samples = np.einsum("lrn,len->ern", spectra, temporal)
        spread = np.einsum("ern,len->lrn", samples, temporal, order="C")
        images = plans[1].execute(spread.reshape(BASIS_IMAGES, -1))
        return (images * weights).sum(axis=0) * echoes[0].maps[0].conj()

    return seconds(pair, 2)


def block_seconds(
    problem: Problem, backend: Backend, image: np.ndarray, ratio: np.ndarray
) -> dict[str, float]:
    """Return the time of each building block in one iteration of AGRdm."""
    first, image, ratio = problem.echoes[0], image.copy(), ratio.copy()
    basis = decay_basis([echo.times_ms for echo in problem.echoes], problem.spacing_ms)
    k, coil = first.trajectory.reshape(-1, 3), first.maps[0]
    band = Band.covering(problem.shape, np.abs(k).max(axis=0))
    transform = backend.transform(band, basis)
    gridding = backend.gridding(band, k, np.arange(len(k)) % len(first.times_ms))
    spectra, temporal = transform.new_spectra(), np.stack(basis.temporal, axis=1)
    samples = np.empty((len(problem.echoes), len(k)), np.complex64)
    by_image, by_ratio = np.zeros_like(image), np.zeros_like(ratio)
    xi = edge_directions(np.abs(image), 0.005, problem.shape)
    tv, steps = backend.directional_tv(xi, 1e-3, image.copy(), 1e-4), image_steps(1e-3, 0.5)
    smoothness, r_steps = backend.guided_smoothness(xi, 0.3), ratio_steps(steps.tau, 0.5, 9.0)
    work = {
        "dTV step": lambda: tv.step(image, by_image, steps),
        "Step of r": lambda: smoothness.step(ratio, by_ratio, image, r_steps),
        "Transform and adjoint": lambda: (
            transform.forward(image, ratio, coil, spectra),
            transform.adjoint(spectra, image, ratio, coil, by_image, by_ratio, False),
        ),
        "Gridding and adjoint": lambda: (
            gridding.interpolate(spectra, temporal, samples),
            gridding.spread(samples, temporal, spectra),
        ),
    }
    return {name: seconds(call, 2) for name, call in work.items()}


def write_cfl(stem: Path, array: np.ndarray) -> None:
    stem.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    stem.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes(order="F"))


def against_bart(problem: Problem, settings: ReconSettings, threads: int) -> list[list[str]]:
    """Time ``bart pics`` until it is as near to its own minimum as CR is to ours.

    BART gets our compressed samples, weights and maps. It has no quadratic gradient penalty, so it
    takes the l2 penalty that equals ours at half the largest k. Its error is that of its image
    against the exact minimum of its cost, which conjugate gradients on our operator find.
    """
    problem = replace(problem, echoes=problem.echoes[:1])
    echo, shape = problem.echoes[0], problem.shape
    exact = recon.conventional(problem, replace(settings, tolerance=0), threads=threads).images[0]
    began = time.perf_counter()
    cr = recon.conventional(problem, settings, threads=threads)
    ours, target = time.perf_counter() - began, error(cr.images[0], exact)
    rows = [["Our CR", str(len(cr.costs[0])), f"{ours:.2f}", f"{target:.2%}"]]

    angle = np.pi * np.abs(echo.trajectory).max() / 2 / max(shape)
    weight = float(settings.beta_cr * np.sin(angle) ** 2 / 3)
    with use_threads(threads):
        exact = tikhonov(echo, weight)
    with tempfile.TemporaryDirectory() as name:
        folder, root = Path(name), np.sqrt(echo.maps[0].size)
        write_cfl(folder / "k", echo.trajectory.T)
        write_cfl(folder / "weights", root * echo.weights.T[None])
        # BART weights the data as well as the model.
        data = echo.data[0] / np.where(echo.weights > 0, root * echo.weights, 1)
        write_cfl(folder / "data", data.T[None])
        write_cfl(folder / "maps", echo.maps[0])
        for count in BART_ITERATIONS:
            command = f"bart pics -l2 -r {weight} -i {count} -w 1 -t k -p weights data maps image"
            began = time.perf_counter()
            subprocess.run(
                command.split(), cwd=folder, check=True, capture_output=True,
                env=os.environ | {"OMP_NUM_THREADS": str(threads)},
            )  # fmt: skip
            taken = time.perf_counter() - began
            left = error(np.fromfile(folder / "image.cfl", "<c8").reshape(shape, order="F"), exact)
            rows.append(["bart pics", str(count), f"{taken:.2f}", f"{left:.2%}"])
            if left <= target or taken > BART_PATIENCE_S:
                break
    return rows


def tikhonov(echo: Samples, weight: float) -> np.ndarray:
    """Return the minimum of ``|A u - d|^2 + weight |u|^2``."""
    encoding = Encoding([echo], decay_basis([echo.times_ms]), cpu_backend())

    def normal(flat: np.ndarray) -> np.ndarray:
        image = flat.astype(np.complex64).reshape(encoding.shape)
        return (encoding.adjoint(encoding.forward(image)) + weight * image).ravel()

    right = encoding.adjoint(encoding.arrange([echo.data])).ravel().copy()
    operator = LinearOperator((right.size,) * 2, normal, dtype=np.complex64)
    return cg(operator, right, rtol=1e-5, maxiter=200)[0].reshape(encoding.shape)


def error(image: np.ndarray, exact: np.ndarray) -> float:
    """Return the relative error, less that of a constant factor."""
    image, exact = image.astype(complex), exact.astype(complex)
    fitted = image * np.vdot(image, exact) / np.vdot(image, image)
    return float(np.linalg.norm(fitted - exact) / np.linalg.norm(exact))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=PROTOCOLS, default="paper")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    args = parser.parse_args()
    protocol, threads = replace(PROTOCOLS[args.size], phantom_mm=3.0), args.threads
    acquisition = simulate_acquisition(bundled_phantom(), protocol, threads=threads)
    settings = ReconSettings(b0_correction="off", motion_correction="off")
    problem = recon.prepare(acquisition, settings, threads=threads)
    # Every operator gets one phase map for both echoes.
    echoes = tuple(replace(echo, maps=problem.echoes[0].maps) for echo in problem.echoes)
    problem, raw = replace(problem, echoes=echoes), raw_samples(acquisition, problem)
    image = recon.conventional(problem, settings, threads=threads).images[0]
    ratio = np.clip(np.abs(image) / np.abs(image).max(), 0.3, 1)
    case = problem.spacing_ms, image, ratio
    print(
        f"Grid {problem.shape}, {protocol.readouts} readouts of {protocol.samples} samples "
        f"({len(echoes[0].times_ms)} compressed), {threads} threads\n"
    )

    with use_threads(threads):
        ours = our_pair(problem, cpu_backend(), image, ratio)
        kernels = block_seconds(problem, cpu_backend(), image, ratio)
    plain = block_seconds(problem, portable_backend(), image, ratio)
    binned, bins = sigpy_pair(raw, *case)
    pairs = {
        f"SigPy, a NUFFT for each bin ({TIMED_BINS} of {bins} timed)": binned,
        "FINUFFT, 6 basis images, raw samples": finufft_pair(raw, *case, threads),
        "FINUFFT, 6 basis images, compressed samples": finufft_pair(echoes, *case, threads),
        "Ours": ours,
    }
    print_table(
        ["Forward and adjoint, both echoes, with decay", "Seconds", "Times ours"],
        [[name, f"{time_s:.3g}", f"{time_s / ours:.1f}"] for name, time_s in pairs.items()],
    )
    print_table(
        ["Block", "CPU kernel, s", "Portable under NumPy, s", "Times the kernel"],
        [[b, f"{t:.3g}", f"{plain[b]:.3g}", f"{plain[b] / t:.1f}"] for b, t in kernels.items()],
    )
    if shutil.which("bart"):
        headings = ["First echo", "Iterations", "Seconds", "Error against its own minimum"]
        print_table(headings, against_bart(problem, settings, threads))
    else:
        print("BART is not installed.")


if __name__ == "__main__":
    main()
