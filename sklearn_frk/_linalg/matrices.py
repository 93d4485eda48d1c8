"""Square matrices that are sparse when large and dense when small."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Matrix, Sparse

# Up to this order, SciPy's sparse bookkeeping costs more than the zeros that it skips.
DENSE_ORDER = 200


def assemble(rows: Array, columns: Array, values: Array, order: int) -> Matrix:
    """Build a matrix from its entries, summing those that repeat."""
    if order <= DENSE_ORDER:
        flat = np.bincount(rows * order + columns, values, order**2)
        return flat.astype(float, copy=False).reshape(order, order)
    return sparse.csr_array((values, (rows, columns)), shape=(order, order))


def compact(matrix: Sparse) -> Matrix:
    """Return a sparse matrix as a dense array if it is small, and otherwise unchanged."""
    return matrix.toarray() if matrix.shape[0] <= DENSE_ORDER else matrix


def scale_rows(matrix: Sparse, scale: Array) -> Sparse:
    """Return diag(scale) times a CSR matrix."""
    values = matrix.data * scale.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def multiple(matrix: Matrix, factor: float) -> Matrix:
    """Return factor × matrix. Unlike SciPy's product, it does not copy a CSR matrix's pattern."""
    if not sparse.issparse(matrix):
        return matrix * factor
    return sparse.csr_array((matrix.data * factor, matrix.indices, matrix.indptr), matrix.shape)


def renumbered(indices: Array) -> tuple[Array, Array]:
    """Return ``np.unique(indices, return_inverse=True)``, computed without sorting."""
    least = indices.min()
    is_used = np.zeros(indices.max() - least + 1, bool)
    offsets = (indices - least).astype(np.intp)
    is_used[offsets] = True
    used = np.flatnonzero(is_used)
    positions = np.empty(len(is_used), np.int32)
    positions[used] = np.arange(len(used))
    return used + least, positions.take(offsets)


def rows_from(columns: Array, values: Array, n_columns: int) -> Sparse:
    """Return the CSR matrix with ``values[i]`` at ``columns[i]`` in row i. Repeats add up."""
    kind = columns.dtype if columns.size < 2**31 else np.int64  # SciPy copies if types differ
    pointers = columns.shape[1] * np.arange(len(columns) + 1, dtype=kind)
    return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(columns), n_columns))


def entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of the stored entries."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype).repeat(np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    """Return the block diagonal matrix of some square blocks."""
    if len(blocks) < 2:
        return blocks[0] if blocks else np.zeros((0, 0))
    starts = np.cumsum([0] + [block.shape[0] for block in blocks])
    rows, columns, values = zip(*map(entries, blocks), strict=True)
    shift = starts[:-1].repeat([len(part) for part in values])
    return assemble(
        np.concatenate(rows) + shift,
        np.concatenate(columns) + shift,
        np.concatenate(values),
        starts[-1],
    )


def added_to_last_columns(matrix: Sparse, added: Sparse) -> Sparse:
    """Return the sum of a matrix and a narrower one, which are aligned on the right."""
    others = sparse.csr_array((added.shape[0], matrix.shape[1] - added.shape[1]))
    return matrix + sparse.hstack([others, added], "csr")
