"""Products of sparse matrices that SciPy would do several times over, or not at all.

S is a sparse matrix, D another with the same pattern (in practice its derivative), and W a diagonal
matrix of weights. In the compiled loops, ``rows`` is S, and ``second`` holds the values of D, or
those of S again if there is no D. Indices are unsigned there, to spare a test for negative ones.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._utils.compiled import compiled
from .._utils.typing import Array, Sparse
from .lapack import PLAIN, UPPER, call

_BLOCK_ROWS = 96  # neighbouring rows share most of their columns, so a short block is narrow
_ENTRIES_PER_ROW = 16  # most entries of the dense result per row of S; beyond it, sparse wins


class CsrRows(NamedTuple):
    """The arrays of a CSR matrix in fixed types, so that each loop is compiled only once."""

    pointers: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "CsrRows":
        """View a sparse matrix's arrays, without a copy where the types are right already."""
        return cls(_indices(matrix.indptr), _indices(matrix.indices), _floats(matrix.data))


def combine_rows(chosen: Array, weights: Array, matrices: Sequence[Sparse]) -> list[Sparse]:
    """Return, for each matrix, the one whose row i is Σⱼ weights[i, j] matrix[chosen[i, j]]."""
    pointers = chosen.shape[1] * np.arange(len(chosen) + 1)
    mixing = CsrRows(_indices(pointers), _indices(chosen).ravel(), _floats(weights).ravel())
    return _combined(mixing, matrices)


def mix_rows(mixing: Sparse, matrices: Sequence[Sparse]) -> list[Sparse]:
    """Return ``mixing @ matrix`` for one matrix, or for two that share a pattern."""
    return _combined(CsrRows.of(mixing), matrices)


def _combined(mixing: CsrRows, matrices: Sequence[Sparse]) -> list[Sparse]:
    rows = CsrRows.of(matrices[0])
    count, order = matrices[0].shape
    arguments = (mixing, rows, _floats(matrices[-1].data), order)
    n_rows = len(mixing.pointers) - 1
    size = order + 3 * n_rows * (1 + len(rows.columns) // max(count, 1))  # a first guess
    return _filled(_combine_rows, arguments, (n_rows, order), size, len(matrices))


def cross_products(matrices: Sequence[Sparse], weight: Array) -> list[Sparse]:
    """Return [S'WS] from [S], or [S'WS, D'WS, D'WD] from [S, D]."""
    rows = CsrRows.of(matrices[0])
    count, order = matrices[0].shape
    by_column = _by_column(rows, order)
    arguments = rows, _floats(matrices[-1].data), _floats(weight), by_column
    n_used = np.count_nonzero(np.diff(by_column.pointers))
    width = len(rows.columns) // max(count, 1)
    size = order + int(n_used) * min(6 * width + 6, order)  # a first guess
    return _filled(_cross_products, arguments, (order, order), size, 2 * len(matrices) - 1)


def product_on_pattern(rows: Sparse, symmetric: Sparse, absent: float = 0.0) -> Sparse:
    """Return the entries of ``rows @ symmetric`` that lie in the pattern of ``rows``.

    An entry that ``symmetric`` does not store counts as ``absent``.
    """
    own = CsrRows.of(rows)
    found = np.empty(rows.nnz)
    _product_on_pattern(own, _by_column(own, rows.shape[1]), CsrRows.of(symmetric), absent, found)
    return sparse.csr_array((found, rows.indices, rows.indptr), rows.shape)


def quadratic_forms(rows: Sparse, symmetric: Sparse, absent: float = 0.0) -> Array:
    """Return the diagonal of ``rows @ symmetric @ rows.T``."""
    terms = product_on_pattern(rows, symmetric, absent)
    terms.data *= rows.data
    return np.asarray(terms @ np.ones(rows.shape[1]))


def dense_quadratic_forms(rows: Sparse, symmetric: Array) -> Array:
    """Return the diagonal of ``rows @ symmetric @ rows.T``, for a dense symmetric matrix."""
    forms = np.empty(rows.shape[0])
    _dense_quadratic_forms(CsrRows.of(rows), _floats(symmetric), forms)
    return forms


def chosen_inner_products(rows: Sparse, chosen: Array, others: Sparse) -> Array:
    """Return the array whose entry (i, j) is ``rows[i] @ others[chosen[i, j]]``."""
    found = np.empty(chosen.shape)
    dense = np.zeros(rows.shape[1])
    _chosen_inner_products(CsrRows.of(rows), _indices(chosen), CsrRows.of(others), dense, found)
    return found


def _indices(values: Array) -> Array:
    return np.require(values, np.int32, ["C", "W"]).view(np.uint32)


def _floats(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])


def _by_column(rows: CsrRows, order: int) -> CsrRows:
    """Return the transpose, with each entry's index in ``rows.values`` as its value."""
    structure = rows.columns.view(np.int32), rows.pointers.view(np.int32)
    positions = np.arange(len(rows.columns), dtype=np.int32)
    flipped = sparse.csr_array((positions, *structure), (len(rows.pointers) - 1, order)).tocsc()
    return CsrRows(*map(_indices, (flipped.indptr, flipped.indices, flipped.data)))


def _filled(
    fill: Callable[..., bool],
    arguments: tuple[Any, ...],
    shape: tuple[int, int],
    size: int,
    count: int,
) -> list[Sparse]:
    """Return the matrices that ``fill`` writes, doubling its buffers until it returns True."""
    pointers = np.zeros(shape[0] + 1, np.int32)
    while True:
        columns = np.empty(size, np.int32)
        values = np.empty((count, size))
        if fill(*arguments, pointers, columns, values):
            break
        size *= 2
    used = slice(pointers[-1])
    return [sparse.csr_array((part[used], columns[used], pointers), shape) for part in values]


@compiled
def _combine_rows(
    mixing: CsrRows,
    rows: CsrRows,
    second: Array,
    order: int,
    starts: Array,
    found: Array,
    results: Array,
) -> bool:
    """Write ``mixing`` times S and D as CSR arrays. Return False if the arrays are too short."""
    sums = np.zeros((order, 2))
    seen = np.zeros(order, np.int32)  # one more than the last row that had each column
    used = 0
    for row in range(len(starts) - 1):
        if used + order >= len(found):
            return False
        for term in range(mixing.pointers[row], mixing.pointers[row + 1]):
            weight = mixing.values[term]
            source = mixing.columns[term]
            if weight == 0:
                continue
            for entry in range(rows.pointers[source], rows.pointers[source + np.uint32(1)]):
                column = rows.columns[entry]
                found[np.uint64(used)] = column
                used += seen[column] <= row  # keeps a new column; a branch would be mispredicted
                seen[column] = row + 1
                sums[column, 0] += weight * rows.values[entry]
                sums[column, 1] += weight * second[entry]
        for slot in range(np.uint64(starts[row]), np.uint64(used)):
            column = np.uint32(found[slot])
            results[-1, slot] = sums[column, 1]
            results[0, slot] = sums[column, 0]
            sums[column, 0] = 0
            sums[column, 1] = 0
        starts[row + 1] = used
    return True


@compiled
def _cross_products(
    rows: CsrRows,
    second: Array,
    weight: Array,
    by_column: CsrRows,
    starts: Array,
    found: Array,
    products: Array,
) -> bool:
    """Write S'WS, and any D'WS and D'WD, as CSR arrays. Return False if those are too short."""
    order = len(starts) - 1
    used = 0
    sums = np.zeros((order, 3))
    seen = np.zeros(order, np.int32)
    for column in range(order):
        if used + order > len(found):
            return False
        for member in range(by_column.pointers[column], by_column.pointers[column + 1]):
            row = by_column.columns[member]
            position = by_column.values[member]
            s = weight[row] * rows.values[position]
            d = weight[row] * second[position]
            for entry in range(rows.pointers[row], rows.pointers[row + np.uint32(1)]):
                other = rows.columns[entry]
                value = rows.values[entry]
                if seen[other] <= column:
                    seen[other] = column + 1
                    found[used] = other
                    used += 1
                sums[other, 0] += s * value
                if len(products) > 1:
                    sums[other, 1] += d * value
                    sums[other, 2] += d * second[entry]
        for slot in range(np.uint64(starts[column]), np.uint64(used)):
            other = np.uint32(found[slot])
            for part in range(len(products)):
                products[part, slot] = sums[other, part]
                sums[other, part] = 0
        starts[column + 1] = used
    return True


@compiled
def _product_on_pattern(
    rows: CsrRows, by_column: CsrRows, symmetric: CsrRows, absent: float, found: Array
) -> None:
    dense = np.full(len(by_column.pointers) - 1, absent)
    for column in range(len(dense)):
        if by_column.pointers[column] == by_column.pointers[column + 1]:
            continue
        for entry in range(symmetric.pointers[column], symmetric.pointers[column + 1]):
            dense[symmetric.columns[entry]] = symmetric.values[entry]
        for member in range(by_column.pointers[column], by_column.pointers[column + 1]):
            row = by_column.columns[member]
            total = 0.0
            for entry in range(rows.pointers[row], rows.pointers[row + np.uint32(1)]):
                total += rows.values[entry] * dense[rows.columns[entry]]
            found[by_column.values[member]] = total
        for entry in range(symmetric.pointers[column], symmetric.pointers[column + 1]):
            dense[symmetric.columns[entry]] = absent


@compiled
def _chosen_inner_products(
    rows: CsrRows, chosen: Array, others: CsrRows, dense: Array, found: Array
) -> None:
    for row in range(len(chosen)):
        for entry in range(rows.pointers[row], rows.pointers[row + 1]):
            dense[rows.columns[entry]] = rows.values[entry]
        for j in range(chosen.shape[1]):
            other = chosen[row, j]
            total = 0.0
            for entry in range(others.pointers[other], others.pointers[other + np.uint32(1)]):
                total += others.values[entry] * dense[others.columns[entry]]
            found[row, j] = total
        for entry in range(rows.pointers[row], rows.pointers[row + 1]):
            dense[rows.columns[entry]] = 0


@compiled
def _dense_quadratic_forms(rows: CsrRows, middle: Array, forms: Array) -> None:
    for row in range(len(forms)):
        forms[row] = 0
        for entry in range(rows.pointers[row], rows.pointers[row + 1]):
            column = rows.columns[entry]
            total = rows.values[entry] * middle[column, column] / 2
            for other in range(rows.pointers[row], entry):
                total += rows.values[other] * middle[column, rows.columns[other]]
            forms[row] += 2 * rows.values[entry] * total


def blocked_cross_products(
    matrices: Sequence[Sparse], Z: Array, weight: Array
) -> tuple[list[Sparse], list[Array]] | None:
    """Return ``cross_products`` and [S'WZ] or [S'WZ, D'WZ], by dense blocks and BLAS.

    Return None if the rows are too few, for the number of columns that they use, to gain by it.
    """
    rows = CsrRows.of(matrices[0])
    count, order = matrices[0].shape
    n_parts = len(matrices)
    k = Z.shape[1]
    is_used = np.zeros(order, bool)
    is_used[matrices[0].indices] = True
    used = np.flatnonzero(is_used).astype(np.int32)
    size = k + n_parts * len(used)
    if size**2 > _ENTRIES_PER_ROW * count:
        return None

    # The columns are Z's, and then those of S and D in turn.
    gram = np.zeros((size, size))
    in_gram = k + n_parts * (np.cumsum(is_used, dtype=np.int64) - 1)
    arguments = _floats(matrices[-1].data), n_parts, _floats(Z), np.sqrt(weight), in_gram
    _add_blocks(rows, *arguments, gram, np.zeros((_BLOCK_ROWS, size)), np.empty((size, size)))
    gram += np.tril(gram.T, -1) + np.triu(gram.T, 1)
    parts = [slice(k + part, None, n_parts) for part in range(n_parts)]
    first, second = np.nonzero(gram[parts[0], parts[0]])
    pointers = used[first].searchsorted(np.arange(order + 1)).astype(np.int32)
    squares = [
        sparse.csr_array((gram[left, right][first, second], used[second], pointers), (order, order))
        for index, left in enumerate(parts)
        for right in parts[: index + 1]
    ]
    with_z = np.zeros((n_parts, order, k))
    with_z[:, used] = [gram[part, :k] for part in parts]
    return squares, list(with_z)


@compiled
def _add_blocks(
    rows: CsrRows,
    second: Array,
    n_parts: int,
    Z: Array,
    root_weight: Array,
    in_gram: Array,
    gram: Array,
    block: Array,
    square: Array,
) -> None:
    """Add the cross-products of each block of rows to ``gram``, in one triangle or the other."""
    count, k = Z.shape
    size = len(gram)
    slots = np.zeros(len(in_gram), np.int32)  # the column of the block for each column of S
    targets = np.zeros(size, np.int32)  # the column of ``gram`` for each column of the block
    for column in range(k):
        targets[column] = column
    for start in range(0, count, len(block)):
        height = min(len(block), count - start)
        width = k
        for i in range(height):
            row = start + i
            for column in range(k):
                block[i, column] = root_weight[row] * Z[row, column]
            for entry in range(rows.pointers[row], rows.pointers[row + 1]):
                source = rows.columns[entry]
                if slots[source] >= width or targets[np.uint32(slots[source])] != in_gram[source]:
                    slots[source] = width
                    for part in range(n_parts):
                        targets[width] = in_gram[source] + part
                        width += 1
                block[i, np.uint32(slots[source] + n_parts - 1)] = root_weight[row] * second[entry]
                block[i, np.uint32(slots[source])] = root_weight[row] * rows.values[entry]
        call("dsyrk", UPPER, PLAIN, width, height, 1.0, block, size, 0.0, square, size)
        for i in range(width):
            for j in range(i + 1):
                gram[np.uint32(targets[i]), np.uint32(targets[j])] += square[i, j]
        for i in range(height):
            for j in range(width):
                block[i, j] = 0
