"""The experimental variogram, which needs no fit."""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from .._data.rows import Rows
from .._estimators.regressor import FRKRegressor
from .._geometry import Sphere
from .._input.training import read_table, read_training
from .._model.fine_scale.correlated_delta import Structure
from .._utils.floats import TINY
from .._utils.typing import Array
from ._pairs import binned_pairs

_ROUNDING = 1e-9  # of a cosine, so that a grid's diagonals lie within 45° of its axes


class ExperimentalVariogram(NamedTuple):
    """The result of `experimental_variogram`."""

    distance: Array
    empirical: Array
    n_pairs: Array


class Cloud(NamedTuple):
    """One bin of the variogram cloud."""

    lags: Array  # as vectors; to the east and to the north on the sphere
    semivariances: Array


def experimental_variogram(
    X: Any,
    y: ArrayLike,
    coords: Any = None,
    metric: str = "auto",
    azimuth: float | None = None,
    dip: float | None = None,
    tolerance: float = 22.5,
    max_distance: float | None = None,
    n_bins: int = 15,
) -> ExperimentalVariogram:
    """Average half the squared differences of y in bins of distance, as Matheron's estimator does.

    A bin takes every pair, unless over two million lie within its far edge. It then takes the pairs
    of a fixed random share of the rows. So the short lags of massive data keep most of theirs.

    Parameters
    ----------
    X, y : array-like
        Points and their readings. No trend is removed, and covariates play no part.
    coords, metric
        As in `FRKRegressor`. Distances are in the coordinates' own unit, or in km on the sphere.
    azimuth : float, default=None
        The bearing of the pairs, in degrees clockwise from north. Without it and ``dip``, all the
        directions count.
    dip : float, default=None
        In a volume, the degrees by which the pairs rise along that bearing. It is -90 down vertical
        holes. If only one of the two angles is given, the other is 0.
    tolerance : float, default=22.5
        The greatest angle between a pair and that direction, in degrees.
    max_distance : float, default=None
        The longest distance; by default a third of the diagonal of the points' bounding box.
    n_bins : int, default=15
        The number of equal bins of distance. Each holds its far edge.

    Returns
    -------
    result : named tuple of ndarrays
        For each bin that has pairs: the mean ``distance``, the ``empirical`` semivariance, and
        ``n_pairs``.
    """
    clouds = variogram_cloud(X, y, coords, metric, max_distance, n_bins)
    return along(list(clouds), azimuth, dip, tolerance)


def variogram_cloud(
    X: Any, y: ArrayLike, coords: Any, metric: str, max_distance: float | None, n_bins: int
) -> Iterator[Cloud]:
    """Yield the lags and the half squared differences of each bin's pairs."""
    has_coords = coords is not None
    if has_coords:  # other columns may hold anything
        X = _safe_indexing(X, list(coords), axis=1)
        coords = range(len(coords))
    reader = FRKRegressor(coords=coords, metric=metric, covariance="matern", power=None)
    training, _ = read_training(read_table(reader, X), y, None)
    columns = training.columns
    if columns.quadrature is not None or training.n_fields > 1:
        raise ValueError(
            "An experimental variogram takes one column of readings at points. Give one column at "
            "a time, and the centroids of any polygons."
        )
    if columns.geometry.further:
        raise ValueError(
            "An experimental variogram needs distances in space alone. Name only the two "
            "coordinates of the sphere, and take one time or one height at a time."
        )
    rows = Rows.joined(training.source.reduce(lambda chunk: [chunk], operator.add))
    space = columns.geometry.space.unscaled()
    points = space.embed(columns.in_space(rows.X))
    may_be_holes = not has_coords and rows.X.shape[1] > space.dimension
    if may_be_holes and len(np.unique(points, axis=0)) < len(points) / 2:
        raise ValueError(
            "Most rows share their place with others, and X has further columns. Give coords, with "
            "the depth or the height if the rows have one."
        )
    values = rows.y.ravel()
    for first, second, distance in binned_pairs(space, points, n_bins, max_distance):
        lags = points[second] - points[first]
        if isinstance(space, Sphere):
            lags = np.einsum("ni,nij->nj", lags, space.frames((points[first] + points[second]) / 2))
            lags *= (distance / (np.linalg.norm(lags, axis=1) + TINY))[:, None]
        yield Cloud(lags, np.square(values[second] - values[first]) / 2)


def along(
    clouds: list[Cloud], azimuth: float | None, dip: float | None, tolerance: float
) -> ExperimentalVariogram:
    """Average each bin over its pairs that lie in one direction, or in any."""
    if not 0 < tolerance <= 90:
        raise ValueError(f"tolerance must be over 0 and at most 90 degrees; got {tolerance!r}.")
    bins = []
    for lags, semivariances in clouds:
        distance = np.linalg.norm(lags, axis=1)
        is_in = np.ones(len(lags), dtype=bool)
        if azimuth is not None or dip is not None:
            least = np.cos(np.radians(tolerance)) - _ROUNDING
            is_in = np.abs(lags @ unit_vector(azimuth, dip, lags.shape[1])) >= least * distance
            is_in &= distance > 0
        if is_in.any():
            bins.append((distance[is_in].mean(), semivariances[is_in].mean(), is_in.sum()))
    if not bins:
        raise ValueError(
            f"No pair lies within {tolerance:g}° of azimuth={azimuth} and dip={dip}. Raise "
            "tolerance or max_distance."
        )
    return ExperimentalVariogram(*map(np.array, zip(*bins, strict=True)))


def unit_vector(azimuth: float | None, dip: float | None, dimension: int) -> Array:
    """The direction that has a bearing and a dip."""
    if dimension < (3 if dip else 2):
        raise ValueError(
            f"An azimuth needs two coordinates and a dip three, but there are {dimension}. Name "
            "them in coords, or leave the angle out."
        )
    return Structure(0.5, azimuth=azimuth or 0.0, dip=dip or 0.0).rotation(dimension)[:, 1]
