"""One pass over all training values, to refuse invalid ones and fill codes."""

import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._data.rows import Rows, chunks_of
from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import DataWarning
from .arrays import MISSING, count_outside, refuse
from .fill_codes import could_be_true, is_fill_code, lies_apart


@dataclass(frozen=True)
class Screening:
    """Counts of bad values, and ranges, by column of X and then of y. ``+`` combines chunks."""

    n_rows: int
    missing: Array  # how many values are not finite
    infinite: Array
    n_bad_weights: int
    n_bad_v_fine: int
    suspects: Counter[tuple[int, float]]  # extreme values that could be fills, by column
    lower: Array  # the range of the other values, in rows of positive weight
    upper: Array

    @classmethod
    def of(cls, rows: Rows) -> "Screening":
        runs = chunks_of(len(rows), rows.X.shape[1] + rows.y.shape[1])
        return reduce(operator.add, (cls._of_chunk(rows.take(run)) for run in runs))

    @classmethod
    def _of_chunk(cls, rows: Rows) -> "Screening":
        columns = np.vstack([rows.X.T, rows.y.T])
        is_finite = np.isfinite(columns)
        counted = is_finite & (rows.weight > 0)
        if rows.censoring is not None:  # a limit may well be a round number far from the readings
            counted[-1] &= rows.censoring == 0
        suspects: Counter[tuple[int, float]] = Counter()
        while True:  # set aside each column's extremes for as long as they look like fill codes
            lower = columns.min(axis=1, where=counted, initial=np.inf)
            upper = columns.max(axis=1, where=counted, initial=-np.inf)
            ends = np.array([lower, upper])
            like_fills = is_fill_code(ends)
            if not like_fills.any():
                break
            for end, column in np.argwhere(like_fills).tolist():
                equal = counted[column] & (columns[column] == ends[end, column])
                suspects[column, float(ends[end, column])] += int(equal.sum())
                counted[column] &= ~equal
        missing = len(rows) - is_finite.sum(axis=1)
        infinite = np.isinf(columns).sum(axis=1) if missing.any() else missing
        n_bad_weights = count_outside(rows.weight, zero_allowed=True)
        n_bad_v_fine = count_outside(rows.v_fine, zero_allowed=False)
        return cls(
            len(rows), missing, infinite, n_bad_weights, n_bad_v_fine, suspects, lower, upper
        )

    def __add__(self, other: "Screening") -> "Screening":
        return Screening(
            self.n_rows + other.n_rows,
            self.missing + other.missing,
            self.infinite + other.infinite,
            self.n_bad_weights + other.n_bad_weights,
            self.n_bad_v_fine + other.n_bad_v_fine,
            self.suspects + other.suspects,
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
        )

    def allowing_gaps(self, columns: Array) -> "Screening":
        """A copy that does not count NaN in these columns."""
        missing = self.missing.copy()
        missing[columns] = self.infinite[columns]
        return replace(self, missing=missing)

    def refuse_bad_values(self, names: Sequence[Any]) -> None:
        """Raise an error that names the first argument with missing or invalid values."""
        refuse_missing(self.missing[: len(names)], names)
        refuse(self.missing[len(names) :].sum(), "y", MISSING)
        refuse(self.n_bad_weights, "sample_weight", f"negative, {MISSING}")
        refuse(self.n_bad_v_fine, "v_fine", f"zero, negative, {MISSING}")

    def refuse_fill_codes(self, names: Sequence[Any], groups: list[int]) -> None:
        """Refuse each common fill code that lies far outside the rest of its column."""
        certain: list[str] = []
        doubtful: list[str] = []
        for (column, code), count in sorted(self.suspects.items()):
            is_weak = count == 1 or could_be_true(code)
            lower, upper = self._range_without(column, code)
            if column in groups or not lies_apart(code, lower, upper, is_weak):
                continue
            where = f"column {names[column]!r} of X" if column < len(names) else "y"
            found = doubtful if could_be_true(code) else certain
            found.append(f"{code:.10g} in {count} rows of {where}")
        refuse_found_codes(certain)
        if doubtful:
            warn(
                f"These lie far from all other values, and are taken as read: "
                f"{'; '.join(doubtful[:3])}. If they are fill values, drop those rows.",
                DataWarning,
            )

    def _range_without(self, column: int, code: float) -> tuple[float, float]:
        """Return the range of a column without a code, counting small codes as readings."""
        lesser = [
            value
            for position, value in self.suspects
            if position == column and could_be_true(value) and value != code
        ]
        return min([self.lower[column], *lesser]), max([self.upper[column], *lesser])


def refuse_missing(counts: Array, names: Sequence[Any]) -> None:
    if counts.any():
        raise ValueError(
            f"X contains NaN or inf: {counts_by_column(counts, names)}. Drop those rows, or "
            "impute the covariates first, as SimpleImputer does. A learner in `mean` that accepts "
            "NaN can take the columns that have gaps in the training rows."
        )


def refuse_found_codes(found: list[str]) -> None:
    if found:
        raise ValueError(
            f"These are fill values, far from all the others: {'; '.join(found[:3])}. Drop those "
            "rows, or make them NaN and impute them. If they are a sensor's limit, mark their "
            "rows as censored. If they are true, move them off the code by a factor of 1.00001."
        )


def counts_by_column(counts: Array, names: Sequence[Any], most: int = 5) -> str:
    """Return text such as "3 in column 'a', 1 in column 'b'", for a message."""
    columns = np.flatnonzero(counts).tolist()
    listed = ", ".join(f"{counts[i]} in column {names[i]!r}" for i in columns[:most])
    return listed if len(columns) <= most else f"{listed}, and more in {len(columns) - most} others"
