"""Weighted cross-products of the basis and the data over one chunk of sites."""

import operator
from dataclasses import dataclass

from .._basis.bisquare import Basis
from .._data.sites import Sites
from .._linalg import compact
from .._linalg.matrices import multiple
from .._linalg.products import cross_products, crowded_products
from .._utils.typing import Array, Matrix, Sparse


@dataclass(frozen=True)
class Moments:
    """Weighted cross-products of S, Z and, where asked for, Ṡ = ∂S/∂log b."""

    ss: Matrix
    sz: Array
    zz: Array
    ds: Matrix = 0.0  # Ṡ'WS
    dd: Matrix = 0.0  # Ṡ'WṠ
    dz: Matrix = 0.0  # Ṡ'WZ

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*map(operator.add, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: float) -> "Moments":
        return Moments(*(multiple(part, factor) for part in vars(self).values()))

    @property
    def has_slopes(self) -> bool:
        """Whether the products of Ṡ are there."""
        return not isinstance(self.dz, float)

    def without_slopes(self) -> "Moments":
        """Keep only the products of S and Z."""
        return Moments(self.ss, self.sz, self.zz)


def moments_of(
    basis: Basis, with_slopes: bool, sites: Sites, weights: list[Array]
) -> list[Moments]:
    """Form the moments under each of the weights, and those of Ṡ under the first only."""
    matrices = sites.nodes.matrices(basis, with_slopes)
    return [
        from_sparse(sites.table, matrices[: 1 if index else 2], weight)
        for index, weight in enumerate(weights)
    ]


def from_sparse(Z: Array, matrices: list[Sparse], weight: Array) -> Moments:
    """Form the moments of rows of Z, S and perhaps Ṡ."""
    weighted = Z * weight[:, None]
    squares, (sz, *dz) = crowded_products(matrices, Z, weight) or (
        cross_products(matrices, weight),
        [matrix.T @ weighted for matrix in matrices],
    )
    ss, *slopes = map(compact, squares)
    return Moments(ss, sz, Z.T @ weighted, *slopes, *dz)
