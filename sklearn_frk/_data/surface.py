"""Local variance: a smooth surface that multiplies the variances of δ, ε and the finest field."""

from dataclasses import dataclass

import numpy as np

from .._basis.bisquare import Basis
from .._geometry import Geometry
from .._utils.typing import Array
from .keys import site_hash, site_keys

N_FOLDS = 8


def folds_of(geometry: Geometry, points: Array, block_bits: int) -> Array:
    """Each point's fold. Places that share a block, of ``2**block_bits`` in all, share a fold."""
    space = geometry.space
    keys = site_keys(space, space.coordinates(space.places(points)))
    return (N_FOLDS * site_hash(space, keys, block_bits)).astype(np.int64)


@dataclass(frozen=True)
class VarianceSurface:
    """A multiplier of the variances, exp(Σ cᵢ bisquareᵢ(s)), which is 1 far from the data."""

    basis: Basis
    coefficients: Array
    held_out: Array  # a column for each fold: the coefficients learnt without that fold
    block_bits: int
    scales_noise: bool
    allowance: float = 1.0  # the factor by which variances fitted under the surface are too small

    def __call__(self, points: Array) -> Array:
        return np.asarray(np.exp(self.basis.matrix(points) @ self.coefficients))

    def without_own_fold(self, points: Array) -> Array:
        """Return the multiplier at training sites, each as learnt without its own fold."""
        folds = folds_of(self.basis.knots.geometry, points, self.block_bits)
        logs = self.basis.matrix(points) @ self.held_out
        return np.asarray(np.exp(logs[np.arange(len(folds)), folds]))
