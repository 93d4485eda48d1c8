"""One pass over all values, to refuse invalid ones and fill codes."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._data.design import Design
from .._data.levels import distinct_labels, level_codes
from .._data.rows import Rows, chunks_of, read
from .._model.terms.column_effects import RandomIntercept
from .._utils.typing import Array, Matrix
from .._utils.warning import warn
from ..exceptions import DataWarning, ExtrapolationWarning, ModelWarning
from .arrays import MISSING, count_outside, refuse
from .fill_codes import could_be_true, is_fill_code, lies_apart
from .response import refuse_exposures
from .text import spelling_key


@dataclass(frozen=True)
class Screening:
    """Counts of bad values, and ranges, by column of X and then of y. ``+`` combines chunks."""

    n_rows: int
    missing: Array  # how many values are not finite
    infinite: Array
    bad_multipliers: Array  # how many of sample_weight, and of v_fine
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
        while True:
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
        bad = np.array([count_outside(rows.weight, True), count_outside(rows.v_fine, False)])
        missing = len(rows) - is_finite.sum(axis=1)
        infinite = np.isinf(columns).sum(axis=1) if missing.any() else missing
        return cls(len(rows), missing, infinite, bad, suspects, lower, upper)

    def __add__(self, other: "Screening") -> "Screening":
        return Screening(
            self.n_rows + other.n_rows,
            self.missing + other.missing,
            self.infinite + other.infinite,
            self.bad_multipliers + other.bad_multipliers,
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
        _refuse_missing(self.missing[: len(names)], names)
        refuse(self.missing[len(names) :].sum(), "y", MISSING)
        refuse(self.bad_multipliers[0], "sample_weight", f"negative, {MISSING}")
        refuse(self.bad_multipliers[1], "v_fine", f"zero, negative, {MISSING}")

    def refuse_fill_codes(self, names: Sequence[Any], groups: list[int]) -> None:
        """Refuse each common fill code that lies far outside the rest of its column."""
        certain: list[str] = []
        doubtful: list[str] = []
        for (column, code), count in sorted(self.suspects.items()):
            is_weak = count == 1 or could_be_true(code)
            if column in groups or not lies_apart(code, *self._others(column, code), is_weak):
                continue
            where = f"column {names[column]!r} of X" if column < len(names) else "y"
            found = doubtful if could_be_true(code) else certain
            found.append(f"{code:.10g} in {count} rows of {where}")
        _refuse_fill_codes(certain)
        if doubtful:
            warn(
                f"These lie far from all other values, and are taken as read: "
                f"{'; '.join(doubtful[:3])}. If they are fill values, drop those rows.",
                DataWarning,
            )

    def _others(self, column: int, code: float) -> tuple[float, float]:
        """The range of a column's other values, with the lesser codes that may be readings."""
        lesser = [
            value
            for own, value in self.suspects
            if own == column and could_be_true(value) and value != code
        ]
        return min([self.lower[column], *lesser]), max([self.upper[column], *lesser])


def screen_for_prediction(
    rows: Rows,
    design: Design,
    names: Sequence[Any],
    may_be_unexposed: bool = False,
    subject: str = "the training data",
    warns: bool = True,
) -> None:
    """Refuse rows at which nothing can be predicted, and warn of those far from the data."""
    columns, geometry = design.columns, design.columns.geometry
    extent, dimension = geometry.upper - geometry.lower, geometry.space.dimension
    far = np.where(extent > 0, extent, np.inf)
    if geometry.space.has_one_unit:
        far[:dimension] = np.linalg.norm(extent[:dimension]) / 2
    missing, n_far = np.zeros(len(names), dtype=np.int64), 0
    n_unexposed, exposure = 0, columns.exposure
    unseen = np.zeros(columns.n_covariates, dtype=np.int64)
    for run in chunks_of(*rows.X.shape):
        chunk = rows.take(run)
        is_finite = np.isfinite(chunk.X)
        is_finite[:, columns.may_be_missing] |= np.isnan(chunk.X[:, columns.may_be_missing])
        if not is_finite.all():
            missing += np.count_nonzero(~is_finite, axis=0)
            continue
        _refuse_fill_codes(_fill_codes_in_covariates(chunk.X, design, names))
        geometry.check(chunk.X[:, columns.coordinates], "X")
        unwrapped = geometry.unwrap(chunk.X[:, columns.coordinates])
        outside = (unwrapped < geometry.lower - far) | (unwrapped > geometry.upper + far)
        if outside.any():  # far quicker than the test by row
            n_far += int(np.count_nonzero(outside.any(axis=1)))
        unseen += design.count_unseen(chunk)
        if exposure is not None:
            n_unexposed += count_outside(chunk.X[:, exposure], zero_allowed=may_be_unexposed)
    _refuse_missing(missing, names)
    refuse_exposures(n_unexposed, exposure, names)
    if n_far and warns:
        warn(
            f"{n_far} points lie far outside {subject}, where a prediction is only the "
            "extrapolated trend. Check the order and the units of the coordinates.",
            ExtrapolationWarning,
        )
    if unseen.any() and warns:
        warn(
            f"Covariates lie far outside those of {subject}: "
            f"{_by_column(unseen, columns.covariate_names(names))}. "
            "Their effect there is unknown, and standard errors are too small. Check for a "
            "category that no training row had, and for other units.",
            ExtrapolationWarning,
        )


def warn_of_unseen_levels(
    X: Matrix, columns: Columns, names: Sequence[Any], labels_of: Callable[[int], Any]
) -> None:
    """Name the levels that no training row had. ``labels_of`` gives a column's labels."""
    for term in columns.row_terms:
        if not isinstance(term, RandomIntercept):
            continue
        codes = read(X[:, [term.column]], slice(None))[:, 0]
        if len(unseen := np.unique(codes[~term.is_known(codes) & ~np.isnan(codes)])):
            labels = np.asarray(labels_of(term.column), dtype=object)
            own = distinct_labels(labels[np.isin(level_codes(labels), unseen)].tolist())
            known = columns.layout.labels[term.column] or term.levels.tolist()
            _refuse_misspelt_levels(names[term.column], own, known)
            warn(
                f"The column {names[term.column]!r} has {len(unseen):,} level(s) that no training "
                f"row had, such as {(own or unseen.tolist())[:5]}. They get no effect, and wider "
                "intervals. Check their spelling.",
                ExtrapolationWarning,
            )
    for column, known in columns.learner.classes if columns.learner else ():
        codes = read(X[:, [column]], slice(None))[:, 0]
        if count := np.sum(~np.isin(codes, known) & ~np.isnan(codes)):
            name = repr(names[column])
            warn(
                f"The regressor in `mean` has learnt an effect for each value of the column {name}"
                f", but {count:,} row(s) have a new value, so their intervals are too narrow. Fit "
                f"with effects={{{name}: 'group'}}, or give a day as `time`.",
                ExtrapolationWarning,
            )


def _refuse_misspelt_levels(name: Any, unseen: list[Any], known: list[Any]) -> None:
    by_key = {spelling_key(label): label for label in known}
    if len(by_key) < len(known):  # the training levels differ in such ways too
        return
    for label in unseen:
        if (twin := by_key.get(spelling_key(label), label)) != label:
            raise ValueError(
                f"The column {name!r} has the level {label!r}, where the training rows had "
                f"{twin!r}. Give it the same case, spaces and type."
            )


def warn_of_areal_covariates(columns: Columns, height: int | None, names: Sequence[Any]) -> None:
    """Warn if a model of points is not linear in a covariate, of which areas give only means."""
    is_learnt = columns.learner is not None and len(columns.covariates)
    is_learnt = is_learnt or "smooth" in dict(columns.effects).values()
    if columns.quadrature is None and (is_learnt or height is not None):
        which = "its covariates" if height is None else f"the covariate {names[height]!r}"
        warn(
            f"The model is not linear in {which}, and a polygon or a line gives only the mean of "
            "that. If it varies within them, their means are less sure than the standard errors "
            "say. Use predict_blocks on points that fill them, each with its own covariates.",
            ModelWarning,
        )


def _refuse_missing(counts: Array, names: Sequence[Any]) -> None:
    if counts.any():
        raise ValueError(
            f"X contains NaN or inf: {_by_column(counts, names)}. Drop those rows, or impute the "
            "covariates first, as SimpleImputer does. A learner in `mean` that accepts NaN can "
            "take the columns that have gaps in the training rows."
        )


def _refuse_fill_codes(found: list[str]) -> None:
    if found:
        raise ValueError(
            f"These are fill values, far from all the others: {'; '.join(found[:3])}. Drop those "
            "rows, or make them NaN and impute them. If they are a sensor's limit, mark their "
            "rows as censored. If they are true, move them off the code by a factor of 1.00001."
        )


def _fill_codes_in_covariates(X: Array, design: Design, names: Sequence[Any]) -> list[str]:
    """Describe the fill codes in some rows that lie far outside the training rows' range."""
    if (seen := design.covariates) is None:
        return []
    covariates = design.columns.covariates
    ends = np.array([X.min(axis=0), X.max(axis=0)])[:, covariates]
    found = []
    for end, index in np.argwhere(is_fill_code(ends)):
        code = ends[end, index]
        is_single = np.sum(X[:, covariates[index]] == code) == 1
        is_apart = lies_apart(code, seen.lower[index], seen.upper[index], is_single)
        if is_apart and not could_be_true(code):
            found.append(f"{code:.10g} in column {names[covariates[index]]!r} of X")
    return found


def _by_column(counts: Array, names: Sequence[Any], most: int = 5) -> str:
    columns = np.flatnonzero(counts).tolist()
    listed = ", ".join(f"{counts[i]} in column {names[i]!r}" for i in columns[:most])
    return listed if len(columns) <= most else f"{listed}, and more in {len(columns) - most} others"
