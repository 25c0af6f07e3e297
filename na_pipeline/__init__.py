"""Quantitative sodium-23 brain MRI by anatomically guided reconstruction.

The names in ``__all__`` are the public API; ``docs/reference/api.md`` describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from na_pipeline._version import __version__
from na_pipeline.errors import InputError, NaPipelineError, UsageError
from na_pipeline.settings import ReconSettings

if TYPE_CHECKING:
    from na_pipeline.acquisition import Acquisition, Echo, Geometry, ImageSeries
    from na_pipeline.api import Result, read_kspace, read_scan, reconstruct
    from na_pipeline.progress import ConsoleProgress, Status
    from na_pipeline.recon.results import Reconstruction
    from na_pipeline.volume import Volume

# Imported on first use, so that the commands start without the numerical libraries.
_HOMES = {
    "Acquisition": "acquisition",
    "ConsoleProgress": "progress",
    "Echo": "acquisition",
    "Geometry": "acquisition",
    "ImageSeries": "acquisition",
    "Reconstruction": "recon.results",
    "Result": "api",
    "Status": "progress",
    "Volume": "volume",
    "read_kspace": "api",
    "read_scan": "api",
    "reconstruct": "api",
}

__all__ = [
    "Acquisition",
    "ConsoleProgress",
    "Echo",
    "Geometry",
    "ImageSeries",
    "InputError",
    "NaPipelineError",
    "ReconSettings",
    "Reconstruction",
    "Result",
    "Status",
    "UsageError",
    "Volume",
    "__version__",
    "read_kspace",
    "read_scan",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
