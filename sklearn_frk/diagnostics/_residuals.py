"""Residuals that are standard normal under the model, whatever its family."""

from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_random_state

from .._estimators.latent import LatentFRK
from .._input.arrays import finite_numbers
from .._utils.typing import Array
from .._utils.workers import single_blas_thread


@single_blas_thread()
def quantile_residuals(model: Any, y: Any, *, X: Any = None, random_state: Any = 0) -> Array:
    """Give the randomised quantile residuals of Dunn and Smyth (1996).

    Each is the normal score of a reading within its predictive distribution. A count or a zero
    spans a range of scores, from which one is drawn. So under a right model they are standard
    normal, with no pattern. For an `FRKRegressor`, they are the errors over their deviations.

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
        A family's come from ranks among simulated readings, and so seldom pass ±4.
    """
    if not isinstance(model, LatentFRK):
        asked = {"return_std": True, "include_noise": True}
        mean, std = model.loo_predict(**asked) if X is None else model.predict(X, **asked)
        return np.asarray((_matching(finite_numbers("y", y), mean.shape, X) - mean) / std)
    response = model._left_out() if X is None else model._response(model._places(X))
    readings = _matching(model._readings(y), (len(response),), X)
    return np.asarray(ndtri(response.ranks(readings, check_random_state(random_state))))


def _matching(y: Array, shape: tuple[int, ...], X: Any) -> Array:
    if y.shape != shape:
        whose = "the training y" if X is None else "the y of X"
        raise ValueError(f"y must be {whose}, of shape {shape}; got {y.shape}.")
    return y
