"""Checks of the fitted covariance: the semivariogram, and the profile in b."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._data.rows import read
from .._estimators.regressor import FRKRegressor
from .._input.arguments import check_count
from .._input.arrays import finite_numbers
from .._input.features import features
from .._input.geometries import locate
from .._input.response import require_gaussian
from .._utils.typing import Array

_SEMIVARIOGRAM_SITES = 1000


class Semivariogram(NamedTuple):
    """The result of `semivariogram`."""

    distance: Array
    empirical: Array
    fitted: Array
    n_pairs: Array


def semivariogram(
    model: FRKRegressor, X: Any, y: ArrayLike, n_bins: int = 15, max_distance: float | None = None
) -> Semivariogram:
    """Compare the semivariogram of the data with the one that the model implies.

    Both are averages over the same pairs, among a fixed draw of at most 1,000 rows, so they are
    comparable for an anisotropic or unstructured K too. Both are half of a mean squared
    difference: a robust estimator would lie well below the model's curve wherever roughness varies
    over the map. Rows count as having v_δ = v_ε = 1, times the local variance. Time, and any axis
    with a scale of its own, counts as so much distance as the fit has learnt.

    Parameters
    ----------
    model : FRKRegressor
        A fitted model.
    X, y : array-like
        The training data. The fitted mean structure is taken from y.
    n_bins : int, default=15
        The number of equal bins of distance.
    max_distance : float, default=None
        The longest distance; by default a third of the longest between the rows.

    Returns
    -------
    result : named tuple of ndarrays
        For each bin that has pairs: the mean ``distance``, the ``empirical`` semivariance, the
        ``fitted`` one, and ``n_pairs``.
    """
    require_gaussian(model, "A semivariogram")
    check_is_fitted(model)
    posterior, located = model._posterior, locate(X, model)
    if located.outlines is not None:
        raise ValueError(
            "A semivariogram compares points, and X holds polygons or lines. Give only its points, "
            "or check the fit with loo_predict and plot_calibration."
        )
    residuals = finite_numbers("y", y)
    mean = model.predict_components(X).mean
    if residuals.shape != mean.shape:
        raise ValueError(
            f"y must have shape {mean.shape} for this model and X; got {residuals.shape}."
        )
    drawn = np.sort(np.random.default_rng(0).permutation(len(mean))[:_SEMIVARIOGRAM_SITES])
    residuals = (residuals - mean)[drawn].reshape(len(drawn), -1)
    design = posterior.design
    rows = design.columns.completed(read(features(located.X, model), drawn))
    points = design.columns.points(rows)

    S, K = posterior.basis.matrix(points), posterior.prior_factor()
    covariance = np.hstack(
        [S @ K.solve(S[start : start + 100].T.toarray()) for start in range(0, len(drawn), 100)]
    )
    absorbed = design.regressors(rows) @ posterior.beta_root
    covariance -= absorbed @ absorbed.T  # what the estimate of β takes out of the residuals
    geometry = design.columns.geometry
    places = geometry.places(points)
    distance = geometry.distance(pdist(places))
    if geometry.further:
        distance = np.hypot(distance, pdist(points[:, places.shape[1] :]))
    longest = distance.max(initial=0) / 3 if max_distance is None else max_distance
    near = distance < longest
    if not near.any():
        raise ValueError(
            f"No two rows are within max_distance={longest:g} of each other. Raise it."
        )
    first, second = (index[near] for index in np.triu_indices(len(drawn), 1))
    distance = distance[near]
    fitted = (covariance[first, first] + covariance[second, second]) / 2 - covariance[first, second]
    shared = distance == 0
    if (field := posterior.fine_field) is not None:
        of_delta = field.correlation.points(design, points, design.regressors(rows))
        places = field.correlation.pack(of_delta, 1.0)
        shared = field.correlation.covariances(places, places)[first, second]
    local = posterior.local_variance(points)
    nugget = posterior.local_noise(local) + posterior.model.errors.fine * local
    fitted += (nugget[first] + nugget[second]) / 2
    fitted -= posterior.model.errors.fine * np.sqrt(local[first] * local[second]) * shared
    empirical = np.mean((residuals[first] - residuals[second]) ** 2, axis=1) / 2

    bins = (distance / longest * check_count("n_bins", n_bins)).astype(int)
    _, bins, counts = np.unique(bins, return_inverse=True, return_counts=True)
    distance, empirical, fitted = (
        np.bincount(bins, part) / counts for part in (distance, empirical, fitted)
    )
    return Semivariogram(distance, empirical, fitted, counts)


def bandwidth_profile(
    model: FRKRegressor, X: Any, y: ArrayLike, bandwidths: ArrayLike, **fit_params: Any
) -> Array:
    """Refit the model at each of several fixed bandwidths.

    Parameters
    ----------
    model : FRKRegressor
        Its parameters are used, and it is left as it is. The knots do not depend on b.
    X, y : array-like
        The training data.
    bandwidths : array-like of shape (n_bandwidths,)
        Values of b, each for all resolutions.
    **fit_params
        Passed to ``fit``.

    Returns
    -------
    log_likelihood : ndarray of shape (n_bandwidths,)
        The restricted log-likelihood at each.
    """
    if not isinstance(getattr(model, "covariance", ""), str):
        raise ValueError("A given covariance leaves no b to vary. Use covariance='matern'.")
    held = clone(model).set_params(method="em")
    return np.array(
        [held.set_params(b=b).fit(X, y, **fit_params).log_likelihood_ for b in np.ravel(bandwidths)]
    )
