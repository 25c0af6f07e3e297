"""From a formula and the scans' covariates to a design matrix that can be fitted."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import null_space

from na_pipeline.errors import UsageError
from na_pipeline.group import cells
from na_pipeline.group.formula import Formula
from na_pipeline.io.tables import Row, number

#: The participants that a model needs beyond its parameters, to have a spread to test against.
SPARE_PARTICIPANTS = 2
_COLLINEAR = 1e-6


@dataclass(frozen=True)
class Factor:
    """One level of a column against its reference level, or without a level a column of numbers.

    Attributes
    ----------
    spread
        The standard deviation of a column of numbers.
    """

    column: str
    level: str | None = None
    reference: str | None = None
    spread: float = 1.0


@dataclass(frozen=True)
class Contrast:
    """What one coefficient measures. An interaction has several factors."""

    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        """Its name in tables, such as ``age`` or ``group[MS]:sex[M]``."""
        return ":".join(f.column + (f"[{f.level}]" if f.level else "") for f in self.factors)

    @property
    def meaning(self) -> str:
        """The same in words."""
        return " \N{MULTIPLICATION SIGN} ".join(
            f"{f.column}: {f.level} minus {f.reference}" if f.level else f"per unit of {f.column}"
            for f in self.factors
        )

    @property
    def columns(self) -> list[str]:
        """The columns that it is made of."""
        return [factor.column for factor in self.factors]

    @property
    def spread(self) -> float:
        """The step of the predictor that a standardised effect refers to."""
        return float(np.prod([factor.spread for factor in self.factors]))


@dataclass(frozen=True, eq=False)
class Design:
    """A row for each scan, and a column for the intercept and then for each contrast.

    Attributes
    ----------
    people, visits
        For each row, a number for its participant and one for its participant's session.
    """

    matrix: np.ndarray
    contrasts: tuple[Contrast, ...]
    people: np.ndarray
    visits: np.ndarray

    def take(self, rows: np.ndarray) -> "Design":
        """Return the design of some of the scans."""
        return replace(
            self, matrix=self.matrix[rows], people=self.people[rows], visits=self.visits[rows]
        )

    def spread_over(self, present: np.ndarray) -> "Design":
        """Undo `take` with a mask: the scans that are not ``present`` get rows of NaN."""
        padded = self.take(np.cumsum(present) - 1)
        return replace(padded, matrix=np.where(present[:, None], padded.matrix, np.nan))

    @property
    def n_people(self) -> int:
        """The number of participants."""
        return len(np.unique(self.people))

    @property
    def n_between(self) -> int:
        """The number of parameters that only differences between participants determine."""
        _, first, person = np.unique(self.people, return_index=True, return_inverse=True)
        return int(null_space(self.matrix - self.matrix[first][person], _COLLINEAR).shape[1])

    def averaged(self, values: np.ndarray, over: np.ndarray) -> tuple["Design", np.ndarray]:
        """Average the rows of ``values`` that agree in ``over`` and in every term."""
        keys = np.column_stack([over, self.matrix])
        _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self.take(first), means_by(place.ravel(), values)

    def fault(self) -> str | None:
        """Return why the model cannot be fitted to these scans, if so."""
        n_parameters = self.matrix.shape[1]
        n_rows = len(np.unique(np.column_stack([self.people, self.matrix]), axis=0))
        if n_rows < n_parameters + SPARE_PARTICIPANTS:
            return self._too_few(n_parameters)
        lengths = np.linalg.norm(self.matrix, axis=0)
        if not lengths.all():
            lacking = self.contrasts[int(np.argmin(lengths)) - 1].name
            return f"no scan has {lacking}, so its effect cannot be estimated"
        triangle = np.linalg.qr(self.matrix / lengths, mode="r")
        if (tied := np.abs(null_space(triangle, _COLLINEAR)[1:]) > 1e-4).size:
            names = [c.name for c, row in zip(self.contrasts, tied, strict=True) if row.any()]
            return (
                f"the terms {', '.join(names)} are collinear: one follows from the others, so "
                "their effects cannot be told apart"
            )
        if self.n_people < self.n_between + SPARE_PARTICIPANTS:
            return self._too_few(self.n_between)
        return None

    def _too_few(self, n_parameters: int) -> str:
        return (
            f"{len(self.matrix)} scan(s) of {self.n_people} participant(s) are too few: "
            f"{n_parameters} parameter(s) need at least {n_parameters + SPARE_PARTICIPANTS} "
            "participants"
        )


def means_by(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mean of the rows of each label. Labels count from 0 without gaps."""
    counts = np.bincount(labels)
    sums = np.zeros((len(counts), *values.shape[1:]))
    np.add.at(sums, labels, values)
    return (sums.T / counts).T


def build_design(
    formula: Formula,
    rows: Sequence[Row],
    *,
    references: Mapping[str, str] | None = None,
    categorical: Collection[str] = (),
) -> Design:
    """Code levels against a reference level, and centre numbers on their mean.

    Parameters
    ----------
    rows
        For each scan, ``participant_id``, ``session_id`` and a value of every column.
    references
        The reference level of some columns. For the others it is the first in natural order.
    categorical
        Columns whose numbers stand for levels, besides those that the formula marks.
    """
    references = references or {}
    levelled = {*categorical, *formula.categorical, *references}
    coded = {
        name: _code(name, [row[name] for row in rows], name in levelled, references.get(name))
        for name in formula.columns
    }
    contrasts, columns = [], [np.ones(len(rows))]
    for term in formula.terms:
        for factors in product(*(coded[name] for name in term)):
            contrasts.append(Contrast(factors))
            columns.append(np.prod([coded[f.column][f] for f in factors], axis=0))
    people = [row["participant_id"] for row in rows]
    visits = [f"{row['participant_id']} {row['session_id']}" for row in rows]
    numbers = (np.unique(names, return_inverse=True)[1] for names in (people, visits))
    return Design(np.column_stack(columns), tuple(contrasts), *numbers)


def _code(
    column: str, texts: list[str], levelled: bool, reference: str | None
) -> dict[Factor, np.ndarray]:
    levels = cells.sorted_levels(texts)
    numbers = np.array([number(text) for text in texts])
    if len(levels) < 2 or np.ptp(numbers) == 0:
        raise UsageError(
            f"--model: {column} is constant, as all {len(texts)} scan(s) have the value "
            f"{levels[0]}. Take it out of the model."
        )
    if not levelled and (odd := cells.not_a_number(texts)):
        raise UsageError(
            f"--model: {column} seems to hold numbers, but {odd!r} is not a plain number. Write a "
            f"number or n/a in its place, or write C({column}) if the values are categories."
        )
    # Codes such as 0 and 1 have the same effect either way, and are standardised as two groups.
    if not levelled and np.isfinite(numbers).all() and (len(levels), np.ptp(numbers)) != (2, 1):
        return {Factor(column, spread=float(numbers.std(ddof=1))): numbers - numbers.mean()}
    reference = reference if reference in levels else levels[0]
    return {
        Factor(column, level, reference): (np.array(texts) == level).astype(float)
        for level in levels
        if level != reference
    }
