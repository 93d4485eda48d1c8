"""Columns whose values mark sets of rows that differ as a whole, such as days, batches or classes.

A learner or a curve in such a column would learn each set's own effect, which new sets do not
share. So those sets get a random intercept.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import bdtrc

from ..._data.design import Design
from ..._data.observations import Observations
from ..._data.row_folds import RowFolds, district_column
from ..._data.rows import Rows
from ..._geometry.spatial_folds import distinct_rows
from ..._model.model import Model
from ..._model.terms.column_effects import SetIntercept
from ..._utils.typing import Array
from ..nearest_kriging import N_NEAREST, NearestKriging
from ..sampling import sample_readings
from ..settings import Settings

_MOST_SETS = 500  # more are too many for a curve to follow, and slow to fit
_FEW_SETS = 50  # more leave the error of a mere slope small
_MOST_KINDS = 3
_FEWEST_VALUES = 6
_LEVEL = 0.001
_HARMFUL_SHARE = 0.1  # of the errors' variance, at which 95% intervals would hold 93.7%


def with_shared_values(data: Observations, settings: Settings) -> Observations:
    """The data with the covariates marked whose values are shared by districts or other sets."""
    if isinstance(settings.covariance, Model):
        terms = settings.covariance.terms
        shared = [term.column for term in terms if isinstance(term, SetIntercept)]
    elif settings.is_textbook or not len(data.design.columns.covariates):
        return data
    else:
        shared = _shared_columns(data, settings)
    if not shared:
        return data
    training = replace(data.training, columns=replace(data.training.columns, shared=tuple(shared)))
    design = replace(data.design, columns=replace(data.design.columns, shared=tuple(shared)))
    marked = replace(data, training=training, design=design)
    marked.share_footprints(data)
    return marked


def _shared_columns(data: Observations, settings: Settings) -> list[int]:
    """A column for each kind of set that neither a group nor the time accounts for."""
    design = data.design
    columns = design.columns
    rows = sample_readings(data)
    X = rows.X
    known = [*columns.groups, *columns.coordinates[-1:][: columns.time_kind is not None]]
    counts = {int(column): len(np.unique(X[:, column])) for column in columns.covariates}
    tied = [
        column
        for column in sorted(counts, key=counts.__getitem__)
        if _FEWEST_VALUES <= counts[column] <= min(len(X) / 2, _MOST_SETS)
        and not any(_determines(X[:, other], X[:, column]) for other in known)
    ]
    if not tied:
        return []

    def could_mislead(column: int) -> bool:
        is_flexible = settings.learner is not None or column in dict(columns.effects)
        return is_flexible or (counts[column] <= _FEW_SETS and bool(np.any(X[:, column] % 1)))

    y = rows.y[:, 0] / columns.exposures(rows) if data.family else design.y(rows)[:, 0]
    found = district_column(columns, X, tied)
    found += _columns_of_sets(design, rows, y, list(filter(could_mislead, tied)))
    shared: list[int] = []
    for column in found:
        is_repeated = any(_determines(X[:, other], X[:, column]) for other in shared)
        if not is_repeated and len(shared) < _MOST_KINDS and _has_few_values(data, column):
            shared.append(column)
    return shared


def _determines(first: Array, second: Array) -> bool:
    """Whether rows that agree in the first column agree in the second."""
    first = np.nan_to_num(first, nan=np.inf)
    return len(distinct_rows(np.column_stack([first, second]))[0]) == len(np.unique(first))


def _has_few_values(data: Observations, column: int) -> bool:
    values = data.training.source.reduce(partial(_values, column), np.union1d)
    return len(values) <= _MOST_SETS


def _values(column: int, rows: Rows) -> Array:
    return np.unique(rows.X[:, column])[: _MOST_SETS + 1]


def _columns_of_sets(design: Design, rows: Rows, y: Array, candidates: list[int]) -> list[int]:
    """The candidate columns whose tied rows share a random effect."""
    if not candidates:
        return []
    fold = RowFolds.of(design.columns, rows.X).of_places(rows.X)
    if len(y) - np.bincount(fold).max() <= N_NEAREST:
        return []
    errors = _held_out_errors(design, rows, y, fold)
    return [column for column in candidates if _has_sets(rows.X[:, column], fold, errors)]


def _held_out_errors(design: Design, rows: Rows, y: Array, fold: Array) -> Array:
    """The errors of kriging y from the other folds of places, with linear covariates."""
    kriging = NearestKriging.of(design.columns.points(rows), rows.weight)
    table = np.column_stack([design.table(rows)[:, : design.rank], y])
    residuals = kriging.residuals(table, design.rank)
    errors = np.empty(len(y))
    kriging = kriging.fitted(residuals)
    for number in np.unique(fold):
        own = np.flatnonzero(fold == number)
        errors[own] = kriging.without(own).errors(residuals, own)[0][:, 0]
    return errors


def _has_sets(column: Array, fold: Array, errors: Array) -> bool:
    """Whether the mean errors of successive values zigzag by more than their scatter explains.

    A curve or a step in the column does not: it moves few values off the line between their two
    neighbours, or moves successive ones the same way.
    """
    values, means, variances, counts = _means_by_value(column, fold, errors)
    if len(values) < _FEWEST_VALUES:
        return False
    # A bend is a mean's distance from the line between its two neighbours, with weights of norm 1.
    below = (values[2:] - values[1:-1]) / (values[2:] - values[:-2])
    weights = np.column_stack([-below, np.ones(len(below)), below - 1])
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    triples = np.arange(len(below))[:, None] + np.arange(3)
    bends = np.sum(weights * means[triples], axis=1)
    # The variance of each bend, from its own values' scatter and from that of all values.
    pooled_variance = np.average(variances, weights=counts - 1)
    own = np.sum(weights**2 * (variances / counts)[triples], axis=1)
    pooled = np.sum(weights**2 * (pooled_variance / counts)[triples], axis=1)
    n_large = np.sum(bends**2 > 1.96**2 * np.maximum(own, pooled))
    is_significant = bdtrc(n_large - 1, len(bends), 0.05) < _LEVEL
    is_harmful = np.mean(bends**2 - own) > _HARMFUL_SHARE * errors.var()
    alternates = bends[1:] @ bends[:-1] < 0
    return bool(is_significant and is_harmful and alternates)


def _means_by_value(column: Array, fold: Array, errors: Array) -> tuple[Array, ...]:
    """The values that occur in several folds, with the mean, variance and count of their errors.

    Each fold gives a value one mean error, since the rows of a plot are alike in any case.
    """
    is_given = ~np.isnan(column)
    cells, cell = distinct_rows(np.column_stack([column, fold])[is_given])
    cell_means = np.bincount(cell, errors[is_given]) / np.bincount(cell)
    values, value, counts = np.unique(cells[:, 0], return_inverse=True, return_counts=True)
    means = np.bincount(value, cell_means) / counts
    variances = np.bincount(value, (cell_means - means[value]) ** 2) / np.maximum(counts - 1, 1)
    return tuple(part[counts > 1] for part in (values, means, variances, counts))
