"""Robust kriging of each row from its 12 nearest neighbours, before there is a model.

The variogram is h^1.5 plus a nugget. All estimates use quantiles or absolute values, so that a few
gross errors cannot dominate them.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree
from scipy.special import ndtri

from .._data.columns import Columns
from .._data.rows import Rows, chunks_of
from .._utils.typing import Array

N_NEAREST = 12
FEWEST_ROWS = 30
_EXPONENT = 1.5  # between that of a rough field and that of a smooth one
_NUGGETS = (0.003, 0.05, 0.7, 10.0)  # over the semivariance at a usual neighbour's distance
N_PROBES = 400
_MOST_LEVELS = 50
_REWEIGHTINGS = 8


def long_tail(y: Array) -> int:
    """1 if y has a long upper tail, −1 if a long lower one, and otherwise 0.

    A tail is long if its 5% point is at least twice as far from the median as the other's is.
    """
    low, middle, high = np.quantile(y, [0.05, 0.5, 0.95])
    if low == high:  # nearly all values tie, so the side of most others is the tail
        return int(np.sign(np.sum(np.sign(y - middle))))
    if high - middle >= 2 * (middle - low):
        return 1
    if middle - low >= 2 * (high - middle):
        return -1
    return 0


def level_indicators(columns: Columns, rows: Rows) -> Array:
    """Standardised indicators of each group's 50 commonest levels, as further regressors."""
    parts = [np.zeros((len(rows), 0))]
    for column in columns.groups:
        _, levels, counts = np.unique(rows.X[:, column], return_inverse=True, return_counts=True)
        is_common = (counts > 2) & (counts < len(rows))
        order = np.argsort(-counts[is_common], kind="stable")[: min(_MOST_LEVELS, len(rows) // 20)]
        parts.append(levels[:, None] == np.flatnonzero(is_common)[order])
    indicators = np.hstack(parts)
    return np.asarray((indicators - indicators.mean(axis=0)) / indicators.std(axis=0))


def robust_std(errors: Array) -> float:
    """Estimate a normal standard deviation from the 80% quantile of the absolute errors."""
    return float(np.quantile(np.abs(errors), 0.8) / ndtri(0.9))


def drop_self(own: Array, neighbours: Array) -> Array:
    """Each list of neighbours without its own point, or without the farthest if that is absent."""
    itself_last = np.argsort(neighbours == own[:, None], axis=1, kind="stable")
    return np.take_along_axis(neighbours, itself_last[:, :-1], axis=1)


@dataclass
class NearestKriging:
    """Ordinary kriging among some rows, of which only the trusted ones predict others."""

    points: Array
    v_noise: Array  # whose geometric mean is 1
    v_fine: Array  # at least 1, by which a row's error may vary more than usual
    trusted: Array  # positions
    nugget: float = 1.0
    unit: float = 1.0  # a usual neighbour's distance

    @classmethod
    def of(cls, points: Array, weight: Array, v_fine: Array | float = 1.0) -> "NearestKriging":
        """Kriging among rows that are all trusted."""
        v_fine = np.broadcast_to(np.maximum(v_fine / np.median(v_fine), 1), len(points))
        return cls(points, np.exp(np.log(weight).mean()) / weight, v_fine, np.arange(len(points)))

    def without(self, rows: Array) -> "NearestKriging":
        """Remove some rows from the trusted ones."""
        return replace(self, trusted=np.setdiff1d(self.trusted, rows)) if len(rows) else self

    def probes(self, count: int = N_PROBES) -> Array:
        """Return about ``count`` trusted rows, evenly spaced in their order."""
        return self.trusted[:: 1 + len(self.trusted) // count]

    def nearest(self, rows: Array, count: int = N_NEAREST) -> Array:
        """For each row, the nearest other trusted rows."""
        near = self.trusted[self._tree.query(self.points[rows], count + 1)[1]]
        return drop_self(rows, near)

    def rough_errors(self, values: Array) -> Array:
        """Each row less the median of five successive rows, which are mostly neighbours."""
        return np.asarray(values - median_filter(values, (5, 1), mode="mirror"))

    def residuals(self, table: Array, n_regressors: int) -> Array:
        """Return y − Xβ, with β fitted by least absolute differences between neighbours."""
        probes = self.probes(N_PROBES + 2 * n_regressors)
        differences = table[probes] - table[self.nearest(probes, 4)].mean(axis=1)
        X, y = np.hsplit(differences, [n_regressors])
        # The ridge leaves what barely varies between neighbours at least squares.
        weight = np.ones(len(X))
        ridge = 1e-4 * len(X) * np.eye(n_regressors)
        for _ in range(_REWEIGHTINGS):
            beta = np.linalg.solve(X.T * weight @ X + ridge * np.median(weight), X.T * weight @ y)
            sizes = np.abs(y - X @ beta).mean(axis=1)
            weight = 1 / np.maximum(sizes / (np.median(sizes) + 1e-9 * sizes.max() + 1e-300), 1)
        return np.asarray(table[:, n_regressors:] - table[:, :n_regressors] @ beta)

    def fitted(self, values: Array) -> "NearestKriging":
        """Return a copy with the nugget that maximises a robust leave-one-out likelihood."""
        probes = self.probes()
        near = self.nearest(probes)
        distances = np.linalg.norm(self.points[near] - self.points[probes, None], axis=2)
        unit = float(np.median(distances[distances > 0])) if distances.any() else 1.0

        def loss(nugget: float) -> float:
            errors, std = replace(self, nugget=nugget, unit=unit)._errors(values, probes, near)
            return float(np.log(robust_std(errors / std) + 1e-300) + np.log(std).mean())

        best = copy(self)  # which keeps the search tree
        best.nugget = min(_NUGGETS, key=loss)
        best.unit = unit
        return best

    def errors(self, values: Array, rows: Array) -> tuple[Array, Array]:
        """Return some rows' kriging errors, and their standard errors up to a common factor."""
        runs = chunks_of(len(rows), N_NEAREST * (N_NEAREST + values.shape[1])) or [slice(0)]
        parts = [self._errors(values, rows[run], self.nearest(rows[run])) for run in runs]
        errors, std = map(np.concatenate, zip(*parts, strict=True))
        return errors, std

    def fitted_to(self, regressors: Array, y: Array) -> "NearestKriging":
        """Return a copy whose nugget suits the residuals of y."""
        return self.fitted(self.residuals(np.hstack([regressors, y]), regressors.shape[1]))

    def left_out(self, regressors: Array, y: Array) -> tuple[Array, Array]:
        """Return every row's leave-one-out error and its standard error."""
        values = self.residuals(np.hstack([regressors, y]), regressors.shape[1])
        near, weights, std = self._weights_of_all
        errors = values[self.trusted] - np.sum(weights * values[near], axis=1)
        return errors, std * np.sqrt(np.mean((errors / std) ** 2))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points[self.trusted], balanced_tree=False)

    @cached_property
    def _weights_of_all(self) -> tuple[Array, Array, Array]:
        """Every trusted row's neighbours, their weights, and its standard error."""
        near = self.nearest(self.trusted)
        weights, std = self._weights(self.trusted, near)
        return near, np.hstack([1 - weights.sum(axis=1, keepdims=True), weights]), std

    def _errors(self, values: Array, rows: Array, near: Array) -> tuple[Array, Array]:
        weights, std = self._weights(rows, near)
        nearest = values[near[:, :1]]
        kriged = np.sum(weights * (values[near[:, 1:]] - nearest), axis=1)
        return values[rows] - nearest[:, 0] - kriged, std

    def _weights(self, rows: Array, near: Array) -> tuple[Array, Array]:
        """Krige the differences from the nearest row, which have a finite covariance.

        Return the weights of the other neighbours' differences, and the standard errors.
        """
        members = np.column_stack([near, rows])
        axes = np.moveaxis(self.points[members] - self.points[rows, None], 2, 0) / self.unit
        squares = sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in axes)
        gamma = np.asarray(squares) ** (_EXPONENT / 2)
        noise = self.nugget * self.v_noise[members]
        C = gamma[:, :1, 1:] + gamma[:, 1:, :1] - gamma[:, 1:, 1:] + noise[:, :1, None]
        C += (noise[:, 1:, None] + 1e-10 * C) * np.eye(near.shape[1])
        weights = np.linalg.solve(C[:, :-1, :-1], C[:, :-1, -1:])
        variance = C[:, -1, -1:] - np.sum(weights * C[:, :-1, -1:], axis=1)
        variance *= self.v_fine[rows, None]
        return weights, np.sqrt(variance)
