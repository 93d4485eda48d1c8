"""Weighted cross-products of the basis and the data over one chunk of sites."""

import operator
from dataclasses import dataclass
from functools import reduce
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .._basis.bisquare import Basis
from .._data.sites import Sites
from .._linalg import assemble, compact, scale_rows
from .._linalg.products import cross_products
from .._utils.typing import Array, Matrix, Sparse
from .tiles import Stack, Tiling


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
    tiling, roots = Tiling(basis, sites.points), [np.sqrt(weight) for weight in weights]
    n_parts = [1 + with_slopes] + [1] * (len(weights) - 1)  # of S and Ṡ
    rows = tiling.scattered
    matrices = basis.matrices(sites.points[rows], with_slopes) if len(rows) else []
    grams: list[list[_Gram]] = [[] for _ in weights]
    for stack in tiling.stacks(with_slopes):
        for found, root, count in zip(grams, roots, n_parts, strict=True):
            found.append(_gram(stack, count, sites.table, root))

    totals = []
    for found, root, count in zip(grams, roots, n_parts, strict=True):
        pieces = [_from_grams(found, len(basis.knots))] if found else []
        if matrices:
            parts = [scale_rows(part, root[rows]) for part in matrices[:count]]
            pieces.append(from_sparse(sites.table[rows] * root[rows, None], parts))
        totals.append(reduce(operator.add, pieces))
    return totals


def from_sparse(Z: Array, matrices: list[Sparse]) -> Moments:
    """From rows of Z, S and perhaps Ṡ that are whitened already."""
    ss, *slopes = map(compact, cross_products(matrices))
    sz, *dz = (matrix.T @ Z for matrix in matrices)
    return Moments(ss, sz, Z.T @ Z, *slopes, *dz)


class _Gram(NamedTuple):
    """For each tile of a stack, the weighted product of [Z, S, Ṡ] with itself."""

    columns: Array  # of S, in shape (tiles, columns)
    products: Array
    runs: dict[str, slice]  # where "z", "s" and perhaps "d" lie among the products' rows


def _gram(stack: Stack, n_parts: int, table: Array, root: Array) -> _Gram:
    rows = stack.rows.ravel()
    blocks, root = [table.take(rows, axis=0).T, *chain(*stack.parts[:n_parts])], root.take(rows)
    ends = np.cumsum([len(block) for block in blocks])
    stacked = np.empty((ends[-1], len(rows)))
    for block, place in zip(blocks, np.split(stacked, ends[:-1]), strict=True):
        np.multiply(block, root, out=place)  # unlike concatenate, this releases the GIL
    by_tile = stacked.reshape(-1, *stack.rows.shape).swapaxes(0, 1)
    edges = pairwise(np.cumsum([0, table.shape[1]] + [stack.columns.shape[1]] * n_parts))
    runs = {name: slice(*run) for name, run in zip("zsd", edges, strict=False)}
    return _Gram(stack.columns, by_tile @ by_tile.swapaxes(1, 2), runs)


def _from_grams(grams: list[_Gram], order: int) -> Moments:
    """Sum the tiles' products, each into its place among all ``order`` columns of S."""
    columns, width = [gram.columns for gram in grams], grams[0].runs["z"].stop
    places = np.concatenate([part.ravel() for part in columns])
    rows = np.concatenate([part.repeat(part.shape[1]) for part in columns])
    others = np.concatenate([part.repeat(part.shape[1], axis=0).ravel() for part in columns])

    def blocks(first: str, second: str) -> Array:
        return np.concatenate(
            [products[:, runs[first], runs[second]].ravel() for _, products, runs in grams]
        )

    def square(first: str, second: str) -> Matrix:
        values = blocks(first, second)
        kept = values != 0  # the functions of one tile need not all overlap
        return assemble(rows[kept], others[kept], values[kept], order)

    def tall(first: str) -> Array:
        by_column = blocks(first, "z").reshape(-1, width).T
        sums = [np.bincount(places, values, order) for values in by_column]
        return np.column_stack(sums).astype(float, copy=False)

    plain = square("s", "s"), tall("s"), blocks("z", "z").reshape(-1, width, width).sum(axis=0)
    if "d" not in grams[0].runs:
        return Moments(*plain)
    return Moments(*plain, square("d", "s"), square("d", "d"), tall("d"))
