"""One column's part of the linear predictor, with nothing of the spatial field."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._data.rows import Rows, read
from .._data.supports import Nodes
from .._model.terms.column_effects import ColumnEffect, RandomIntercept, SetIntercept, VaryingSlope
from .._utils.typing import Array, Sparse
from .._utils.workers import slices
from .posterior import Posterior

_MOST_DENSE = 500  # up to so many columns of S, a term's whole covariance is solved for
_COLUMNS_AT_ONCE = 50


def column_effect(posterior: Posterior, rows: Rows, column: int) -> tuple[Array, Array]:
    """The mean and the variance of a column's effect at dense rows, centred on the training rows.

    For a varying slope they are those of the slope itself.
    """
    design = posterior.design
    rows = posterior.as_extrapolated(rows)
    _, slopes = design.columns.by_column(design.rotation)
    slope = slopes[column]  # the column's slope is this combination of the working β
    knots = posterior.basis.knots
    for term, run in zip(posterior.model.terms, knots.runs + knots.effect_runs, strict=False):
        if isinstance(term, SetIntercept):
            continue
        if isinstance(term, ColumnEffect) and term.column == column:
            return _term_effect(posterior, rows, term, run, slope)
    on_beta = np.outer(rows.X[:, column] - _training_mean(posterior, column), slope)
    mean = on_beta @ (design.least_squares + posterior.beta)
    return mean, np.sum((on_beta @ posterior.beta_root) ** 2, axis=1)


def _term_effect(
    posterior: Posterior, rows: Rows, term: ColumnEffect, run: slice, slope: Array
) -> tuple[Array, Array]:
    """The mean and the variance of a term, whose part of η is ``run``, plus its linear part."""
    design = posterior.design
    points = design.columns.points(rows)
    if isinstance(term, VaryingSlope):  # the slope is the effect of a step of 1 from the mean
        values = np.full(len(rows), term.mean_value + 1)
        centre = np.zeros(len(term))
    else:
        values = rows.X[:, term.column]
        centre = term.mean_row
    steps = np.zeros(len(rows)) if isinstance(term, RandomIntercept) else values - term.mean_value
    on_beta = np.outer(steps, slope)
    on_eta = term.matrix(values, Nodes.of(points, design.columns.supports(rows)))
    eta = posterior.eta[run]
    mean = on_beta @ (design.least_squares + posterior.beta) + on_eta @ eta - centre @ eta

    coupling = posterior.coupling[run]
    loadings = (on_beta - on_eta @ coupling + centre @ coupling) @ posterior.beta_root
    missed = term.missed_variance(values, points, posterior.model.values(f"{term.name}.*"))
    given_beta = _centred_forms(posterior, on_eta, centre, run)
    return mean, given_beta + np.sum(loadings**2, axis=1) + missed


def _centred_forms(posterior: Posterior, rows: Sparse, centre: Array, run: slice) -> Array:
    """(s − c)' M⁻¹ (s − c) for each row s of one term's columns, and their mean row c."""
    factor = posterior.factor
    order = len(posterior.eta)
    count = len(centre)
    if count <= _MOST_DENSE:
        unit_vectors = (
            np.eye(order, part.stop - part.start, -run.start - part.start)
            for part in slices(count, _COLUMNS_AT_ONCE)
        )
        covariance = np.hstack([factor.solve(part)[run] for part in unit_vectors])
        forms = rows.multiply(rows @ covariance).sum(axis=1)
        with_centre = covariance @ centre
    else:
        padded_rows = rows @ sparse.eye_array(count, order, k=run.start)
        forms = factor.quadratic_forms(padded_rows.tocsr())
        with_centre = factor.solve(np.pad(centre, (run.start, order - run.stop)))[run]
    return np.asarray(np.maximum(forms - 2 * (rows @ with_centre) + centre @ with_centre, 0))


def _training_mean(posterior: Posterior, column: int) -> float:
    """The weighted mean of a linear column over the training rows."""
    design = posterior.design
    if len(design.regressor_means):
        return float(design.columns.by_column(design.regressor_means)[1][column])
    rows = posterior.training_rows("predict_effect of a model from an earlier release").rows
    return float(np.average(read(rows.X[:, [column]], slice(None))[:, 0], weights=rows.weight))
