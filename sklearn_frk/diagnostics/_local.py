"""The local variance of a fit, and whether its intervals are right in smooth and rough places."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.utils.validation import check_is_fitted

from .._data.rows import CHUNK_ROWS, read
from .._estimators.regressor import FRKRegressor
from .._input.arguments import check_count, check_level
from .._input.arrays import finite_numbers
from .._input.features import features
from .._input.geometries import locate
from .._utils.typing import Array
from .._utils.workers import single_blas_thread, slices
from ._residuals import predicted_readings

_SITES, _PARTNERS = 40, 4


class CoverageByRoughness(NamedTuple):
    """The result of `coverage_by_roughness`."""

    roughness: Array
    coverage: Array
    n_rows: Array


def local_scale(model: FRKRegressor, X: Any) -> Array:
    """Give the local standard deviation, as a multiple of the stationary one.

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
    check_is_fitted(model)
    posterior, X = model._posterior, features(locate(X, model).X, model)
    columns, variance = posterior.design.columns, np.empty(X.shape[0])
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
    """Sort rows by the roughness of the data around them, and give each group's coverage.

    Roughness owes nothing to the fitted covariance. It is the mean absolute difference between a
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
    check_is_fitted(model)
    posterior = model._posterior
    index, design = posterior.training_rows("coverage_by_roughness"), posterior.design
    if y is None and X is None and posterior.model.observation.is_normal:
        y = index.rows.y.reshape(-1, *model._field_shape)
    if y is None:
        raise ValueError(
            "Give both X and y of held-out data, or neither for leave-one-out. A model of counts, "
            "classes or a family's amounts keeps no readings, and then needs the training y."
        )
    predictive, readings = predicted_readings(model, X, y)
    kept = index.order if X is None else np.arange(len(readings))
    if check_count("n_groups", n_groups) > len(kept):
        raise ValueError(f"n_groups={n_groups} is more than the {len(kept)} rows. Use fewer.")
    covered = predictive.readings().coverage(readings, check_level(level))[kept]

    sites, points = index.gathered(design), design.columns.points(predictive.wanted.rows.take(kept))
    local = roughness(sites.points, sites.table, design.rank, points)
    groups = np.array_split(local.argsort(kind="stable"), n_groups)
    return CoverageByRoughness(
        np.array([local[group].mean() for group in groups]),
        np.array([covered[group].mean() for group in groups]),
        np.array([len(group) for group in groups]),
    )


def roughness(sites: Array, table: Array, n_regressors: int, targets: Array) -> Array:
    """Around each target, without any site at the target itself. The table holds X, then y."""
    tree = KDTree(sites)
    partners = tree.query(sites, range(2, 2 + min(_PARTNERS, len(sites) - 1)))[1]
    steps = (table[:, None] - table[partners]).reshape(partners.size, -1)
    in_X, in_y = np.hsplit(steps, [n_regressors])
    residuals = in_y - in_X @ np.linalg.lstsq(in_X, in_y, rcond=None)[0]
    sizes = np.abs(residuals).mean(axis=1).reshape(partners.shape)

    result = np.empty(len(targets))
    for run in slices(len(targets), 4096):
        chords, near = tree.query(targets[run], range(1, 1 + min(_SITES, len(sites))))
        own = np.where(chords[:, :1] == 0, near[:, :1], -1)
        kept = (near != own)[:, :, None] & (partners[near] != own[:, :, None])
        result[run] = np.sum(sizes[near] * kept, axis=(1, 2)) / kept.sum(axis=(1, 2)).clip(1)
    return result
