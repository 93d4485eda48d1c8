"""The sufficient statistics of the linear mixed model.

With W the inverse covariance of δ + ε, and Z = [X, y], the likelihood needs only S'WS, S'WZ and
Z'WZ. These add over chunks, so threads and Dask share this code.
"""

import operator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._data.sites import Contrasts, Sites
from .._linalg import assemble, compact, entries
from .._linalg.matrices import multiple
from .._linalg.products import blocked_cross_products, cross_products
from .._utils.typing import Array, Matrix, Sparse


@dataclass(frozen=True)
class Moments:
    """Weighted cross-products of S, Z and, where asked for, Ṡ = ∂S/∂log b."""

    ss: Matrix
    sz: Matrix
    zz: Array
    ds: Matrix = 0.0  # Ṡ'WS
    dd: Matrix = 0.0  # Ṡ'WṠ
    dz: Matrix = 0.0  # Ṡ'WZ

    def __add__(self, other: "Moments") -> "Moments":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Moments(*(a if isinstance(b, float) else a + b for a, b in pairs))

    def __mul__(self, factor: float) -> "Moments":
        return Moments(*(multiple(part, factor) for part in vars(self).values()))

    @property
    def has_slopes(self) -> bool:
        return not isinstance(self.dz, float)

    def without_slopes(self) -> "Moments":
        return Moments(self.ss, self.sz, self.zz)


def contrast_moments(contrasts: Contrasts, basis: Basis) -> Moments:
    """The moments of the contrasts within sites, in which only the row terms' columns of S vary."""
    knots = basis.knots
    Z = contrasts.products
    if not (knots.row_widths and sparse.issparse(contrasts.basis_squares)):
        return Moments(0.0, 0.0, Z)
    rows, columns, values = entries(contrasts.basis_squares)
    ss = assemble(rows + knots.n_site_columns, columns + knots.n_site_columns, values, len(knots))
    sz = np.vstack([np.zeros((knots.n_site_columns, len(Z))), contrasts.basis_products])
    return Moments(ss, sz, Z)


def moments_of(
    basis: Basis, with_slopes: bool, sites: Sites, weights: list[Array]
) -> list[Moments]:
    """The sites' moments under each of the weights, with those of Ṡ under the first only."""
    matrices = sites.nodes.matrices(basis, with_slopes)
    first, *others = weights
    return [
        weighted_moments(sites.table, matrices, first),
        *(weighted_moments(sites.table, matrices[:1], weight) for weight in others),
    ]


def weighted_moments(Z: Array, matrices: list[Sparse], weight: Array) -> Moments:
    """The weighted moments of rows of Z and of ``matrices``, which are S and perhaps Ṡ."""
    weighted = Z * weight[:, None]
    blocked = blocked_cross_products(matrices, Z, weight)
    if blocked is None:
        squares = cross_products(matrices, weight)
        with_z = [matrix.T @ weighted for matrix in matrices]
    else:
        squares, with_z = blocked
    sz, *dz = with_z
    ss, *slopes = map(compact, squares)
    return Moments(ss, sz, Z.T @ weighted, *slopes, *dz)


@dataclass(frozen=True)
class Statistics:
    """The sufficient statistics at one basis and one W.

    ``f = σδ² v_δ / D`` is the share of δ in the variance D of a site's δ + ε.
    """

    moments: Moments  # weighted by W
    log_determinant: float  # of W⁻¹
    # For a white δ only:
    fine_moments: Moments | float = 0.0  # weighted by fW; or f itself, where all rows have the same
    sum_f: float = 0.0
    sum_f_squared: float = 0.0

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(operator.add, vars(self).values(), vars(other).values()))

    def with_contrasts(self, contrasts: Contrasts, noise: float, basis: Basis) -> "Statistics":
        """These statistics of the sites' means, plus those of the contrasts within sites."""
        if noise == 0 and contrasts.count:
            raise ValueError(
                "noise_variance=0, or a nugget of 0, cannot explain repeated sites whose rows "
                "differ. Give a positive value, or leave it to be learnt from their spread."
            )
        if noise == 0 or not contrasts.products.any():
            return self
        added = contrasts.log_determinant + contrasts.count * np.log(noise)
        moments = self.moments + contrast_moments(contrasts.times(1 / noise), basis)
        return replace(self, moments=moments, log_determinant=self.log_determinant + added)
