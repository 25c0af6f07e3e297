"""The ``key-label`` pairs that BIDS names are made of."""

from collections.abc import Mapping
from pathlib import Path

# The order of BIDS 1.11, with from, to and mode of the proposal for transforms.
ENTITY_ORDER = (
    *("sub", "ses", "sample", "task", "acq", "nuc", "voi", "ce", "trc", "rec", "dir", "run"),
    *("mod", "echo", "flip", "inv", "mt", "part", "proc"),
    *("from", "to", "mode", "space", "chunk", "res", "label", "desc"),
)


def in_order(entities: Mapping[str, str]) -> dict[str, str]:
    """Return the entities in BIDS order; unknown keys come last."""
    return {key: entities[key] for key in (*ENTITY_ORDER, *entities) if key in entities}


def join_entities(entities: Mapping[str, str]) -> str:
    """Return the start of a file name, such as ``sub-01_acq-23Na``."""
    return "_".join(f"{key}-{label}" for key, label in in_order(entities).items())


def visit_of(entities: Mapping[str, str]) -> dict[str, str]:
    """Return the subject and any session."""
    return {key: entities[key] for key in ("sub", "ses") if key in entities}


def visit_folder(entities: Mapping[str, str]) -> Path:
    """Return the folder of a subject or session within its dataset, such as ``sub-01/ses-a``."""
    return Path(*join_entities(visit_of(entities)).split("_"))
