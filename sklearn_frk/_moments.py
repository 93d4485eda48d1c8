"""Weighted cross-products of the basis and the data over one chunk of sites."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from ._data.sites import Sites
from ._linalg import assemble, compact, entries
from ._space.basis import Basis, Tile
from ._typing import Array, Matrix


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
        return Moments(*(part * factor for part in vars(self).values()))

    def without_slopes(self) -> "Moments":
        """Only the products of S and Z."""
        return Moments(self.ss, self.sz, self.zz)


def moments_of(
    basis: Basis, with_slopes: bool, sites: Sites, weights: list[Array]
) -> list[Moments]:
    """Moments under each of the weights; those of Ṡ under the first only."""
    order = len(basis.knots)
    columns, products = [], []
    for tile in basis.tiles(sites.points, with_slopes):
        table = sites.table[tile.rows]
        versions = [tile] + [tile._replace(slopes=None)] * (len(weights) - 1)
        columns.append(tile.columns)
        products.append(
            [
                _products(version, table, weight[tile.rows])
                for version, weight in zip(versions, weights, strict=True)
            ]
        )
    return [_gathered(order, columns, list(tiles)) for tiles in zip(*products, strict=True)]


def _products(tile: Tile, table: Array, weight: Array) -> Moments:
    """Moments in the tile's own columns."""
    root = np.sqrt(weight)
    Z = table * root[:, None]
    S, St = _scaled_with_transpose(tile.values, root)
    if tile.slopes is None:
        return Moments(St @ S, St @ Z, Z.T @ Z)
    dS, dSt = _scaled_with_transpose(tile.slopes, root)
    return Moments(St @ S, St @ Z, Z.T @ Z, dSt @ S, dSt @ dS, dSt @ Z)


def _scaled_with_transpose(matrix: Matrix, scale: Array) -> tuple[Matrix, Matrix]:
    if not sparse.issparse(matrix):
        matrix = matrix * scale[:, None]
        return matrix, matrix.T
    values = matrix.data * scale.repeat(np.diff(matrix.indptr))
    matrix = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    return matrix, matrix.T.tocsr()


def _gathered(order: int, columns: list[Array | None], tiles: list[Moments]) -> Moments:
    """Sum the tiles' moments, each into its place among all ``order`` columns of S."""

    def square(name: str) -> Matrix:
        whole, pieces = [], []
        for place, tile in zip(columns, tiles, strict=True):
            block = getattr(tile, name)
            if block.shape[0] == order:
                whole.append(compact(block))
            elif place is not None:
                rows, others, values = entries(block)
                pieces.append((place[rows], place[others], values))
        if pieces:
            rows, others, values = map(np.concatenate, zip(*pieces, strict=True))
            whole.append(assemble(rows, others, values, order))
        return reduce(operator.add, whole)

    def tall(name: str) -> Array:
        total = np.zeros((order, len(tiles[0].zz)))
        for place, tile in zip(columns, tiles, strict=True):
            total[slice(None) if place is None else place] += getattr(tile, name)
        return total

    slopes = (square("ds"), square("dd"), tall("dz")) if np.ndim(tiles[0].dz) else ()
    return Moments(square("ss"), tall("sz"), np.sum([tile.zz for tile in tiles], axis=0), *slopes)
