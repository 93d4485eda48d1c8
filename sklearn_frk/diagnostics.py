"""Checks of a fit: residual autocorrelation, the semivariogram, and the profile in b."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted

from ._data.rows import read
from ._estimation.semivariogram import near_pairs, robust_semivariance
from ._frontend.arrays import finite_numbers
from ._frontend.features import features
from ._frontend.parameters import check_count, check_option
from ._frontend.regressor import FRKRegressor
from ._geometry import GEOMETRIES
from ._kriging.targets import points_of
from ._utils.memory import require_memory
from ._utils.typing import Array

__all__ = ["bandwidth_profile", "morans_i", "semivariogram"]

_SEMIVARIOGRAM_SITES = 1000


class MoransI(NamedTuple):
    """The result of `morans_i`."""

    statistic: float
    expected: float
    pvalue: float


class Semivariogram(NamedTuple):
    """The result of `semivariogram`."""

    distance: Array
    empirical: Array
    fitted: Array
    n_pairs: Array


def morans_i(
    coordinates: ArrayLike, residuals: ArrayLike, n_neighbors: int = 8, metric: str = "euclidean"
) -> MoransI:
    """Test whether neighbouring residuals are alike.

    On the residuals of the mean structure, a small p-value says that there is a spatial signal,
    without which an estimate of b cannot be trusted. On leave-one-out residuals, it says that
    the model has missed some.

    Parameters
    ----------
    coordinates : array-like of shape (n, d)
        The sites.
    residuals : array-like of shape (n,)
        One value for each.
    n_neighbors : int, default=8
        Each site's nearest others share its unit weight equally. Where several tie for the last
        place, all of those are left out.
    metric : {"euclidean", "great_circle"}, default="euclidean"
        As in `FRKRegressor`.

    Returns
    -------
    result : named tuple
        ``statistic``, its ``expected`` value without autocorrelation, and the one-sided
        ``pvalue`` from the normal approximation to its permutation distribution.
    """
    check_option("metric", metric, tuple(GEOMETRIES))
    sites, values = (
        finite_numbers("coordinates", coordinates),
        finite_numbers("residuals", residuals),
    )
    check_array(sites, ensure_2d=False, ensure_min_samples=4, input_name="coordinates")
    check_consistent_length(sites, values)
    sites, n = sites.reshape(len(sites), -1), len(sites)
    if values.ndim != 1 or not np.ptp(values):
        raise ValueError("residuals must be one-dimensional, and not all equal.")
    if metric == "great_circle" and sites.shape[1] != 2:
        raise ValueError(
            "metric='great_circle' needs coordinates of shape (n, 2): longitude and latitude."
        )
    geometry = GEOMETRIES[metric].enclosing(
        lambda function, combine: function(sites, np.ones(n), values)
    )
    n_neighbors = min(check_count("n_neighbors", n_neighbors), n - 2)
    require_memory(
        12 * n * n_neighbors,
        f"morans_i with {n_neighbors:,} neighbours of {n:,} sites",
        "Use a smaller n_neighbors, or a sample of the sites.",
    )
    first, second, _ = near_pairs(geometry.embed(sites), n_neighbors)
    if not len(first):
        raise ValueError("Every site's neighbours tie, as repeated sites do. Raise n_neighbors.")
    weights = sparse.csr_array((1 / np.bincount(first)[first], (first, second)), shape=(n, n))

    z = (values - values.mean()) / values.std()
    s0, expected = weights.sum(), -1 / (n - 1)
    statistic = z @ (weights @ z) / s0
    # Cliff and Ord's second moment under permutation of the values.
    s1 = (weights + weights.T).power(2).sum() / 2
    s2 = np.sum((weights.sum(axis=0) + weights.sum(axis=1)) ** 2)
    second_moment = (
        n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        - np.mean(z**4) * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    ) / ((n - 1) * (n - 2) * (n - 3) * s0**2)
    pvalue = ndtr((expected - statistic) / np.sqrt(second_moment - expected**2))
    return MoransI(float(statistic), expected, float(pvalue))


def semivariogram(
    model: FRKRegressor, X: Any, y: ArrayLike, n_bins: int = 15, max_distance: float | None = None
) -> Semivariogram:
    """Compare the semivariogram of the data with the one that the model implies.

    Both are averages over the same pairs, among a fixed draw of at most 1,000 rows, so they are
    comparable for an anisotropic or unstructured K too. Rows count as having v_δ = v_ε = 1.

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
        For each bin that has pairs: the mean ``distance``, the ``empirical`` semivariance by
        Cressie and Hawkins's estimator, the ``fitted`` one, and ``n_pairs``.
    """
    check_is_fitted(model)
    posterior = model._posterior
    residuals = finite_numbers("y", y)
    mean = model.predict_components(X).mean
    if residuals.shape != mean.shape:
        raise ValueError(
            f"y must have shape {mean.shape} for this model and X; got {residuals.shape}."
        )
    drawn = np.sort(np.random.default_rng(0).permutation(len(mean))[:_SEMIVARIOGRAM_SITES])
    residuals = (residuals - mean)[drawn].reshape(len(drawn), -1)
    rows = read(features(X, model), drawn)
    points = points_of(posterior, rows)

    S, K = posterior.basis.matrix(points), posterior.covariance.prior_factor(posterior.basis)
    covariance = np.hstack(
        [S @ K.solve(S[start : start + 100].T.toarray()) for start in range(0, len(drawn), 100)]
    )
    absorbed = posterior.design.regressors(rows) @ posterior.beta_root
    covariance -= absorbed @ absorbed.T  # what the estimate of β takes out of the residuals
    distance = posterior.design.columns.geometry.distance(pdist(points))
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
        places = field.correlation.places(points, 1.0)
        shared = field.correlation.covariances(places, places)[first, second]
    fitted += posterior.noise_variance + posterior.fine_variance * (1 - shared)

    bins = (distance / longest * check_count("n_bins", n_bins)).astype(int)
    empirical, counts = robust_semivariance(residuals[first] - residuals[second], bins)
    filled = counts > 0
    distance, fitted = (
        np.bincount(bins, part)[filled] / counts[filled] for part in (distance, fitted)
    )
    return Semivariogram(distance, empirical[filled], fitted, counts[filled])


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
    held = clone(model).set_params(method="em")
    return np.array(
        [held.set_params(b=b).fit(X, y, **fit_params).log_likelihood_ for b in np.ravel(bandwidths)]
    )
