"""Whether neighbouring residuals are alike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr
from sklearn.utils.validation import check_array, check_consistent_length

from .._fitting.choices.semivariogram import near_pairs
from .._geometry import GEOMETRIES
from .._input.arguments import check_count, check_option
from .._input.arrays import finite_numbers
from .._utils.memory import require_memory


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
