"""One column's part of the linear predictor, with nothing of the spatial field."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._data.rows import Rows, read
from .._data.supports import Nodes
from .._model.terms.column_effects import ColumnEffect, RandomIntercept, VaryingSlope
from .._utils.typing import Array, Sparse
from .._utils.workers import slices

if TYPE_CHECKING:
    from .posterior import Posterior

_MOST_DENSE = 500  # up to so many columns of S, a term's whole covariance is solved for


def column_effect(posterior: Posterior, rows: Rows, column: int) -> tuple[Array, Array]:
    """The mean and the variance of a column's effect at dense rows, centred on the training rows.

    For a varying slope they are those of the slope itself.
    """
    design, columns = posterior.design, posterior.design.columns
    slope = columns.by_column(design.rotation)[1][column]  # on the working β
    values, terms = rows.X[:, column], posterior.model.terms
    knots = posterior.basis.knots
    runs = zip(terms, knots.runs + knots.effect_runs, strict=False)
    own = [(term, run) for term, run in runs if getattr(term, "column", None) == column]
    if not own:
        on_beta = np.outer(values - _training_mean(posterior, column), slope)
        mean = on_beta @ (design.least_squares + posterior.beta)
        return mean, np.sum((on_beta @ posterior.beta_root) ** 2, axis=1)

    ((term, run),) = own
    assert isinstance(term, ColumnEffect)
    nodes, centre = Nodes.of(columns.points(rows), columns.supports(rows)), term.mean_row
    if isinstance(term, VaryingSlope):  # the slope is the effect of a step of 1 from the mean
        values, centre = np.full(len(rows), term.mean_value + 1), np.zeros(len(term))
    steps = 0 * rows.weight if isinstance(term, RandomIntercept) else values - term.mean_value
    on_beta, on_eta = np.outer(steps, slope), term.matrix(values, nodes)
    eta, coupling = posterior.eta[run], posterior.coupling[run]
    mean = on_beta @ (design.least_squares + posterior.beta) + on_eta @ eta - centre @ eta
    loadings = (on_beta - on_eta @ coupling + centre @ coupling) @ posterior.beta_root
    missed = term.missed_variance(
        values, columns.points(rows), posterior.model[f"{term.name}.variance"]
    )
    given_beta = _centred_forms(posterior, on_eta, centre, run)
    return mean, given_beta + np.sum(loadings**2, axis=1) + missed


def _centred_forms(posterior: Posterior, rows: Sparse, centre: Array, run: slice) -> Array:
    """(s − c)' M⁻¹ (s − c) for each row s of one term's columns, and their mean row c."""
    factor, order, count = posterior.factor, len(posterior.eta), len(centre)
    if count <= _MOST_DENSE:
        units = (
            np.eye(order, part.stop - part.start, -run.start - part.start)
            for part in slices(count, 50)
        )
        covariance = np.hstack([factor.solve(part)[run] for part in units])
        forms, with_centre = rows.multiply(rows @ covariance).sum(axis=1), covariance @ centre
    else:
        forms = factor.quadratic_forms((rows @ sparse.eye_array(count, order, k=run.start)).tocsr())
        with_centre = factor.solve(np.pad(centre, (run.start, order - run.stop)))[run]
    return np.asarray(np.maximum(forms - 2 * (rows @ with_centre) + centre @ with_centre, 0))


def _training_mean(posterior: Posterior, column: int) -> float:
    """The weighted mean of a linear column over the training rows."""
    design = posterior.design
    if len(design.regressor_means):
        return float(design.columns.by_column(design.regressor_means)[1][column])
    rows = posterior.training_rows("predict_effect of a model from an earlier release").rows
    return float(np.average(read(rows.X[:, [column]], slice(None))[:, 0], weights=rows.weight))
