"""Residuals that are standard normal under the model, and the rows whose residuals are gross."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted, check_random_state

from .._data.rows import read
from .._estimators.base import BaseFRK
from .._estimators.covariance import FittedCovariance
from .._estimators.latent import LatentFRK
from .._estimators.regressor import FRKRegressor
from .._fitting.choices.outliers import GROSS
from .._input.arrays import finite_numbers
from .._kriging.predictive import Predictive
from .._utils.typing import Array
from .._utils.workers import single_blas_thread


@single_blas_thread()
def quantile_residuals(model: Any, y: Any, *, X: Any = None, random_state: Any = 0) -> Array:
    """Give the randomised quantile residuals of Dunn and Smyth (1996).

    Each is the normal score of a reading within its predictive distribution. A count or a zero
    spans a range of scores, from which one is drawn. So under a right model they are standard
    normal, with no pattern. With normal errors, they are the errors over their deviations.

    Parameters
    ----------
    model : FRKRegressor, GeneralizedFRKRegressor or FRKClassifier
        A fitted model.
    y : array-like of shape (n,)
        The readings or the labels.
    X : array-like of shape (n, n_features), default=None
        Held-out rows. By default the training rows, each predicted from the others.
    random_state : int, RandomState or None, default=0
        The seed.

    Returns
    -------
    residuals : ndarray of the shape of y
        Except for "box_cox", a family's come from ranks among simulated readings,
        and so never pass ±4.
    """
    if not isinstance(model, BaseFRK):
        mean, std = model.predict(X, return_std=True, include_noise=True)
        return np.asarray((_matching(finite_numbers("y", y), mean.shape, X) - mean) / std)
    predictive, readings = predicted_readings(model, X, y)
    uniform = check_random_state(random_state).random_sample(readings.shape)
    return predictive.readings().normal_scores(readings, uniform)


def predicted_readings(model: BaseFRK, X: Any, y: Any) -> tuple[Predictive, Array]:
    """The distribution at held-out rows, or at the training rows left out in turn, and their y."""
    predictive = model._left_out() if X is None else model._at(X)
    return predictive, _matching(model._numeric_y(y), (len(predictive), *model._field_shape), X)


def _matching(y: Array, shape: tuple[int, ...], X: Any) -> Array:
    if y.shape != shape:
        whose = "the training y" if X is None else "the y of X"
        raise ValueError(f"y must be {whose}, of shape {shape}; got {y.shape}.")
    return y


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
    if isinstance(model, LatentFRK):
        raise TypeError(
            f"find_outliers needs an FRKRegressor. To check a {type(model).__name__}, use "
            "diagnostics.quantile_residuals."
        )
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
    robust.set_params(mean=None)
    X = rows.X if rows.learnt is None else np.column_stack([read(rows.X, slice(None)), rows.learnt])
    if isinstance(model.covariance, FittedCovariance):  # it would miss the names and the dates
        robust.set_params(covariance="matern")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user's own fit has given them
        robust.fit(X, rows.y, rows.weight, rows.v_fine)
        mean, std = robust.loo_predict(return_std=True, include_noise=True)
    is_far = np.any(np.abs(rows.y - mean) > threshold * std + 1e-300, axis=1)
    is_far[robust.outliers_] |= threshold <= GROSS
    return np.flatnonzero(is_far & (rows.weight > 0))
