"""Where the arithmetic runs: the CPU kernels, or an array module such as CuPy."""

import textwrap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from na_pipeline.errors import UsageError
from na_pipeline.settings import ReconSettings


@dataclass(frozen=True)
class Backend:
    """An array module, and the four building blocks that work on its arrays."""

    name: str
    xp: Any
    fft: Any
    to_host: Callable[[Any], np.ndarray]
    transform: Callable[..., Any]
    gridding: Callable[..., Any]
    directional_tv: Callable[..., Any]
    guided_smoothness: Callable[..., Any]


def cpu_backend() -> Backend:
    """Return the Numba kernels."""
    from na_pipeline.recon.operators.cpu.gridding import Gridding
    from na_pipeline.recon.operators.cpu.stencils import DirectionalTV, GuidedSmoothness
    from na_pipeline.recon.operators.cpu.transform import Transform

    blocks = Transform, Gridding, DirectionalTV, GuidedSmoothness
    return Backend("cpu", np, scipy.fft, np.asarray, *blocks)


def portable_backend(
    name: str = "numpy",
    xp: Any = np,
    fft: Any = scipy.fft,
    to_host: Callable[[Any], np.ndarray] = np.asarray,
) -> Backend:
    """Return the blocks that run on any array module. NumPy serves tests and benchmarks."""
    from na_pipeline.recon.operators import portable

    blocks = (
        portable.Transform,
        portable.Gridding,
        portable.DirectionalTV,
        portable.GuidedSmoothness,
    )
    return Backend(name, xp, fft, to_host, *(partial(block, xp) for block in blocks))


def cuda_backend() -> Backend:
    """Return the portable blocks on the first visible GPU. CUDA does not survive a later fork."""
    try:
        import cupy
        import cupyx.scipy.fft
    except ImportError as error:
        raise UsageError(
            f"--device cuda needs CuPy, which could not be imported ({_gist(error)}). Install "
            "na-pipeline with its 'cuda' extra, or use --device cpu."
        ) from error
    try:
        # A driver alone is not enough: this needs the kernel compiler, cuBLAS and cuFFT as well.
        probe = cupy.ones((4, 4), np.float32)
        cupy.asnumpy(cupyx.scipy.fft.dctn(cupy.tensordot(probe, probe, axes=(1, 0))))
    except Exception as error:  # each CUDA library has an error class of its own
        raise UsageError(
            f"--device cuda needs an NVIDIA GPU that CuPy can use, and found none ({_gist(error)})."
            " Check nvidia-smi, CUDA_VISIBLE_DEVICES and that CuPy matches the CUDA version, or "
            "use --device cpu."
        ) from error
    return portable_backend("cuda", cupy, cupyx.scipy.fft, cupy.asnumpy)


def choose_backend(settings: ReconSettings) -> Backend:
    """Return the backend that ``settings.device`` asks for.

    Each step asks anew, in its own process, so that ``auto`` starts CUDA after any fork.
    """
    if settings.device == "auto":
        with suppress(UsageError):
            return cuda_backend()
    return cuda_backend() if settings.device == "cuda" else cpu_backend()


def check_device(settings: ReconSettings) -> None:
    """Raise UsageError if the device cannot be used on this machine.

    Parameters
    ----------
    settings
        Only the device ``cuda`` starts CUDA; a process that will fork must check it in a child.
    """
    if settings.device == "cuda":
        cuda_backend()


def _gist(error: Exception) -> str:
    """Return an error on one line; CuPy's run to a page."""
    return textwrap.shorten(f"{type(error).__name__}: {error}".replace("==", ""), 300)
