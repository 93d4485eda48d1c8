"""δ averaged over supports: the systems of ``kernels``, with means of the Matérn function."""

import numpy as np

from ..._data.supports import Nodes
from ..._utils.typing import Array, Sparse
from ..._utils.workers import slices
from . import kernels
from .correlation import Correlation
from .kernels import COORDINATES, DEVIATION, NOISE

_FLOATS_AT_ONCE = 2**19
_RIDGE = 1 - kernels.MOST_CORRELATION  # since a district's mean may follow from its wards'


class Averages:
    """Weighted sums of a δ of unit variance. Each is a row of ``loadings`` on the packed rows."""

    def __init__(self, correlation: Correlation, packed: Array, loadings: Sparse) -> None:
        self._correlation, self._pointers = correlation, loadings.indptr.astype(np.int64)
        self._nodes = np.ascontiguousarray(packed[loadings.indices].T)
        self._nodes[DEVIATION] = loadings.data

    @classmethod
    def of(cls, correlation: Correlation, nodes: Nodes) -> "Averages":
        """The means of δ over the supports that these nodes cover."""
        return cls(correlation, correlation.pack(nodes.points, 1.0), nodes.averaging)

    def covariances(self, first: Array, second: Array, with_slopes: bool = False) -> Array:
        """The covariance of each pair of sums, followed on a last axis by any derivatives."""
        n_axes = (len(self._nodes) - COORDINATES) * with_slopes
        found = np.zeros((first.size, 1 + n_axes**2))
        low, high = (f(first, second, dtype=np.int64).ravel() for f in (np.minimum, np.maximum))
        degree = self._correlation.degree
        kernels.fill_summed_covariances(self._nodes, self._pointers, low, high, degree, found)
        if with_slopes:
            forms = self._correlation.stretches.reshape(-1, n_axes**2)
            found = np.hstack([found[:, :1], found[:, 1:] @ forms.T])
        return found.reshape(*first.shape, found.shape[1])

    def conditionals(
        self, packed: Array, neighbours: Array, with_slopes: bool = False
    ) -> tuple[Array, Array]:
        """As ``Correlation.conditionals``, where ``packed`` has each sum's variances."""
        rows = np.empty(neighbours.shape)
        slopes = np.empty((with_slopes * (2 + len(self._correlation.stretches)), *rows.shape))
        for run in _batches(neighbours):
            chosen = neighbours[run]
            is_padding = (chosen == chosen[:, :1]) & (np.arange(chosen.shape[1]) > 0)
            deviation = np.where(is_padding, 0, packed[chosen, DEVIATION])
            noise = np.where(is_padding, 1, packed[chosen, NOISE])
            C, *changes = self._matrices(chosen, deviation, with_slopes)
            inverse = np.linalg.inv(_with_diagonal(C, noise))
            rows[run] = a = inverse[:, 0] / np.sqrt(inverse[:, 0, :1])
            if with_slopes:
                by_shape = ((part @ a[:, :, None])[..., 0] for part in changes)
                change = np.stack([noise * a, *by_shape])
                solved = (change.swapaxes(0, 1) @ inverse).swapaxes(0, 1)
                slopes[1:, run] = np.sum(a * change, axis=2, keepdims=True) * a / 2 - solved
                slopes[0, run] = -a / 2 - slopes[1, run]
        return rows, slopes

    def kriging_weights(
        self, deviations: Array, chosen: Array, noise: Array, fading: Array
    ) -> tuple[Array, Array]:
        """As ``kernels.fill_kriging_weights``. A row of ``chosen`` is a target and its sites."""
        weights, variances = np.empty(noise.shape), np.empty(len(noise))
        order = chosen[:, 1].argsort(kind="stable")  # near targets share their pairs of sites
        for run in _batches(chosen):
            index = order[run]
            is_out, deviation = np.isinf(noise[index]), deviations[chosen[index]]
            deviation[:, 1:][is_out] = 0
            (C,) = self._matrices(chosen[index], deviation, False)
            error, with_target = np.where(is_out, 1, noise[index]), C[:, 0, 1:]
            target, own = np.hsplit(C.diagonal(axis1=1, axis2=2), [1])
            correlation = with_target / (np.sqrt(own * target) + 1e-300)
            added = fading[index] * (own * np.maximum(1 - correlation, 0) + error)
            system = _with_diagonal(C[:, 1:, 1:], error + added)
            weights[index] = w = np.linalg.solve(system, with_target[:, :, None])[:, :, 0]
            variances[index] = target[:, 0] - np.sum(w * (with_target + added * w), axis=1)
        return weights, np.maximum(variances, 0)

    def _matrices(self, chosen: Array, deviation: Array, with_slopes: bool) -> Array:
        """The covariance matrix of the sums in each row of ``chosen``, then its derivatives."""
        rows, columns = np.tril_indices(chosen.shape[1])
        values = self.covariances(chosen[:, rows], chosen[:, columns], with_slopes)
        values *= (deviation[:, rows] * deviation[:, columns])[:, :, None]
        positions = np.empty((chosen.shape[1],) * 2, dtype=np.intp)
        positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
        return np.moveaxis(values, 2, 0).take(positions, axis=2)


def _batches(chosen: Array) -> list[slice]:
    return slices(len(chosen), 1 + _FLOATS_AT_ONCE // chosen.shape[1] ** 2)


def _with_diagonal(matrices: Array, added: Array) -> Array:
    own, matrices = np.arange(added.shape[1]), matrices.copy()
    matrices[:, own, own] = matrices[:, own, own] * (1 + _RIDGE) + added
    return matrices
