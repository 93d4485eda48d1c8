"""One pass over all values, to refuse invalid ones and warn of likely fill values."""

import operator
import re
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
from .._model.terms.effects import RandomIntercept
from .._utils.typing import Array, Matrix
from .._utils.warning import warn
from .arrays import MISSING, count_outside, refuse
from .response import refuse_exposures

# What files use for "no data": rows of nines, the ends of integer types, and NetCDF's defaults.
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_ENDS = [255, 8888, 32767, 32768, 65535, 2**31, 2**32]
_HUGE = [1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.4e38, 3.402823e38, 1.797693e308]
_FILL_VALUES = np.array([*_NINES, *_ENDS, *_HUGE])


_AXIS_NAMES = [
    re.compile(
        rf"{word}|(^|[\W_])({short})$|(^|__){letter}(_?(coord|loc|utm))?$|utm_?{letter}$", re.I
    )
    for word, short, letter in [
        ("longitude|easting", "lon|long|lng", "x"),
        ("latitude|northing", "lat", "y"),
    ]
]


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
        suspects: Counter[tuple[int, float]] = Counter()
        while True:
            lower = columns.min(axis=1, where=counted, initial=np.inf)
            upper = columns.max(axis=1, where=counted, initial=-np.inf)
            ends = np.array([lower, upper])
            like_fills = np.isclose(np.abs(ends)[..., None], _FILL_VALUES, 2e-7, 0).any(axis=2)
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

    def warn_of_fill_values(self, names: Sequence[Any], groups: list[int]) -> None:
        """Warn of each common fill value that lies far outside the rest of its column."""
        found = []
        for (column, value), count in sorted(self.suspects.items()):
            lower, upper = self.lower[column], self.upper[column]
            # A small code, or a single value, could more easily be an honest reading.
            apart = 0.25 if count > 1 and abs(value) > 255 else 1.0
            is_apart = max(lower - value, value - upper) > apart * (upper - lower)
            if lower < upper and is_apart and column not in groups:
                where = f"column {names[column]!r} of X" if column < len(names) else "y"
                found.append(f"{value:.10g} in {count} rows of {where}")
        if found:
            warn(
                f"These look like fill values, far from all the others: {'; '.join(found[:5])}. If "
                "they stand for missing data, drop those rows."
            )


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
            "extrapolated trend. Check the order and the units of the coordinates."
        )
    if unseen.any() and warns:
        warn(
            f"Covariates lie far outside those of {subject}: "
            f"{_by_column(unseen, columns.covariate_names(names), 5)}. "
            "Their effect there is unknown, and standard errors are too small. Check for a "
            "category that no training row had, for other units, and for fill values."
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
            warn(
                f"The column {names[term.column]!r} has {len(unseen):,} level(s) that no training "
                f"row had, such as {(own or unseen.tolist())[:5]}. They get no effect, and wider "
                "intervals. Check their spelling and their type."
            )
    for column, known in columns.learner.classes if columns.learner else ():
        codes = read(X[:, [column]], slice(None))[:, 0]
        if count := np.sum(~np.isin(codes, known) & ~np.isnan(codes)):
            name = repr(names[column])
            warn(
                f"The regressor in `mean` has learnt an effect for each value of the column {name}"
                f", but {count:,} row(s) have a new value, so their intervals are too narrow. Fit "
                f"with effects={{{name}: 'group'}}, or give a day as `time`."
            )


def warn_of_other_coordinates(names: Sequence[Any], chosen: Array) -> None:
    """Warn if the default coordinates are not the columns whose names say that they are."""
    found = [[i for i, name in enumerate(names) if axis.search(str(name))] for axis in _AXIS_NAMES]
    if all(found) and not all(set(own) & set(chosen.tolist()) for own in found):
        taken, named = [names[i] for i in chosen[:2]], [names[own[0]] for own in found]
        warn(
            f"The columns {taken} are taken for the coordinates, since they come first, but X also "
            f"has {named}. Give coords={named}, or give coords={taken} to keep them."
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
            "say. Use predict_blocks on points that fill them, each with its own covariates."
        )


def _refuse_missing(counts: Array, names: Sequence[Any]) -> None:
    if counts.any():
        raise ValueError(
            f"X contains NaN or inf: {_by_column(counts, names)}. Drop those rows, or impute the "
            "covariates first, as SimpleImputer does. A learner in `mean` that accepts NaN can "
            "take the columns that have gaps in the training rows."
        )


def _by_column(counts: Array, names: Sequence[Any], most: int | None = None) -> str:
    listed = np.flatnonzero(counts)[:most].tolist()
    return ", ".join(f"{counts[i]} in column {names[i]!r}" for i in listed)
