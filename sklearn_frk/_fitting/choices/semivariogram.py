"""The semivariogram near the origin, and the measurement error that it implies."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import laplacian
from scipy.spatial import KDTree

from ..._data.observations import Observations
from ..._data.surface import VarianceSurface
from ..._utils.typing import Array

_NEIGHBOURS = 10
_BINS = 8
# In the pooled estimate of σε², the extrapolation counts as this many repeated measurements.
_EXTRAPOLATION_DEGREES = 10
_LEAST_FINE_SHARE = 0.01  # of the nugget, so that δ never quite vanishes


def near_pairs(points: Array, n_neighbours: int) -> tuple[Array, Array, Array]:
    """Pair each point with its nearest others. Return both indices, and the distances.

    Neighbours that tie with the first one beyond are left out, so that neither row order nor
    rounding errors choose among them, on a grid for instance.
    """
    chords, others = KDTree(points).query(points, n_neighbours + 2)
    kept = (chords < chords[:, -1:] * (1 - 1e-6)) & (others != np.arange(len(points))[:, None])
    return np.nonzero(kept)[0], others[kept], chords[kept]


def _robust_semivariance(differences: Array, bins: Array) -> tuple[Array, Array]:
    """Cressie and Hawkins's estimate in each bin, and the number of pairs behind it.

    ``differences`` has a row for each pair and a column for each field.
    """
    counts = np.bincount(bins)
    filled = np.maximum(counts, 1)
    roots = np.bincount(bins, np.sqrt(np.abs(differences)).mean(axis=1)) / filled
    return roots**4 / (2 * (0.457 + 0.494 / (filled * differences.shape[1]))), counts


class ShortLags:
    """The semivariogram of the residuals over near pairs of sites, per unit of v_ε."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        points = observations.patches.points
        first, second, chords = near_pairs(points, _NEIGHBOURS)
        if not len(chords):  # all tie, as in a close-packed volume
            first, second, chords = near_pairs(points, 3 * _NEIGHBOURS)
        self._pairs = (first, second)
        self._chords = chords

    def scaled(self, surface: VarianceSurface | None) -> "ShortLags":
        """Return a copy whose differences are standardised by the local variance."""
        lags = copy(self)
        patches = self._observations.patches.scaled(surface)
        lags._observations = replace(self._observations, patches=patches)
        return lags

    @cached_property
    def local_beta(self) -> Array:
        """An approximation to the GLS β, by regression on differences between neighbours.

        A ridge keeps the least-squares coefficients of regressors that barely vary between
        neighbours.
        """
        table = self._observations.patches.table
        p = self._observations.design.rank
        first, second = self._pairs
        links = sparse.csr_array(
            (np.ones(len(first)), (first, second)), shape=(len(table), len(table))
        )
        products = table.T @ (laplacian(links + links.T) @ table) / len(first)
        ridge = 0.02 + 4 * p / len(table)
        return np.linalg.solve(products[:p, :p] + ridge * np.eye(p), products[:p, p:])

    def spatial_share(self) -> float:
        """The part of the semivariance of near pairs that is not nugget."""
        lags, gamma, counts = self.semivariogram(self.local_beta)
        near = np.average(gamma, weights=counts)
        data = self._observations
        if near * data.totals.usual_v[1] <= 1e-20 * data.design.variance:
            return 0.0  # the residuals are rounding errors
        return float(np.clip(1 - _extrapolate(lags, gamma, counts)[0] / near, 0, 1))

    def semivariogram(self, beta: Array) -> tuple[Array, Array, Array]:
        """Lags, semivariances and counts, in bins that are finest at the shortest lags."""
        chord = self._chords
        n_bins = int(np.clip(len(chord) // 100, 2, _BINS))
        edges = np.quantile(chord, (np.arange(1, n_bins) / n_bins) ** 1.7) * (1 + 1e-6)
        bins = edges.searchsorted(chord)
        gamma, counts = _robust_semivariance(self._differences(beta), bins)
        kept = counts > 0
        return np.bincount(bins, chord)[kept] / counts[kept], gamma[kept], counts[kept]

    def noise_variance(self, beta: Array) -> float:
        """The semivariogram at the origin, pooled with the spread at repeated sites."""
        at_origin, _ = _extrapolate(*self.semivariogram(beta))
        contrasts = self._observations.totals.contrasts
        residual = np.concatenate([-beta, np.eye(beta.shape[1])])
        spread = max(np.vdot(residual, contrasts.products @ residual), 0) / beta.shape[1]
        pooled = spread + _EXTRAPOLATION_DEGREES * at_origin
        return float(pooled / (contrasts.count + _EXTRAPOLATION_DEGREES))

    def noise_within(self, beta: Array, nugget: float) -> float:
        """Return the part of a fitted nugget that is measurement error.

        The excess over the semivariogram's intercept is σδ², shrunk to 1% of the nugget when within
        the intercept's standard error: a spurious δ would swamp the KSE of a smooth field.
        """
        at_origin, error = _extrapolate(*self.semivariogram(beta))
        rest = nugget - at_origin
        fine = rest - error**2 / rest if rest > error else 0.0
        return nugget - max(fine, _LEAST_FINE_SHARE * nugget)

    def semivariance(self, beta: Array) -> float:
        """Return the semivariance of all the near pairs together, an upper bound on σε²."""
        return float(np.mean(self._differences(beta) ** 2) / 2)

    def spreads(self) -> Array:
        """The root mean square of each field's differences between near pairs."""
        return np.asarray(np.sqrt(np.mean(self._differences(self.local_beta) ** 2, axis=0)))

    def _differences(self, beta: Array) -> Array:
        first, second = self._pairs
        table = self._observations.patches.table
        weight = self._observations.patches.weight
        residual = table[:, len(beta) :] - table[:, : len(beta)] @ beta
        v_noise = (1 / weight[first] + 1 / weight[second]) / 2
        return np.asarray((residual[first] - residual[second]) / np.sqrt(v_noise)[:, None])


def _extrapolate(lags: Array, gamma: Array, counts: Array) -> tuple[float, float]:
    """The intercept of a rising parabola, and its rough standard error.

    The linear term serves a rough field, and the quadratic one a smooth field.
    """
    if len(lags) < 2 or gamma.min() <= 0:
        return float(gamma[0]), 0.0
    powers = (lags / lags[-1])[:, None] ** np.arange(3 if len(lags) > 3 else 2)
    fitted = gamma / gamma.max()
    for _ in range(2):  # Cressie's weights, which depend on the fit
        precision = np.sqrt(counts) / fitted
        coefficients, _ = nnls(powers * precision[:, None], precision * gamma / gamma.max())
        fitted = powers @ coefficients + 1e-12
    # A bin's relative variance is about 2.5 over its distinct pairs, which are half of its pairs.
    error = np.sqrt(5) * np.linalg.norm(np.linalg.pinv(powers * precision[:, None])[0])
    return float(max(coefficients[0] * gamma.max(), 1e-3 * gamma[0])), float(error * gamma.max())
