"""Checks of the residuals: their distribution, outliers, autocorrelation and local variance."""

import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.utils import check_array, check_consistent_length, check_random_state

from .._data.rows import CHUNK_ROWS, read
from .._estimators.covariance import FittedCovariance
from .._estimators.latent import LatentFRK
from .._estimators.predictor import Predictor
from .._fitting.choices.semivariogram import near_pairs
from .._fitting.gross_errors.neighbour_test import GROSS
from .._geometry import GEOMETRIES
from .._input.arguments import check_count, check_level, check_option
from .._input.arrays import finite_numbers
from .._input.features import features
from .._input.geometries import locate
from .._input.response import censoring_sides
from .._kriging.predictive import Predictive
from .._observation.distributions import CensoredReadings, Distribution
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.unwrapping import require_single_fit, unwrap, unwrapped_with
from .._utils.workers import single_blas_thread, slices

_N_SITES = 40  # around a row, over which its roughness is averaged
_N_PARTNERS = 4  # with which each site is compared
_TARGETS_AT_ONCE = 4096


@single_blas_thread()
def quantile_residuals(
    model: Any,
    y: Any,
    *,
    X: Any = None,
    random_state: Any = 0,
    left_censored: Any = None,
    right_censored: Any = None,
) -> Array:
    """Return the randomised quantile residuals of Dunn and Smyth (1996).

    Each is the normal score of a reading within its predictive distribution. A count, a zero or a
    censored reading spans a range of scores, from which one is drawn. So under a right model they
    are standard normal, with no pattern. With normal errors, they are the standardised errors.

    Parameters
    ----------
    model : estimator
        Any fitted estimator of this package. Cokriging and a stacked model need X.
    y : array-like of shape (n,)
        The readings or the labels.
    X : array-like of shape (n, n_features), default=None
        Held-out rows. By default the training rows, each predicted from the others.
    random_state : int, RandomState or None, default=0
        The seed.
    left_censored, right_censored : array-like of bools of shape (n,), default=None
        The rows of X whose y is a limit. Those of the training rows are remembered.

    Returns
    -------
    residuals : ndarray of the shape of y
        Except for "box_cox", a family's come from ranks among simulated readings, and so never
        pass ±4. In cokriging they are NaN where y is.
    """
    model, X = unwrapped_with(model, X)
    predictive, readings = predicted_readings(model, X, y)
    uniform = check_random_state(random_state).random_sample(readings.shape)
    return _censored_readings(predictive, left_censored, right_censored).normal_scores(
        readings, uniform
    )


def _censored_readings(predictive: Predictive, left: Any = None, right: Any = None) -> Distribution:
    """The distribution of the rows' readings, with any censoring."""
    sides = predictive.wanted.rows.censoring
    if left is not None or right is not None:
        sides = censoring_sides(left, right, len(predictive))
    readings = predictive.readings()
    return readings if sides is None else CensoredReadings(readings, sides)


def predicted_readings(model: Any, X: Any, y: Any) -> tuple[Predictive, Array]:
    """The distribution at held-out rows, or at the training rows left out in turn, and their y."""
    if not isinstance(model, Predictor):
        raise TypeError(
            f"This check needs a predictive distribution, which a {type(model).__name__} does not "
            "pass on. Give it the estimator within."
        )
    predictive = model._left_out() if X is None else model._at(X)
    readings = model._numeric_y(y)
    shape = len(predictive), *model._field_shape
    if readings.shape != shape:
        whose = "the training y" if X is None else "the y of X"
        raise ValueError(f"y must be {whose}, of shape {shape}; got {readings.shape}.")
    return predictive, readings


def find_outliers(model: Any, threshold: float = 5.0) -> Array:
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
    model = unwrap(model).estimator
    if isinstance(model, LatentFRK):
        raise TypeError(
            f"find_outliers needs an FRKRegressor. To check a {type(model).__name__}, use "
            "diagnostics.quantile_residuals."
        )
    require_single_fit(model, "find_outliers")
    if not (isinstance(threshold, Real) and threshold >= 2):
        raise ValueError(f"threshold must be a number of at least 2; got {threshold!r}.")
    rows = model._posterior.readings or model._posterior.training_rows("find_outliers").rows
    sides = np.zeros(len(rows)) if rows.censoring is None else rows.censoring
    columns = model._posterior.design.columns
    if columns.quadrature is not None:
        raise ValueError(
            "find_outliers needs a model fitted on points. For polygons or lines, compare y with "
            "loo_predict(return_std=True, include_noise=True)."
        )
    robust = clone(model).set_params(robust=True, metric=model.metric_, **columns.as_arguments())
    robust.set_params(mean=None)
    X = rows.X if rows.learnt is None else np.column_stack([read(rows.X, slice(None)), rows.learnt])
    if columns.incomplete:  # the learner's prediction stands in for them
        X[:, list(columns.incomplete)] = 0
    if isinstance(model.covariance, FittedCovariance):  # it would miss the names and the dates
        robust.set_params(covariance="matern", power=model.power_)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user's own fit has given them
        robust.fit(
            X, rows.y, rows.weight, rows.v_fine, left_censored=sides < 0, right_censored=sides > 0
        )
        left_out = robust._left_out()
        mean, std = left_out.reading_moments()
    is_far = np.any(np.abs(rows.y - mean) > threshold * std + 1e-300, axis=1)
    if robust.power_ is not None:  # the tail of an amount is no outlier
        scores = left_out.readings().normal_scores(rows.y, np.full(rows.y.shape, 0.5))
        is_far = np.abs(scores[:, 0]) > threshold
    if threshold <= GROSS:
        is_far[robust.outliers_] = True
    return np.flatnonzero(is_far & (rows.weight > 0) & (sides == 0))


class MoransI(NamedTuple):
    """The result of `morans_i`."""

    statistic: float
    expected: float
    pvalue: float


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
    sites = finite_numbers("coordinates", coordinates)
    values = finite_numbers("residuals", residuals)
    check_array(sites, ensure_2d=False, ensure_min_samples=4, input_name="coordinates")
    check_consistent_length(sites, values)
    n = len(sites)
    sites = sites.reshape(n, -1)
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
    s0 = weights.sum()
    expected = -1 / (n - 1)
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


class CoverageByRoughness(NamedTuple):
    """The result of `coverage_by_roughness`."""

    roughness: Array
    coverage: Array
    n_rows: Array


def local_scale(model: Any, X: Any) -> Array:
    """Return the local standard deviation, as a multiple of the stationary one.

    It multiplies the standard deviation of δ and, unless σε² was given, that of ε. The finest
    resolution follows it too. It is 1 far from the data, and everywhere if
    ``local_variance_`` is False.

    Parameters
    ----------
    model : FRKRegressor
        A fitted model.
    X : array-like of shape (N, n_features)
        Places, as for ``predict``. The values of the covariates do not matter, and a polygon
        counts as its centroid.

    Returns
    -------
    scale : ndarray of shape (N,)
        The multiple at each place.
    """
    model, X = unwrapped_with(model, X)
    require_single_fit(model, "local_scale")
    posterior = model._posterior
    X = features(locate(X, model).X, model)
    columns = posterior.design.columns
    variance = np.empty(X.shape[0])
    for run in slices(len(variance), CHUNK_ROWS):
        coordinates = finite_numbers("X", read(X, run)[:, columns.coordinates])
        columns.geometry.check(coordinates, "X")
        variance[run] = posterior.local_variance(columns.geometry.embed(coordinates))
    return np.sqrt(variance)


@single_blas_thread()
def coverage_by_roughness(
    model: Any,
    X: Any = None,
    y: ArrayLike | None = None,
    *,
    level: float = 0.95,
    n_groups: int = 5,
) -> CoverageByRoughness:
    """Group rows by the roughness of the data around them, and return each group's coverage.

    Roughness does not use the fitted covariance. It is the mean absolute difference between a
    training site and its four nearest, after covariates, over the 40 sites nearest to the row.
    It is on the scale of any link or transform.

    Parameters
    ----------
    model : FRKRegressor, GeneralizedFRKRegressor or FRKClassifier
        A model fitted in memory.
    X, y : array-like, default=None
        Held-out data, whose rows count as having weight 1. By default the training rows are
        predicted by ``loo_predict``, and a row's own value has no part in its roughness. A family
        other than "box_cox" then needs the training y.
    level : float, default=0.95
        The nominal coverage of the intervals, which include the measurement error.
    n_groups : int, default=5
        The number of equal groups.

    Returns
    -------
    result : named tuple of ndarrays of shape (n_groups,)
        From the smoothest group to the roughest: the mean ``roughness``, the ``coverage``, and
        ``n_rows``.
    """
    model, X = unwrapped_with(model, X)
    require_single_fit(model, "coverage_by_roughness")
    posterior = model._posterior
    index = posterior.training_rows("coverage_by_roughness")
    design = posterior.design
    if y is None and X is None and posterior.model.observation.is_normal:
        y = (posterior.readings or index.rows).y.reshape(-1, *model._field_shape)
    if y is None:
        raise ValueError(
            "Give both X and y of held-out data, or neither for leave-one-out. A model of counts, "
            "classes or a family's amounts keeps no readings, and then needs the training y."
        )
    predictive, readings = predicted_readings(model, X, y)
    kept = index.order if X is None else np.arange(len(readings))
    if check_count("n_groups", n_groups) > len(kept):
        raise ValueError(f"n_groups={n_groups} is more than the {len(kept)} rows. Use fewer.")
    covered = _censored_readings(predictive).coverage(readings, check_level(level))[kept]

    sites = index.gathered(design)
    points = design.columns.points(predictive.wanted.rows.take(kept))
    local = roughness(sites.points, sites.table, design.rank, points)
    groups = np.array_split(local.argsort(kind="stable"), n_groups)
    mean_roughness = np.array([local[group].mean() for group in groups])
    coverage = np.array([covered[group].mean() for group in groups])
    return CoverageByRoughness(mean_roughness, coverage, np.array(list(map(len, groups))))


def roughness(sites: Array, table: Array, n_regressors: int, targets: Array) -> Array:
    """The mean absolute difference between neighbouring sites around each target.

    A site at the target itself is left out. The table holds the regressors, then y.
    """
    tree = KDTree(sites)
    partners = tree.query(sites, range(2, 2 + min(_N_PARTNERS, len(sites) - 1)))[1]
    steps = (table[:, None] - table[partners]).reshape(partners.size, -1)
    in_X, in_y = np.hsplit(steps, [n_regressors])
    residuals = in_y - in_X @ np.linalg.lstsq(in_X, in_y, rcond=None)[0]
    sizes = np.abs(residuals).mean(axis=1).reshape(partners.shape)

    result = np.empty(len(targets))
    for run in slices(len(targets), _TARGETS_AT_ONCE):
        chords, near = tree.query(targets[run], range(1, 1 + min(_N_SITES, len(sites))))
        own = np.where(chords[:, :1] == 0, near[:, :1], -1)
        kept = (near != own)[:, :, None] & (partners[near] != own[:, :, None])
        result[run] = np.sum(sizes[near] * kept, axis=(1, 2)) / kept.sum(axis=(1, 2)).clip(1)
    return result
