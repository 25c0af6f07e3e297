"""Which nucleus an image is of. dcm2niix writes none, so the frequency and the name count too."""

import re
from pathlib import Path
from typing import Any

from na_pipeline.errors import InputError
from na_pipeline.io.scans.larmor import SODIUM, UNKNOWN, nucleus_at
from na_pipeline.io.scans.sidecar import frequency_and_field, nucleus_name, positive_number

__all__ = ["UNKNOWN", "labelled_nucleus", "nucleus_clues", "positive_number", "require_sodium"]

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
    mhz, tesla = frequency_and_field(metadata)
    if mhz and (name := nucleus_at(mhz, tesla)):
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
