"""Which nucleus an image is of. dcm2niix writes none, so the frequency and the name count too."""

import math
import re
from pathlib import Path
from typing import Any

from na_pipeline.errors import InputError
from na_pipeline.io.scans.sidecar import PROTON, SODIUM, nucleus_name

UNKNOWN = "another nucleus"
# Scanners state a nominal field, such as 3 T for 2.89 T, which lowers the ratio by up to 4%.
# The ranges are narrow because 13C lies at 10.71, and 129Xe on such a scanner at 11.36.
_MHZ_PER_TESLA = {SODIUM: (10.8, 11.35), PROTON: (40.5, 43.5)}
_USUAL_TESLA = (1.5, 3.0, 7.0)
_OTHER_LABEL = re.compile(r"(1H|2H|7Li|13C|17O|19F|31P|35Cl|39K|129Xe)(?![a-z])")


def labelled_nucleus(label: str) -> str | None:
    """Return the nucleus that an ``acq`` label names."""
    if re.search(r"(?i:23na|na23|sodium|^na$)|Na(?![a-z])", label):
        return SODIUM
    match = _OTHER_LABEL.match(label)
    return match[1] if match else None


def nucleus_clues(path: Path, metadata: dict[str, Any]) -> dict[str, str]:
    """Return each nucleus that sidecar or name points to, with the clue, the weightiest first."""
    clues: dict[str, str] = {}
    if stated := metadata.get("ResonantNucleus") or metadata.get("ImagedNucleus"):
        clues[nucleus_name(stated)] = "its ResonantNucleus"
    if mhz := positive_number(metadata.get("ImagingFrequency")):
        mhz = mhz / 1e6 if mhz > 1e6 else mhz
        tesla = positive_number(metadata.get("MagneticFieldStrength"))
        fitting = (
            name
            for name, (low, high) in _MHZ_PER_TESLA.items()
            for field in ([tesla] if tesla else _USUAL_TESLA)
            if low <= mhz / field <= high
        )
        if name := next(fitting, UNKNOWN if tesla else None):
            at = f" at {tesla:g} T" if tesla else ""
            clues.setdefault(name, f"its ImagingFrequency of {mhz:g} MHz{at}")
    label = re.search(r"(?:^|_)acq-([a-zA-Z0-9+]+)", path.name)
    if label and (name := labelled_nucleus(label[1])):
        clues.setdefault(name, f"its label acq-{label[1]}")
    return clues


def require_sodium(path: Path, metadata: dict[str, Any]) -> tuple[str, ...]:
    """Refuse an image that any clue speaks against, and return a warning if there is no clue."""
    clues = nucleus_clues(path, metadata)
    if other := next((name for name in clues if name != SODIUM), None):
        despite = f", despite {clues[SODIUM]}" if SODIUM in clues else ""
        raise InputError(
            path,
            f"is not a sodium image: {clues[other]} means {other}{despite}",
            "Give the sodium image; if this is one, correct its name or sidecar (for na-tools: "
            "--nucleus 23Na).",
        )
    return () if clues else (f"Nothing gives the nucleus of {path.name}; it was taken as 23Na.",)


def positive_number(value: object, *, zero: bool = False) -> float | None:
    """Return a sidecar's value if it is a positive number, even one in quotes or brackets."""
    try:
        number = float(str(value[0] if isinstance(value, list) and value else value))
    except ValueError:
        return None
    return number if 0 < number < math.inf or (zero and number == 0) else None
