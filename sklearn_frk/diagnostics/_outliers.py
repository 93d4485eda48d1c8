"""Training rows that their neighbours contradict grossly."""

import warnings
from numbers import Real

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._estimators.covariance import FittedCovariance
from .._estimators.regressor import FRKRegressor
from .._fitting.choices.outliers import GROSS
from .._input.response import require_gaussian
from .._utils.typing import Array


def find_outliers(model: FRKRegressor, threshold: float = 5.0) -> Array:
    """Find the training rows that their neighbours contradict grossly.

    An outlier inflates the fitted variances, which hides others, and it makes its neighbours look
    wrong too. So rows are judged by a second fit, with ``robust=True``. Unlike ``outliers_``, the
    result also has real extremes, and errors that do the map little harm.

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
    robust = clone(model).set_params(robust=True, metric=model.metric_, **columns.as_arguments())
    robust.set_params(mean=None)  # the kept rows have its prediction
    if isinstance(model.covariance, FittedCovariance):  # it would miss the names and the dates
        robust.set_params(covariance="matern")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user's own fit has given them
        robust.fit(rows.X, rows.y, rows.weight, rows.v_fine)
        mean, std = robust.loo_predict(return_std=True, include_noise=True)
    is_far = np.any(np.abs(rows.y - mean) > threshold * std + 1e-300, axis=1)
    is_far[robust.outliers_] |= threshold <= GROSS
    return np.flatnonzero(is_far & (rows.weight > 0))
