"""Local variance: a smooth surface that multiplies the variances of δ, ε and the finest field."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._geometry import Geometry
from .._linalg import rows_from
from .._utils.typing import Array, Sparse
from .keys import site_hash, site_keys

N_FOLDS = 8


def folds_of(geometry: Geometry, points: Array, block_bits: int) -> Array:
    """Each point's fold. Places that share a block, of ``2**block_bits`` in all, share a fold."""
    space = geometry.space
    keys = site_keys(space, space.coordinates(space.places(points)))
    return (N_FOLDS * site_hash(space, keys, block_bits)).astype(np.int64)


@dataclass(frozen=True)
class Layers:
    """Knots along the vertical axis, between which a function of height is linear."""

    axis: int  # of the embedded points
    knots: Array

    def matrix(self, points: Array) -> Sparse:
        """The knots' weights at each point. They are zero for places, which have no height."""
        count = len(self.knots)
        if points.shape[1] <= self.axis:
            return sparse.csr_array((len(points), count))
        position = np.interp(points[:, self.axis], self.knots, np.arange(count))
        below = np.minimum(position.astype(np.int32), count - 2)
        weights = np.column_stack([below + 1 - position, position - below])
        return rows_from(np.column_stack([below, below + 1]), weights, count)


@dataclass(frozen=True)
class VarianceSurface:
    """A multiplier of the variances, exp(Σ cᵢ bisquareᵢ(s)), which is 1 far from the data.

    With ``layers``, it has a further factor for the depth or height, whose coefficients come first.
    """

    basis: Basis
    coefficients: Array
    held_out: Array  # a column for each fold: the coefficients learnt without that fold
    block_bits: int
    scales_noise: bool
    allowance: float = 1.0  # the factor by which variances fitted under the surface are too small
    layers: Layers | None = None

    def __call__(self, points: Array) -> Array:
        return np.asarray(np.exp(self._matrix(points) @ self.coefficients))

    def with_layers_times(self, factors: Array) -> "VarianceSurface":
        """A copy that is multiplied by a factor at each of the layers' knots."""
        logs = np.pad(np.log(factors), (0, len(self.coefficients) - len(factors)))
        coefficients = self.coefficients + logs
        return replace(self, coefficients=coefficients, held_out=self.held_out + logs[:, None])

    def _matrix(self, points: Array) -> Sparse:
        in_space = self.basis.matrix(points)
        if self.layers is None:
            return in_space
        return sparse.hstack([self.layers.matrix(points), in_space], "csr")

    def without_own_fold(self, points: Array) -> Array:
        """Return the multiplier at training sites, each as learnt without its own fold."""
        folds = folds_of(self.basis.knots.geometry, points, self.block_bits)
        logs = self._matrix(points) @ self.held_out
        return np.asarray(np.exp(logs[np.arange(len(folds)), folds]))
