"""Training rows that their neighbours contradict grossly."""

import warnings
from numbers import Real

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._data.rows import Rows
from .._estimators.regressor import FRKRegressor
from .._input.response import require_gaussian
from .._utils.typing import Array

_MOST_FITS, _MOST_SUSPECTS = 6, 0.1
_INFLATED = 0.8  # a usual residual below this, in standard errors, shows that those are too wide
_MEDIAN_SIZE = 0.6745  # of a standard normal


def find_outliers(model: FRKRegressor, threshold: float = 5.0) -> Array:
    """Find the training rows that their neighbours contradict grossly.

    An outlier inflates the fitted variances, which hides others, and it makes its neighbours look
    wrong too. So suspects are set aside, and judged by a fit without them. If there are any, this
    costs from one to six fits.

    Parameters
    ----------
    model : FRKRegressor
        A model fitted in memory. It is left as it is.
    threshold : float, default=5.0
        How many standard errors a row must lie from what the others predict; in any one column of
        a 2-D y.

    Returns
    -------
    rows : ndarray of ints
        Their positions in the training data, in rising order.
    """
    require_gaussian(model, "find_outliers")
    check_is_fitted(model)
    if not (isinstance(threshold, Real) and threshold >= 2):
        raise ValueError(f"threshold must be a number of at least 2; got {threshold!r}.")
    rows = model._posterior.training_rows("find_outliers").rows
    columns = model._posterior.design.columns
    if columns.quadrature is not None:
        raise ValueError(
            "find_outliers needs a model fitted on points. For polygons or lines, compare y with "
            "loo_predict(return_std=True, include_noise=True)."
        )
    coords = columns.coordinates.tolist()  # the kept rows have no names
    time = None if columns.time_kind is None else coords.pop()
    suspects = np.zeros(len(rows), dtype=bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user's own fit has given them
        sizes = _sizes(model, rows, suspects)
        for _ in range(_MOST_FITS):
            # Until the worst are gone, standard errors are too wide for the other rows.
            worst, usual = sizes.max(axis=1), np.median(sizes[rows.weight > 0]) / _MEDIAN_SIZE
            limit = threshold * (usual if usual < _INFLATED else 1)
            found = worst > max(limit, np.quantile(worst, 1 - _MOST_SUSPECTS))
            if np.array_equal(found, suspects):
                break
            suspects = found
            model = clone(model).set_params(coords=coords, time=time, metric=model.metric_)
            model.fit(rows.X, rows.y, rows.weight * ~suspects, rows.v_fine)
            sizes = _sizes(model, rows, suspects)
    return np.flatnonzero(sizes.max(axis=1) > threshold)


def _sizes(model: FRKRegressor, rows: Rows, set_aside: Array) -> Array:
    """How many standard errors each row lies from what the other fitted rows predict."""
    mean, std = model.loo_predict(return_std=True, include_noise=True)
    if set_aside.any():  # the model does not know their weights
        aside = rows.take(np.flatnonzero(set_aside))
        _, std[set_aside] = model.predict(
            aside.X, True, include_noise=True, v_fine=aside.v_fine, v_noise=1 / aside.weight
        )
    sizes = np.abs(rows.y - mean.reshape(rows.y.shape)) / (std.reshape(rows.y.shape) + 1e-300)
    return np.asarray(sizes * (rows.weight > 0)[:, None])
