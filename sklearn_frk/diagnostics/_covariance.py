"""Checks of the fitted covariance: the semivariogram, and the profile in b."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist
from sklearn.base import clone

from .._data.columns import Columns
from .._data.rows import Rows
from .._input.arguments import check_count
from .._input.arrays import refuse
from .._kriging.posterior import Posterior
from .._observation.observation_models import Generalized, ObservationModel
from .._utils.typing import Array
from .._utils.unwrapping import require_single_fit, unwrapped_with
from .._utils.workers import single_blas_thread, slices
from ._residuals import predicted_readings

_SEMIVARIOGRAM_SITES = 1000
_N_SIMULATIONS = 200
_ROWS_AT_ONCE = 100


class Semivariogram(NamedTuple):
    """The result of `semivariogram`."""

    distance: Array
    empirical: Array
    fitted: Array
    n_pairs: Array


@single_blas_thread()
def semivariogram(
    model: Any, X: Any, y: ArrayLike, n_bins: int = 15, max_distance: float | None = None
) -> Semivariogram:
    """Compare the semivariogram of the data with the one that the model implies.

    Both are averages over the same pairs, among a fixed draw of at most 1,000 rows, so they are
    comparable for an anisotropic or unstructured K too. Both are half of a mean squared
    difference: a robust estimator would lie well below the model's curve wherever roughness varies
    over the map. Rows count as having v_δ = v_ε = 1, times the local variance. Time, and any axis
    with a scale of its own, counts as so much distance as the fit has learnt.

    For "box_cox", both are on the transformed scale. For the other families they are those of an
    empirical link, such as log(y + ½), and the model's curve comes from 200 simulated data sets.

    Parameters
    ----------
    model : FRKRegressor, GeneralizedFRKRegressor or FRKClassifier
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
    model, X = unwrapped_with(model, X)
    require_single_fit(model, "semivariogram")
    predictive, readings = predicted_readings(model, X, y)
    if predictive.wanted.supports is not None or np.any(predictive.wanted.rows.shapes):
        raise ValueError(
            "A semivariogram compares points, and X holds polygons or lines. Give only its points, "
            "or check the fit with loo_predict and plot_calibration."
        )
    posterior = predictive.posterior
    random = np.random.default_rng(0)
    design = posterior.design
    observation = posterior.model.observation
    drawn = np.sort(random.permutation(len(readings))[:_SEMIVARIOGRAM_SITES])
    rows = predictive.wanted.rows.take(drawn)
    mean = design.regressors(rows) @ (design.least_squares + posterior.beta)
    exposure = design.columns.exposures(rows)[:, None]
    readings = readings[drawn].reshape(mean.shape)
    _require_possible(observation, readings, exposure)

    distance = _pair_distances(design.columns, rows)
    longest = distance.max(initial=0) / 3 if max_distance is None else max_distance
    near = distance < longest
    if not near.any():
        raise ValueError(
            f"No two rows are within max_distance={longest:g} of each other. Raise it."
        )
    first, second = (index[near] for index in np.triu_indices(len(drawn), 1))

    def semivariances(products: Array) -> Array:
        """Half the mean squared difference of each near pair, from a matrix of mean products."""
        squares = products.diagonal()
        return np.asarray((squares[first] + squares[second]) / 2 - products[first, second])

    def mean_products(y: Array) -> Array:
        """The products of each two rows' residuals, averaged over the columns of y."""
        residuals = observation.linearised(y, exposure) - mean
        return np.asarray(residuals @ residuals.T / residuals.shape[1])

    products = _residual_covariance(posterior, rows)
    if isinstance(observation, Generalized):
        zero = np.zeros(len(mean))
        draws = random.multivariate_normal(
            zero, products, _N_SIMULATIONS, check_valid="ignore", method="eigh"
        )
        f = mean + draws.T
        family = observation.family(posterior.model.values("family.*"))
        y_simulated = family.draw(family.link.inverse(f), exposure, np.random.RandomState(0))
        products = mean_products(np.maximum(y_simulated, 1e-300))
    else:
        products += np.diag(posterior.noise_at(rows) * getattr(observation, "v_noise", 1.0))

    bins = (distance[near] / longest * check_count("n_bins", n_bins)).astype(int)
    _, bins, counts = np.unique(bins, return_inverse=True, return_counts=True)

    def bin_means(of_pairs: Array) -> Array:
        return np.asarray(np.bincount(bins, of_pairs) / counts)

    return Semivariogram(
        distance=bin_means(distance[near]),
        empirical=bin_means(semivariances(mean_products(readings))),
        fitted=bin_means(semivariances(products)),
        n_pairs=counts,
    )


def _pair_distances(columns: Columns, rows: Rows) -> Array:
    """The distance between each pair of rows, along any further axes too, as ``pdist`` lists it."""
    geometry = columns.geometry
    points = columns.points(rows)
    places = geometry.places(points)
    distance = geometry.distance(pdist(places))
    if geometry.further:
        distance = np.hypot(distance, pdist(points[:, places.shape[1] :]))
    return np.asarray(distance)


def _residual_covariance(posterior: Posterior, rows: Rows) -> Array:
    """The prior covariance of Sη + δ at some rows, less what the estimate of β absorbs."""
    design = posterior.design
    errors = posterior.model.errors
    points = design.columns.points(rows)
    regressors = design.regressors(rows)
    (S,) = design.columns.nodes(rows).matrices(posterior.basis)
    precision = posterior.prior_factor()
    covariance = np.hstack(
        [S @ precision.solve(S[run].T.toarray()) for run in slices(len(rows), _ROWS_AT_ONCE)]
    )
    absorbed = regressors @ posterior.beta_root
    variance = errors.fine * posterior.local_variance(points)
    if errors.correlation is None:
        keys = design.columns.keys(rows)
        of_delta = variance * (keys[:, None] == keys)
    else:
        with_height = errors.correlation.points(design, points, regressors)
        packed = errors.correlation.pack(with_height, variance)
        of_delta = errors.correlation.covariances(packed, packed)
    return np.asarray(covariance + of_delta - absorbed @ absorbed.T)


def _require_possible(observation: ObservationModel, y: Array, exposure: Array) -> None:
    """Refuse readings that have no value on the scale of the link or the transform."""
    with np.errstate(all="ignore"):
        is_possible = np.isfinite(observation.linearised(y, exposure))
    refuse(np.count_nonzero(~is_possible), "y", "outside the range of the model's family")


def bandwidth_profile(
    model: Any, X: Any, y: ArrayLike, bandwidths: ArrayLike, **fit_params: Any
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
    model, X = unwrapped_with(model, X)
    if not isinstance(getattr(model, "covariance", ""), str):
        raise ValueError("A given covariance leaves no b to vary. Use covariance='matern'.")
    held = clone(model).set_params(b_bounds="fixed")
    fits = (held.set_params(b=b).fit(X, y, **fit_params) for b in np.ravel(bandwidths))
    return np.array([fit.log_likelihood_ for fit in fits])
