"""Time CR beside BART and SigPy, which run until they are within 0.5% of their own minimum.

    python -m benchmarks.conventional [--size paper|quick|tiny] [--threads N]

All get the same compressed samples, weights and phase map of one simulated echo. BART has no
quadratic gradient penalty, so both others take the l2 penalty that equals ours at half the largest
k. Conjugate gradients on our operator find each minimum. Run this on an idle machine.
"""

import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sigpy
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks.operators import SETTINGS, print_table, scan_from_flags
from na_pipeline import recon
from na_pipeline.recon.operators.backend import cpu_backend
from na_pipeline.recon.operators.decay import decay_basis
from na_pipeline.recon.operators.encoding import Encoding
from na_pipeline.recon.problem import Samples
from na_pipeline.recon.threads import use_threads

MAX_ITERATIONS = 60
LEAST_ERROR = 0.005  # other interpolation kernels move the minimum by nearly this much


class Run(NamedTuple):
    iterations: int
    seconds: float
    error: float


def error(image: np.ndarray, exact: np.ndarray) -> float:
    """Return the relative error, less that of a constant factor."""
    image, exact = image.astype(complex), exact.astype(complex)
    fitted = image * np.vdot(image, exact) / np.vdot(image, image)
    return float(np.linalg.norm(fitted - exact) / np.linalg.norm(exact))


def tikhonov(echo: Samples, weight: float, target: float) -> tuple[np.ndarray, int]:
    """Return the minimum of ``|A u - d|^2 + weight |u|^2``, and the steps to within ``target``."""
    encoding = Encoding([echo], decay_basis([echo.times_ms]), cpu_backend())

    def normal(flat: np.ndarray) -> np.ndarray:
        image = flat.astype(np.complex64).reshape(encoding.shape)
        return (encoding.adjoint(encoding.forward(image)) + weight * image).ravel()

    right, iterates = encoding.adjoint(encoding.arrange([echo.data])).ravel().copy(), []
    operator = LinearOperator((right.size,) * 2, normal, dtype=np.complex64)
    exact = cg(
        operator, right, rtol=1e-6, maxiter=400, callback=lambda u: iterates.append(u[::7].copy())
    )[0]
    steps = next(n for n, u in enumerate(iterates, 1) if error(u, exact[::7]) <= target)
    return exact.reshape(encoding.shape), steps


def write_cfl(stem: Path, array: np.ndarray) -> None:
    stem.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    stem.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes(order="F"))


def bart(echo: Samples, weight: float, exact: np.ndarray, count: int, threads: int) -> Run:
    """Run ``bart pics``, which gives no image before its last iteration."""
    with tempfile.TemporaryDirectory() as name:
        folder, root = Path(name), np.sqrt(exact.size)
        write_cfl(folder / "k", echo.trajectory.T)
        write_cfl(folder / "weights", root * echo.weights.T[None])
        # BART weights the data as well as the model.
        data = echo.data[0] / np.where(echo.weights > 0, root * echo.weights, 1)
        write_cfl(folder / "data", data.T[None])
        write_cfl(folder / "maps", echo.maps[0])
        command = f"bart pics -l2 -r {weight} -i {count} -w 1 -t k -p weights data maps image"
        environment, began = os.environ | {"OMP_NUM_THREADS": str(threads)}, time.perf_counter()
        subprocess.run(
            command.split(), cwd=folder, check=True, capture_output=True, env=environment
        )
        seconds = time.perf_counter() - began
        image = np.fromfile(folder / "image.cfl", "<c8").reshape(exact.shape, order="F")
    return Run(count, seconds, error(image, exact))


def with_sigpy(echo: Samples, weight: float, exact: np.ndarray, target: float) -> Run:
    """Run SigPy's conjugate gradients. Neither its compilation nor the judging is timed."""
    weights = np.sqrt(exact.size, dtype=np.float32) * echo.weights
    model = sigpy.linop.NUFFT(exact.shape, echo.trajectory, width=5)
    model = model * sigpy.linop.Multiply(exact.shape, echo.maps[0])
    model = sigpy.linop.Multiply(weights.shape, weights) * model
    model.H(model(exact))
    began = time.perf_counter()
    app = sigpy.app.LinearLeastSquares(
        model, echo.data[0], lamda=weight, max_iter=MAX_ITERATIONS, show_pbar=False
    )
    seconds, left = time.perf_counter() - began, np.inf
    while left > target and not app.alg.done():
        began = time.perf_counter()
        app.alg.update()
        seconds += time.perf_counter() - began
        left = error(app.x, exact)
    return Run(app.alg.iter, seconds, left)


def main() -> None:
    _, problem, threads = scan_from_flags(__doc__)
    problem = replace(problem, echoes=problem.echoes[:1])
    exact = recon.conventional(problem, replace(SETTINGS, tolerance=0), threads=threads).images[0]
    began = time.perf_counter()
    cr = recon.conventional(problem, SETTINGS, threads=threads)
    ours = Run(len(cr.costs[0]), time.perf_counter() - began, error(cr.images[0], exact))

    (echo,), runs, target = problem.echoes, {"na-pipeline": ours}, max(ours.error, LEAST_ERROR)
    angle = np.pi * np.abs(echo.trajectory).max() / 2 / max(problem.shape)
    weight = float(SETTINGS.beta_cr * np.sin(angle) ** 2 / 3)
    with use_threads(threads):
        exact, steps = tikhonov(echo, weight, target)
    if shutil.which("bart"):
        runs["BART, `pics -l2`"] = bart(echo, weight, exact, steps + 1, threads)
    runs["SigPy, `LinearLeastSquares`"] = with_sigpy(echo, weight, exact, target)
    print_table(
        ["Program", "Iterations", "Seconds", "Distance from the minimum"],
        [[n, str(r.iterations), f"{r.seconds:.1f}", f"{r.error:.2%}"] for n, r in runs.items()],
    )


if __name__ == "__main__":
    main()
