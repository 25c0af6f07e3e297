"""Trajectories stored apart from the samples: HDF5, BART, NumPy, MATLAB and Pulseq."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from na_pipeline.errors import InputError
from na_pipeline.io.scans import cfl, pulseq
from na_pipeline.io.scans.contents import Parameters, TrajectoryFile, glimpsed, reading
from na_pipeline.io.scans.limits import check_limit, check_shape
from na_pipeline.io.textfiles import require_content

_NAMES = ("k", "traj", "trajectory", "ktraj")
_SHAPE = "Store one real array named k, with axes for readouts, samples and the 3 coordinates."


def open_trajectory(path: Path, n_samples: int) -> TrajectoryFile:
    """Open a trajectory file, for data with about ``n_samples`` in each readout."""
    require_content(path)
    status = path.stat()
    with reading(path, "a trajectory"):
        return _open(path, n_samples, (status.st_size, status.st_mtime_ns, status.st_ino))


# A study has few trajectories and many scans that use them.
@lru_cache(maxsize=16)
def _open(path: Path, n_samples: int, _version: tuple[int, ...]) -> TrajectoryFile:
    if path.suffix.lower() == ".seq":
        return pulseq.open_sequence(path, n_samples)
    with _array(path, n_samples) as (array, units):
        axes = _axes(path, array, n_samples)
        readouts, samples = array.shape[axes[0]], array.shape[axes[1]]
        dwell_us = np.ravel(getattr(array, "attrs", {}).get("sampling_time_us", 0.0))[0]
    load = partial(_load, path, n_samples, axes)
    parameters = Parameters(dwell_time_ms=float(dwell_us) / 1e3 or None)
    return TrajectoryFile(path, readouts, samples, load, load(glimpsed(samples)), parameters, units)


def _load(path: Path, n_samples: int, axes: list[int], samples: slice | np.ndarray) -> np.ndarray:
    with reading(path, "a trajectory"), _array(path, n_samples) as (array, _):
        index = tuple(samples if axis == axes[1] else slice(None) for axis in range(3))
        stored = array.astype("f4")[index] if isinstance(array, h5py.Dataset) else array[index]
        return np.array(stored.transpose(axes), "f4", order="C")


def _axes(path: Path, array: Any, n_samples: int) -> list[int]:
    """Return which axes hold the readouts, the samples and the coordinates."""
    shape = array.shape
    if len(shape) == 3 and 3 not in shape and 2 in shape:
        raise InputError(path, "is a 2D trajectory", "Only 3D scans can be reconstructed.")
    if len(shape) != 3 or 3 not in shape or array.dtype.kind not in "fiu":
        raise InputError(path, f"holds {array.dtype} values of shape {shape}", _SHAPE)
    coordinates = 2 if shape[2] == 3 else shape.index(3)
    readouts, samples = (axis for axis in range(3) if axis != coordinates)
    check_shape(path, readouts=max(shape), coils=1, samples=min(shape[readouts], shape[samples]))

    def first_along(axis: int) -> float:
        return float(np.abs(array[(slice(None),) * axis + (0,)]).max())

    # All readouts start near the centre, whereas the first readout runs out to the edge. Where
    # that settles nothing the trajectory is not centre-out, and will be refused as such.
    at_readout, at_sample = first_along(readouts), first_along(samples)
    if min(at_readout, at_sample) < 0.3 * max(at_readout, at_sample):
        is_swapped = at_readout < at_sample
    else:
        is_swapped = abs(shape[readouts] - n_samples) < abs(shape[samples] - n_samples)
    return [samples, readouts, coordinates] if is_swapped else [readouts, samples, coordinates]


@contextmanager
def _array(path: Path, n_samples: int) -> Iterator[tuple[Any, str | None]]:
    """Yield the stored array, unread where the format allows, and the format's usual units."""
    suffix = path.suffix.lower()
    if suffix == ".cfl":
        sizes = cfl.dimensions(path)
        shape = (math.prod(sizes[2:]), sizes[1], sizes[0])
        yield np.memmap(path, "<c8", "r", shape=shape).real, "cycles/FOV"
    elif suffix == ".npy":
        yield _unflattened(np.load(path, mmap_mode="r", allow_pickle=False), n_samples), None
    elif suffix in (".h5", ".hdf5") or (suffix == ".mat" and h5py.is_hdf5(path)):
        with h5py.File(path, "r") as file:
            shapes = {n: item.shape for n, item in file.items() if isinstance(item, h5py.Dataset)}
            name = _choose(path, shapes)
            is_authors = name == "k" and suffix != ".mat"
            yield _unflattened(file[name], n_samples), "1/cm" if is_authors else None
    elif suffix == ".mat":
        from scipy.io import loadmat, whosmat

        name = _choose(path, {name: shape for name, shape, _ in whosmat(str(path))})
        yield _unflattened(loadmat(str(path), variable_names=[name])[name], n_samples), None
    else:
        raise InputError(
            path,
            "is not in a known trajectory format",
            "Give a .h5, .cfl, .npy, .mat or .seq file.",
        )


def _choose(path: Path, shapes: dict[str, tuple[int, ...]]) -> str:
    """Return the array with a usual name, or else the only one that could be a trajectory."""
    named = [name for name in _NAMES if name in shapes]
    shaped = [name for name, shape in shapes.items() if 3 in shape and math.prod(shape) > 99]
    if not named and len(shaped) != 1:
        found = f"several arrays that could be the trajectory ({', '.join(shaped)})"
        raise InputError(path, f"holds {found if shaped else 'no 3D trajectory'}", _SHAPE)
    name = (named or shaped)[0]
    check_limit(path, "GB of samples", 4e-9 * math.prod(shapes[name]))
    return name


def _unflattened(array: Any, n_samples: int) -> Any:
    """Cut a list of points, (points, 3) or (3, points), into readouts."""
    if array.ndim != 2 or 3 not in array.shape or array.size % (3 * n_samples):
        return array
    points = np.asarray(array)
    return (points if array.shape[1] == 3 else points.T).reshape(-1, n_samples, 3)
