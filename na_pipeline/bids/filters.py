"""Filter files in the style of fMRIPrep: a pybids query for each kind of image."""

import logging
import re
from functools import cache
from pathlib import Path
from typing import Any

from na_pipeline.bids.inheritance import BidsFile
from na_pipeline.errors import UsageError
from na_pipeline.io.textfiles import read_json

Filters = dict[str, dict[str, Any]]

_QUERIES = {"kspace": "kspace", "sodium": "kspace", "t1w": "t1w", "t2w": "t2w", "flair": "flair"}
_FMRIPREP_QUERIES = ("bold", "sbref", "fmap", "roi", "pet", "asl", "dwi")
_SHORT_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}
_INDICES = ("run", "echo")
# fMRIPrep also takes the printed forms of pybids' Query members.
_ANY = ("*", "<Query.ANY: 2>", "<Query.REQUIRED: 2>")
_NONE, _OPTIONAL = "<Query.NONE: 1>", "<Query.OPTIONAL: 3>"


@cache
def _entities() -> dict[str, Any]:
    from bids.layout.models import Config

    return dict(Config.load("bids").entities)


def read_filter_file(path: Path) -> Filters:
    """Read and check a ``--bids-filter-file``."""
    filters: Filters = {}
    for name, query in read_json(path).items():
        kind = _QUERIES.get(name.strip().lower())
        if name.lower() in _FMRIPREP_QUERIES:
            logging.getLogger(__name__).warning("%s: the query %r is not used here.", path, name)
            continue
        if kind is None or kind in filters or not isinstance(query, dict):
            raise UsageError(
                f"{path}: {name!r} is not a query. Write at most one for each of sodium, "
                't1w, t2w and flair, as in {"t1w": {"acquisition": "mprage"}}.'
            )
        filters[kind] = {}
        for key, value in query.items():
            entity = _SHORT_NAMES.get(key, key)
            if entity not in _entities():
                raise UsageError(
                    f"{path}: {key!r} is not a BIDS entity. Use names such as session, "
                    "acquisition, reconstruction and run."
                )
            values = value if isinstance(value, list) else [value]
            filters[kind][entity] = [_checked(path, entity, item) for item in values or [value]]
    return filters


def _checked(path: Path, entity: str, value: object) -> str | int | None:
    """Return one wanted value; "ses-a" gives "a", ".nii" gives "nii" and "01" for a run gives 1."""
    if value is None or value == _NONE:
        return None
    if value in _ANY or value == _OPTIONAL:
        return str(value)
    if isinstance(value, str):
        text = re.sub(r"^(?:[a-z]+-|\.)", "", value.strip())
        if entity not in _INDICES:
            return text
        value = int(text) if text.isdecimal() else value
    if type(value) is int or (type(value) is float and value.is_integer()):
        return int(value)
    raise UsageError(
        f"{path}: {entity} cannot be {value!r}. Give a label, a whole number for run and echo, "
        '"*" for any, null for none, or a list of these.'
    )


def passes(file: BidsFile, query: dict[str, Any] | None) -> bool:
    """Tell whether a file has, for each entity of the query, one of the values asked for."""
    if not query:
        return True
    from bids.layout import parse_file_entities

    # Folders above the datatype are left out: their names may look like entities.
    name = f"/{file.path.parent.name}/{file.path.name}"
    found = parse_file_entities(name, entities=list(_entities().values()))
    return all(
        any(_matches(found.get(entity), w) for w in (want if isinstance(want, list) else [want]))
        for entity, want in query.items()
    )


def _matches(value: object, wanted: str | int | None) -> bool:
    if wanted == _OPTIONAL:
        return True
    if wanted is None:
        return value is None
    if value is None or wanted in _ANY:
        return value is not None
    if isinstance(wanted, int):
        return str(value).isdecimal() and int(str(value)) == wanted
    return str(value).lstrip(".") == wanted
