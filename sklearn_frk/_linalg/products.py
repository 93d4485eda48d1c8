"""Products of sparse matrices that SciPy would do several times over, or not at all."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._utils.compiled import compiled
from .._utils.typing import Array, Sparse


def combine_rows(chosen: Array, weights: Array, matrices: Sequence[Sparse]) -> list[Sparse]:
    """Row i of each result is Σⱼ weights[i, j] matrix[chosen[i, j]]. All share one pattern."""
    pointers, columns, values = _stacked(matrices)
    order = matrices[0].shape[1]
    results = _combine_rows(_indices(chosen), weights, pointers, columns, values, order)
    return _unstacked(*results, order)


def cross_products(matrices: Sequence[Sparse]) -> list[Sparse]:
    """S'S from [S]; or S'S, D'S and D'D from [S, D], where D has the pattern of S."""
    pointers, columns, values = _stacked(matrices)
    by_column = _by_column(pointers, columns, matrices[0].shape[1])
    return _unstacked(*_cross_products(pointers, columns, values, *by_column), matrices[0].shape[1])


def product_on_pattern(rows: Sparse, symmetric: Sparse) -> Sparse:
    """The entries of ``rows @ symmetric`` that lie in the pattern of ``rows``."""
    pointers, columns, values = _stacked([rows])
    by_column = _by_column(pointers, columns, rows.shape[1])
    found = _product_on_pattern(pointers, columns, values, *by_column, *_stacked([symmetric]))
    return sparse.csr_array((found, columns, pointers), rows.shape)


def chosen_inner_products(rows: Sparse, chosen: Array, others: Sparse) -> Array:
    """Entry (i, j) is the inner product of ``rows[i]`` and ``others[chosen[i, j]]``."""
    parts = *_stacked([rows]), _indices(chosen), *_stacked([others])
    return _chosen_inner_products(*parts, rows.shape[1])


def sandwich_diagonal(rows: Sparse, middle: Array) -> Array:
    """The diagonal of ``rows @ middle @ rows.T``, for a symmetric ``middle``."""
    return _sandwich_diagonal(*_stacked([rows]), np.require(middle, requirements=["C", "W"]))


def _indices(values: Array) -> Array:
    """In one type and layout, since each other would be compiled anew."""
    return np.require(values, np.int32, ["C", "W"])


def _stacked(matrices: Sequence[Sparse]) -> tuple[Array, Array, Array]:
    values = [matrix.data for matrix in matrices]
    stack = np.stack(values) if len(values) > 1 else np.require(values[0], float, ["C", "W"])[None]
    return _indices(matrices[0].indptr), _indices(matrices[0].indices), stack


def _unstacked(pointers: Array, columns: Array, values: Array, order: int) -> list[Sparse]:
    shape, used = (len(pointers) - 1, order), slice(pointers[-1])
    return [sparse.csr_array((part[used], columns[used], pointers), shape) for part in values]


def _by_column(pointers: Array, columns: Array, order: int) -> tuple[Array, Array, Array]:
    """Where each column starts, and the row and the position of each of its entries."""
    positions = np.arange(len(columns), dtype=np.int32)
    flipped = sparse.csr_array((positions, columns, pointers), (len(pointers) - 1, order)).tocsc()
    return _indices(flipped.indptr), _indices(flipped.indices), flipped.data


@compiled
def _grown(columns: Array, values: Array, used: int, size: int) -> tuple[Array, Array]:
    more_columns, more_values = np.empty(size, np.int32), np.empty((len(values), size))
    for entry in range(used):
        more_columns[entry] = columns[entry]
        for part in range(len(values)):
            more_values[part, entry] = values[part, entry]
    return more_columns, more_values


@compiled
def _combine_rows(
    chosen: Array, weights: Array, pointers: Array, columns: Array, values: Array, order: int
) -> tuple[Array, Array, Array]:
    size = order + 3 * len(chosen) * (1 + len(columns) // len(pointers))
    starts, used = np.zeros(len(chosen) + 1, np.int32), 0
    found, sums = np.empty(size, np.int32), np.empty((len(values), size))
    slots = np.zeros(order, np.int32)  # one past where each column last went
    for row in range(len(chosen)):
        if used + order > len(found):
            found, sums = _grown(found, sums, used, 2 * len(found))
        for j in range(chosen.shape[1]):
            weight = weights[row, j]
            if weight == 0:
                continue
            for entry in range(pointers[chosen[row, j]], pointers[chosen[row, j] + 1]):
                slot = slots[columns[entry]] - 1
                if slot < starts[row]:
                    slot, used = used, used + 1
                    slots[columns[entry]], found[slot] = used, columns[entry]
                    sums[0, slot] = sums[-1, slot] = 0
                sums[0, slot] += weight * values[0, entry]
                if len(values) > 1:
                    sums[1, slot] += weight * values[1, entry]
        starts[row + 1] = used
    return starts, found, sums


@compiled
def _cross_products(
    pointers: Array, columns: Array, values: Array, heads: Array, rows: Array, positions: Array
) -> tuple[Array, Array, Array]:
    order, n_products = len(heads) - 1, 2 * len(values) - 1
    starts, used = np.zeros(order + 1, np.int32), 0
    found, products = np.empty(64 * order, np.int32), np.empty((n_products, 64 * order))
    sums, seen = np.zeros((order, 4)), np.zeros(order, np.int32)
    for column in range(order):
        if used + order > len(found):
            found, products = _grown(found, products, used, 2 * len(found))
        for member in range(heads[column], heads[column + 1]):
            s, d = values[0, positions[member]], values[-1, positions[member]]
            for entry in range(pointers[rows[member]], pointers[rows[member] + 1]):
                other = np.uint32(columns[entry])
                if seen[other] <= column:
                    seen[other], found[used] = column + 1, other
                    used += 1
                sums[other, 0] += s * values[0, entry]
                if n_products > 1:
                    sums[other, 1] += d * values[0, entry]
                    sums[other, 2] += d * values[1, entry]
        for slot in range(starts[column], used):
            for part in range(n_products):
                products[part, slot], sums[found[slot], part] = sums[found[slot], part], 0
        starts[column + 1] = used
    return starts, found, products


@compiled
def _product_on_pattern(
    pointers: Array,
    columns: Array,
    values: Array,
    heads: Array,
    rows: Array,
    positions: Array,
    their_pointers: Array,
    their_columns: Array,
    their_values: Array,
) -> Array:
    found, dense = np.empty(len(columns)), np.zeros(len(heads) - 1)
    for column in range(len(dense)):
        for entry in range(their_pointers[column], their_pointers[column + 1]):
            dense[their_columns[entry]] = their_values[0, entry]
        for member in range(heads[column], heads[column + 1]):
            total = 0.0
            for entry in range(pointers[rows[member]], pointers[rows[member] + 1]):
                total += values[0, np.uint32(entry)] * dense[np.uint32(columns[np.uint32(entry)])]
            found[positions[member]] = total
        for entry in range(their_pointers[column], their_pointers[column + 1]):
            dense[their_columns[entry]] = 0
    return found


@compiled
def _chosen_inner_products(
    pointers: Array,
    columns: Array,
    values: Array,
    chosen: Array,
    their_pointers: Array,
    their_columns: Array,
    their_values: Array,
    order: int,
) -> Array:
    found, dense = np.empty(chosen.shape), np.zeros(order)
    for row in range(len(chosen)):
        for entry in range(pointers[row], pointers[row + 1]):
            dense[columns[entry]] = values[0, entry]
        for j in range(chosen.shape[1]):
            total = 0.0
            for entry in range(their_pointers[chosen[row, j]], their_pointers[chosen[row, j] + 1]):
                total += their_values[0, entry] * dense[their_columns[entry]]
            found[row, j] = total
        for entry in range(pointers[row], pointers[row + 1]):
            dense[columns[entry]] = 0
    return found


@compiled
def _sandwich_diagonal(pointers: Array, columns: Array, values: Array, middle: Array) -> Array:
    diagonal = np.zeros(len(pointers) - 1)
    for row in range(len(diagonal)):
        for entry in range(pointers[row], pointers[row + 1]):
            line = middle[columns[entry]]
            total = values[0, entry] * line[columns[entry]] / 2
            for other in range(pointers[row], entry):
                total += values[0, other] * line[columns[other]]
            diagonal[row] += 2 * values[0, entry] * total
    return diagonal
