"""Sorting the readouts of a file into echoes and averages, from its counters alone."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from na_pipeline.errors import InputError
from na_pipeline.io.scans.limits import check_limit


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where each of an echo's ``rows`` in the file goes in an array of (averages, readouts)."""

    rows: np.ndarray
    average: np.ndarray
    readout: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of averages and of readouts."""
        return int(self.average.max()) + 1, int(self.readout.max()) + 1


def imaging_rows(path: Path, table: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the imaging readouts that have the usual shape of their echo, and warnings."""
    rows = np.flatnonzero(table["is_imaging"])
    echo = table["echo"][rows]
    numbers = np.unique(echo)
    check_limit(path, "echoes", len(numbers))
    shape = _labels(*(table[n][rows] for n in ("coils", "samples", "discard_pre", "discard_post")))
    is_usual = np.zeros(len(rows), bool)
    for number in numbers:
        is_usual |= (echo == number) & (shape == np.bincount(shape[echo == number]).argmax())
    if is_usual.all():
        return rows, ()
    if is_usual.mean() < 0.75:
        raise InputError(
            path,
            "has imaging readouts of several lengths or numbers of coils",
            "Export the readouts of one 3D scan, all of one length.",
        )
    return rows[is_usual], (
        f"{(~is_usual).sum()} readouts in {path.name} have another length or number of coils than "
        f"the other {is_usual.sum()} and were left out.",
    )


def echoes_by_repeats(
    table: np.ndarray, n_echoes: int, within: tuple[str, ...]
) -> np.ndarray | None:
    """Number the echoes if each line comes once per echo ``within`` those counters."""
    line = _labels(*(table[name] for name in ("line", *within)))
    if (table["line"] == table["line"][0]).all() or (np.bincount(line) != n_echoes).any():
        return None
    return _occurrence(line)


def arrangements(table: np.ndarray, rows: np.ndarray) -> list[Arrangement]:
    """Return the possible arrangements of one echo, the one with most structure first.

    Writers differ in which counters they set: averages may be counted or only show as repeats of
    a line, and lines may be counted or only follow each other. The last arrangement, with every
    readout on its own, is always right if each has its own trajectory.
    """
    repeat, line = (
        _labels(table["average"][rows], table["series"][rows]),
        _labels(table["line"][rows]),
    )
    by_counters = Arrangement(rows, _labels(repeat, _occurrence(_labels(repeat, line))), line)
    by_order = Arrangement(rows, repeat, _occurrence(repeat))
    sensible = [
        option
        for option in (by_counters, by_order)
        if option.shape[0] <= option.shape[1] and option.shape[0] * option.shape[1] <= 2 * len(rows)
    ]
    return [*sensible, Arrangement(rows, np.zeros(len(rows), int), np.arange(len(rows)))]


def _labels(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of values in the order in which they first appear."""
    labels = np.zeros(len(columns[0]), int)
    for column in columns:
        if (column != column[0]).any():
            values = np.unique(column, return_inverse=True)[1]
            pairs = labels * len(labels) + values
            _, first, inverse = np.unique(pairs, return_index=True, return_inverse=True)
            labels = np.argsort(np.argsort(first))[inverse]
    return labels


def _occurrence(labels: np.ndarray) -> np.ndarray:
    """Count how often each element's label has come before it."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty(len(labels), int)
    counts[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return counts
