"""Checks of the fitted covariance: the semivariogram, and the profile in b."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._data.rows import Rows
from .._input.arrays import refuse
from .._kriging.posterior import Posterior
from .._observation.observation_models import Generalized, ObservationModel
from .._utils.typing import Array
from .._utils.unwrapping import require_single_fit, unwrapped_with
from .._utils.workers import single_blas_thread, slices
from ._pairs import Pairs, binned_pairs
from ._residuals import predicted_readings

_MODELLED_ROWS = 2000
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

    The data's takes the pairs that `experimental_variogram` does. The model's takes those of them
    that lie among 2,000 rows, so the two compare for an anisotropic or unstructured K too. Both are
    half of a mean squared difference: a robust estimator would lie well below the model's curve
    wherever roughness varies over the map. Rows count as having v_δ = v_ε = 1, times the local
    variance. Time, and any axis with a scale of its own, counts as so much distance as the fit has
    learnt.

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
        The longest distance; by default a third of the diagonal of the rows' bounding box.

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
    design = posterior.design
    columns = design.columns
    observation = posterior.model.observation
    rows = predictive.wanted.rows.take(slice(None))
    mean = design.regressors(rows) @ (design.least_squares + posterior.beta)
    exposure = columns.exposures(rows)[:, None]
    readings = readings.reshape(mean.shape)
    _require_possible(observation, readings, exposure)
    residuals = observation.linearised(readings, exposure) - mean

    bins = list(binned_pairs(columns.geometry, columns.points(rows), n_bins, max_distance))
    modelled = _modelled_rows(bins, len(rows))
    products = _expected_products(posterior, rows.take(modelled), mean[modelled])
    positions = np.full(len(rows), -1)
    positions[modelled] = np.arange(len(modelled))

    def empirical(pairs: Pairs) -> float:
        squares = (np.square(field[pairs.first] - field[pairs.second]) for field in residuals.T)
        return float(np.mean([own.mean() for own in squares])) / 2

    def fitted(pairs: Pairs) -> float:
        ends = positions[[pairs.first, pairs.second]]
        first, second = ends[:, ends.min(axis=0) >= 0]
        squares = products.diagonal()
        return float(np.mean((squares[first] + squares[second]) / 2 - products[first, second]))

    return Semivariogram(
        distance=np.array([pairs.distance.mean() for pairs in bins]),
        empirical=np.array(list(map(empirical, bins))),
        fitted=np.array(list(map(fitted, bins))),
        n_pairs=np.array([len(pairs.distance) for pairs in bins]),
    )


def _modelled_rows(bins: list[Pairs], n_rows: int) -> Array:
    """All of a few rows. Of many, the ends of as many random pairs from each bin."""
    if n_rows <= _MODELLED_ROWS:
        return np.arange(n_rows)
    random = np.random.default_rng(0)
    count = max(_MODELLED_ROWS // (2 * len(bins)), 1)
    ends = []
    for first, second, _ in bins:
        chosen = random.integers(len(first), size=count)
        ends += [first[chosen], second[chosen]]
    return np.unique(ends)


def _expected_products(posterior: Posterior, rows: Rows, mean: Array) -> Array:
    """The expected product of each two rows' residuals about ``mean``, on the scale of the link."""
    observation = posterior.model.observation
    covariance = _residual_covariance(posterior, rows)
    if not isinstance(observation, Generalized):
        noise = posterior.noise_at(rows) * getattr(observation, "v_noise", 1.0)
        return np.asarray(covariance + np.diag(noise))
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(mean)), covariance, _N_SIMULATIONS, check_valid="ignore", method="eigh"
    )
    exposure = posterior.design.columns.exposures(rows)[:, None]
    family = observation.family(posterior.model.values("family.*"))
    y = family.draw(family.link.inverse(mean + draws.T), exposure, np.random.RandomState(0))
    residuals = observation.linearised(np.maximum(y, 1e-300), exposure) - mean
    return np.asarray(residuals @ residuals.T / _N_SIMULATIONS)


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
