"""The largest input that is read. Sizes are checked from headers, before memory is taken."""

import math
from pathlib import Path

import h5py

from na_pipeline.errors import InputError
from na_pipeline.settings import MAX_MATRIX

LIMITS = {
    "coils": 128,
    "samples per readout": 65_535,
    "readouts": 4_000_000,
    "averages": 256,
    "echoes": 64,
    "voxels along an axis": MAX_MATRIX,
    "GB of samples": 64,
}


def check_limit(path: Path, what: str, count: float) -> None:
    """Refuse a file that has more of ``what`` than the limit."""
    if count > LIMITS[what]:
        raise InputError(
            path,
            f"has {count:,.0f} {what}, and the limit is {LIMITS[what]:,}",
            "Check that the file is intact and that its axes are in the documented order.",
        )


def check_written(path: Path, array: h5py.Dataset) -> None:
    """Refuse an HDF5 array that was sized but not filled: its gaps would be read as zeros."""
    if array.is_virtual or array.external or not array.size:
        return
    if array.chunks:
        needed = math.prod(-(-n // step) for n, step in zip(array.shape, array.chunks, strict=True))
        share = array.id.get_num_chunks() / needed
    else:
        share = float(array.id.get_storage_size() > 0)
    if share < 1:
        raise unwritten(path, array.size, round(share * array.size))


def unwritten(path: Path, announced: int, written: int) -> InputError:
    """Return the error for a file whose writer stopped early."""
    return InputError(
        path,
        f"announces {announced:,} records, but only about {written:,} were written",
        "Its export was interrupted, or did not trim the array. Export it again.",
    )


def check_shape(path: Path, *, readouts: int, coils: int, samples: int) -> None:
    """Refuse an empty array, or one beyond the limits."""
    if min(readouts, coils, samples) < 1:
        raise InputError(path, "holds no samples", "Export it again.")
    check_limit(path, "coils", coils)
    check_limit(path, "samples per readout", samples)
    check_limit(path, "readouts", readouts)
    check_limit(path, "GB of samples", 8e-9 * readouts * coils * samples)
