"""What every step has in common: load the products of earlier steps, call, save one product.

Steps import the domain packages when they run, so that a cluster job loads only what it uses.
"""

import hashlib
import os
import pickle
from functools import cache
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from na_pipeline import __version__
from na_pipeline.errors import InputError
from na_pipeline.io.files import atomic_path

PRODUCT = "product.pickle"

# Nipype asks a server for its latest version with the first interface, unless this is set.
os.environ.setdefault("NIPYPE_NO_ET", "1")


def load(path: Any) -> Any:
    """Return the product of an earlier step, or None for an input that is not connected."""
    if not isdefined(path):
        return None
    with Path(path).open("rb") as file:
        try:
            return pickle.load(file)
        except (pickle.UnpicklingError, EOFError) as error:
            raise InputError(path, "is damaged", "Delete it and run again.") from error


def save(path: Path, product: object) -> None:
    """Write what `load` reads."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        pickle.dump(product, file, protocol=pickle.HIGHEST_PROTOCOL)


@cache
def code_version() -> str:
    """Return the version with a digest of the source, which tells commits of one version apart."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        digest.update(path.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:8]}"


class StepInputs(BaseInterfaceInputSpec):
    """Nipype hashes files by size and time, and other objects by their ``repr``."""

    version = traits.Str(desc="a new version reruns the step")
    sources = traits.List(traits.Str, desc="files read from outside the work folder")
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="cores to use")
    label = traits.Str("", usedefault=True, nohash=True, desc="names the scan in progress lines")


class StepOutputs(TraitedSpec):
    product = File(exists=True, desc="the pickled result")


class Step(SimpleInterface):
    """An interface whose one output is what `compute` returns."""

    input_spec = StepInputs
    output_spec = StepOutputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(version=code_version(), **inputs)

    def compute(self) -> object:
        """Do the work."""
        raise NotImplementedError

    def still_holds(self, folder: Path) -> bool:
        """Tell whether what the step wrote outside the work folder is still as it left it."""
        return True

    def _run_interface(self, runtime: Any) -> Any:
        path = Path(runtime.cwd) / PRODUCT
        save(path, self.compute())
        self._results["product"] = str(path)
        return runtime
