"""The slopes of the mean that have a prior, standardised and sorted into groups."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._utils.typing import Array
from .columns import Columns

TREND = 0
COVARIATES = 1
LEARNER = 2


class Slopes(NamedTuple):
    """Standardised slopes γ, each the change in f over a standard deviation of its regressor.

    The working coefficients β satisfy shrunk' β = loadings γ, and flat' β has a flat prior.
    """

    shrunk: Array  # with ``flat``, an orthonormal basis of the working coefficients
    flat: Array
    loadings: Array
    groups: Array  # the slopes of a group share a scale
    means: Array  # of the prior
    scales: Array  # each regressor's standard deviation, or NaN if its slope is not among these
    largest: float  # the standard deviation of y, which a standardised slope seldom exceeds


def slopes_of(
    columns: Columns, loadings: Array, varies: Array, std_of_y: float, has_trend: bool
) -> Slopes | None:
    """The slopes with a prior, if there are any. The trend in space needs ``has_trend``.

    ``loadings`` has the working coefficients of each centred regressor, of which some ``varies``.
    """
    scales = np.linalg.norm(loadings, axis=0)
    groups = np.full(len(scales), COVARIATES)
    means = np.zeros(len(scales))
    is_shrunk = varies.copy()
    if columns.trend is not None:
        is_shrunk[0] = False
    if columns.trend == "linear":
        # All directions in space get one scale, or a thin transect would allow a steep cross slope.
        units = columns.geometry.space.units
        harmonics = np.arange(1 + len(columns.slopes), len(scales) - columns.n_covariates)
        for alike, unit in ((columns.slopes[: len(units)], units), (harmonics, 1.0)):
            is_shrunk[alike] &= has_trend
            groups[alike] = TREND
            scales[alike] = unit * np.linalg.norm(scales[alike] / unit) / max(len(alike), 1) ** 0.5
    if columns.learner is not None:
        groups[-1] = LEARNER
        means[-1] = scales[-1]  # a slope of 1

    unshrunk = loadings[:, varies & ~is_shrunk]
    shrunk = np.eye(len(loadings))
    if unshrunk.size:
        shrunk = null_space((unshrunk / np.linalg.norm(unshrunk, axis=0)).T, rcond=1e-7)
    if not shrunk.size:
        return None
    standardised = shrunk.T @ loadings[:, is_shrunk] / scales[is_shrunk]
    flat = null_space(shrunk.T)
    scales[~is_shrunk] = np.nan
    return Slopes(shrunk, flat, standardised, groups[is_shrunk], means[is_shrunk], scales, std_of_y)
