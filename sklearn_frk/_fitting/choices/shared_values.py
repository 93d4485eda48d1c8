"""Columns whose values mark sets of rows that differ as a whole, such as days, batches or classes.

A learner or a curve in such a column learns each set's own effect, which new sets do not share.
"""

import numpy as np
from scipy.special import bdtrc

from ..._data.design import Design
from ..._data.row_folds import RowFolds
from ..._data.rows import Rows
from ..._geometry.spatial_folds import distinct_rows
from ..._utils.typing import Array
from ..nearest_kriging import N_NEAREST, NearestKriging

_MOST_ROWS = 20_000
_FEWEST_VALUES = 6
_LEVEL = 0.001
_HARMFUL_SHARE = 0.1  # of the errors' variance, at which 95% intervals would hold 93.7%


def columns_of_sets(design: Design, rows: Rows, y: Array, candidates: Array) -> dict[int, Array]:
    """The candidate columns whose tied rows share a random effect, with their distinct values."""
    values = {int(column): _distinct(rows.X[:, column]) for column in candidates}
    tied = [column for column, own in values.items() if _FEWEST_VALUES <= len(own) <= len(y) / 2]
    if not tied:
        return {}
    kept = np.random.RandomState(0).permutation(len(y))[:_MOST_ROWS]
    rows = rows.take(kept)
    y = y[kept]
    fold = RowFolds.of(design.columns, rows.X).of_places(rows.X)
    if len(y) - np.bincount(fold).max() <= N_NEAREST:
        return {}
    errors = _held_out_errors(design, rows, y, fold)
    return {column: values[column] for column in tied if _has_sets(rows.X[:, column], fold, errors)}


def _distinct(values: Array) -> Array:
    return np.unique(values[~np.isnan(values)])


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
