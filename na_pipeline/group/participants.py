"""``participants.tsv``, ready to be joined to scans."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from na_pipeline.errors import InputError
from na_pipeline.io.tables import MISSING, Row
from na_pipeline.io.textfiles import read_json, read_table

_ID, _SESSION = "participant_id", "session_id"


@dataclass(frozen=True)
class Participants:
    """The table's rows by participant and session, and its dictionary. All cells are text."""

    path: Path | None = None
    columns: tuple[str, ...] = ()
    rows: dict[tuple[str, str], Row] = field(default_factory=dict)
    dictionary: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def ids(self) -> set[str]:
        """The participants that it lists, each with ``sub-``."""
        return {participant for participant, _ in self.rows}

    def row(self, identity: Row) -> Row:
        """Return the cells that apply to a scan; none if its participant is not listed."""
        participant = identity[_ID]
        of_session = self.rows.get((participant, identity[_SESSION].removeprefix("ses-")))
        return of_session or self.rows.get((participant, MISSING), {})


def read_participants(folders: Sequence[Path]) -> Participants:
    """Read the table of the first folder that has one."""
    paths = (folder / "participants.tsv" for folder in folders)
    path = next((path for path in paths if path.exists() or path.is_symlink()), None)
    if path is None:
        return Participants()
    table = read_table(path).rename(columns=_canonical)
    if list(table.columns).count(_ID) != 1:
        raise InputError(
            path, f"needs one column {_ID}", "Give that name to the sub-<label> column."
        )
    rows: dict[tuple[str, str], Row] = {}
    for cells in table.to_dict("records"):
        row = {str(column): str(cell) for column, cell in cells.items()}
        if row[_ID] == MISSING:
            continue
        participant = row[_ID] = "sub-" + row[_ID].removeprefix("sub-")
        session = row.get(_SESSION, MISSING).removeprefix("ses-")
        if rows.setdefault((participant, session), row) != row:
            raise InputError(
                path,
                f"has different rows for {participant}",
                f"Keep one row for each participant, or tell them apart by a column {_SESSION}.",
            )
    sidecar = path.with_suffix(".json")
    columns = tuple(str(column) for column in table.columns if column not in (_ID, _SESSION))
    return Participants(path, columns, rows, read_json(sidecar) if sidecar.exists() else {})


def _canonical(column: str) -> str:
    """Take a heading such as ``Participant ID`` for the column that BIDS names so."""
    plain = column.lower().replace(" ", "_")
    return plain if plain in (_ID, _SESSION) else column
