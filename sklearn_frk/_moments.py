"""Weighted cross-products of the basis and the data over one chunk of sites."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain

import numpy as np

from ._data.sites import Sites
from ._linalg import assemble, compact, scale_rows
from ._space.basis import Basis
from ._space.tiles import Stack, Tiling
from ._typing import Array, Matrix, Sparse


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
    roots, tiling = [np.sqrt(weight) for weight in weights], Tiling(basis, sites.points)
    order, rows = len(basis.knots), tiling.scattered
    pieces: list[list[Moments]] = [[] for _ in roots]

    if len(rows):
        matrices = basis.matrices(sites.points[rows], with_slopes)
        for index, root in enumerate(roots):
            parts = [scale_rows(part, root[rows]) for part in matrices[: 1 if index else 2]]
            pieces[index].append(_sparse_moments(sites.table[rows] * root[rows, None], *parts))

    columns, grams = [], []
    for stack in tiling.stacks(with_slopes):
        columns.append(stack.columns)
        grams.append(
            [
                _grams(stack, sites.table, root, stack.parts[: 1 if index else 2])
                for index, root in enumerate(roots)
            ]
        )
    for index, stacks in enumerate(zip(*grams, strict=True)):
        pieces[index].append(
            _gathered(order, sites.table.shape[1], columns, stacks, with_slopes and not index)
        )
    return [reduce(operator.add, parts) for parts in pieces]


def _sparse_moments(Z: Array, S: Sparse, dS: Sparse = None) -> Moments:
    """From rows already scaled by the roots of their weights."""
    St = S.T.tocsr()
    plain = compact(St @ S), St @ Z, Z.T @ Z
    if dS is None:
        return Moments(*plain)
    dSt = dS.T.tocsr()
    return Moments(*plain, compact(dSt @ S), compact(dSt @ dS), dSt @ Z)


def _grams(stack: Stack, table: Array, root: Array, parts: list[tuple[Array, ...]]) -> Array:
    """For each tile, the weighted product of [Z, S, Ṡ] with itself."""
    rows = stack.rows.ravel()
    blocks, root = [table.take(rows, axis=0).T, *chain(*parts)], root.take(rows)
    ends = np.cumsum([len(block) for block in blocks])
    stacked = np.empty((ends[-1], len(rows)))
    for block, place in zip(blocks, np.split(stacked, ends[:-1]), strict=True):
        np.multiply(block, root, out=place)  # unlike concatenate, this releases the GIL
    by_tile = stacked.reshape(-1, *stack.rows.shape).swapaxes(0, 1)
    return np.asarray(by_tile @ by_tile.swapaxes(1, 2))


def _gathered(
    order: int, width: int, columns: list[Array], grams: Sequence[Array], with_slopes: bool
) -> Moments:
    """Sum the tiles' products, each into its place among all ``order`` columns of S."""
    places = np.concatenate([part.ravel() for part in columns])
    rows = np.concatenate([part.repeat(part.shape[1]) for part in columns])
    others = np.concatenate([part.repeat(part.shape[1], axis=0).ravel() for part in columns])

    def blocks(first: int, second: int) -> Array:
        """Of every tile, flattened; 0, 1 and 2 stand for Z, S and Ṡ."""
        found = []
        for part, gram in zip(columns, grams, strict=True):
            runs = (
                slice(width),
                slice(width, width + part.shape[1]),
                slice(width + part.shape[1], None),
            )
            found.append(gram[:, runs[first], runs[second]].ravel())
        return np.concatenate(found)

    def square(first: int, second: int) -> Matrix:
        values = blocks(first, second)
        kept = values != 0  # the functions of one tile need not all overlap
        return assemble(rows[kept], others[kept], values[kept], order)

    def tall(first: int) -> Array:
        sums = [
            np.bincount(places, values, order) for values in blocks(first, 0).reshape(-1, width).T
        ]
        return np.column_stack(sums).astype(float, copy=False)

    plain = square(1, 1), tall(1), blocks(0, 0).reshape(-1, width, width).sum(axis=0)
    return Moments(*plain, *((square(2, 1), square(2, 2), tall(2)) if with_slopes else ()))
