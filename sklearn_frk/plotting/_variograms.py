"""Pictures of the experimental variogram, which need no fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.stats import binned_statistic_2d

from .._model.variogram import Variogram
from ..diagnostics._experimental import along, unit_vector, variogram_cloud
from ._maps import add_colour_bar, axes_or_new

_CURVE_POINTS = 200
_LEVEL = np.sin(np.radians(22.5))  # the steepest pair that a map of a volume takes


def plot_directional_variograms(
    X: Any,
    y: ArrayLike,
    directions: Sequence[float | tuple[float, float]] = (0, 45, 90, 135),
    variogram: Variogram | None = None,
    *,
    coords: Any = None,
    metric: str = "auto",
    tolerance: float = 22.5,
    max_distance: float | None = None,
    n_bins: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Draw the experimental variogram in several directions, with any model over them.

    Parameters
    ----------
    X, y : array-like
        Points and their readings.
    directions : sequence, default=(0, 45, 90, 135)
        Azimuths, or pairs of an azimuth and a dip, in degrees.
    variogram : Variogram, default=None
        A model with all its fields, such as a fit's ``variogram_``.
    coords, metric, tolerance, max_distance, n_bins
        As in `sklearn_frk.diagnostics.experimental_variogram`.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    clouds = list(variogram_cloud(X, y, coords, metric, max_distance, n_bins))
    dimension = clouds[0].lags.shape[1]
    ax = axes_or_new(ax)
    for direction in directions:
        azimuth, dip, *_ = *np.ravel(direction), 0
        found = along(clouds, azimuth, dip, tolerance)
        label = f"azimuth {azimuth:g}°" + (f", dip {dip:g}°" if dip else "")
        (dots,) = ax.plot(found.distance, found.empirical, "o", label=label)
        if variogram is not None:
            distance = np.linspace(0, found.distance[-1], _CURVE_POINTS)[1:]
            lags = np.outer(distance, unit_vector(azimuth, dip, dimension))
            ax.plot(distance, variogram.semivariance(lags), color=dots.get_color())
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend()
    return ax


def plot_variogram_map(
    X: Any,
    y: ArrayLike,
    *,
    coords: Any = None,
    metric: str = "auto",
    max_distance: float | None = None,
    n_bins: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Map the semivariance over the lags. It stays low farthest along the longest range.

    In a volume, the map takes the pairs that lie within 22.5° of level.

    Parameters
    ----------
    X, y : array-like
        Points and their readings.
    coords, metric, max_distance
        As in `sklearn_frk.diagnostics.experimental_variogram`.
    n_bins : int, default=10
        The number of cells from the middle to an edge.
    ax : matplotlib.axes.Axes, default=None
        Where to draw; by default on a new figure.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The Axes drawn on.
    """
    clouds = variogram_cloud(X, y, coords, metric, max_distance, n_bins)
    lags, semivariances = map(np.concatenate, zip(*clouds, strict=True))
    distance = np.linalg.norm(lags, axis=1)
    is_level = np.abs(lags[:, 2:]).sum(axis=1) <= _LEVEL * distance
    if lags.shape[1] < 2 or not is_level.any():
        raise ValueError(
            "A variogram map needs level pairs of points with two coordinates. Check coords, or "
            "raise max_distance beyond the gaps between the holes."
        )
    east, north = np.vstack([lags[is_level, :2], -lags[is_level, :2]]).T
    edges = np.linspace(-1, 1, 2 * n_bins + 2) * distance.max()
    means = binned_statistic_2d(north, east, np.tile(semivariances[is_level], 2), bins=[edges] * 2)
    ax = axes_or_new(ax)
    picture = ax.pcolormesh(edges, edges, means.statistic)
    ax.set(xlabel="lag to the east", ylabel="lag to the north", aspect="equal")
    add_colour_bar(picture, ax, "semivariance")
    return ax
