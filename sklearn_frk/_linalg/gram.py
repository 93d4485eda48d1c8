"""Cross-products of many sparse rows that meet few columns, as dense blocks for BLAS."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._utils.compiled import compiled
from .._utils.typing import Array, Sparse
from .lapack import PLAIN, UPPER, call
from .products import CsrRows, as_floats

_BLOCK_ROWS = 96  # neighbouring rows share most of their columns, so a short block is narrow
_ENTRIES_PER_ROW = 16  # of the dense result; with more, sparse products are the quicker


def crowded_products(
    matrices: Sequence[Sparse], Z: Array, weight: Array
) -> tuple[list[Sparse], list[Array]] | None:
    """S'WS and S'WZ from [S]; or S'WS, D'WS, D'WD and S'WZ, D'WZ from [S, D] of one pattern.

    None unless the rows are many for the columns that they meet.
    """
    rows, (count, order) = CsrRows.of(matrices[0]), matrices[0].shape
    n_parts, k, is_met = len(matrices), Z.shape[1], np.zeros(order, bool)
    is_met[matrices[0].indices] = True
    met = np.flatnonzero(is_met).astype(np.int32)
    size = k + n_parts * len(met)
    if size**2 > _ENTRIES_PER_ROW * count:
        return None

    # The columns are Z's, and then those of S and D in turn.
    gram, places = np.zeros((size, size)), k + n_parts * (np.cumsum(is_met, dtype=np.int64) - 1)
    arguments = as_floats(matrices[-1].data), n_parts, as_floats(Z), np.sqrt(weight), places
    _add_blocks(rows, *arguments, gram, np.zeros((_BLOCK_ROWS, size)), np.empty((size, size)))
    gram += np.tril(gram.T, -1) + np.triu(gram.T, 1)
    parts = [slice(k + part, None, n_parts) for part in range(n_parts)]
    first, second = np.nonzero(gram[parts[0], parts[0]])
    pointers = met[first].searchsorted(np.arange(order + 1)).astype(np.int32)
    squares = [
        sparse.csr_array((gram[left, right][first, second], met[second], pointers), (order, order))
        for index, left in enumerate(parts)
        for right in parts[: index + 1]
    ]
    with_z = np.zeros((n_parts, order, k))
    with_z[:, met] = [gram[part, :k] for part in parts]
    return squares, list(with_z)


@compiled
def _add_blocks(
    rows: CsrRows,
    second: Array,
    n_parts: int,
    Z: Array,
    root: Array,
    places: Array,
    gram: Array,
    block: Array,
    square: Array,
) -> None:
    """Add each block's products to ``gram``, on one side of the diagonal or the other."""
    (count, k), size = Z.shape, len(gram)
    slots, targets = np.zeros(len(places), np.int32), np.zeros(size, np.int32)
    for column in range(k):
        targets[column] = column
    for start in range(0, count, len(block)):
        height, width = min(len(block), count - start), k
        for i in range(height):
            row = start + i
            for column in range(k):
                block[i, column] = root[row] * Z[row, column]
            for entry in range(rows.pointers[row], rows.pointers[row + 1]):
                met = rows.columns[entry]
                if slots[met] >= width or targets[np.uint32(slots[met])] != places[met]:
                    slots[met] = width
                    for part in range(n_parts):
                        targets[width], width = places[met] + part, width + 1
                block[i, np.uint32(slots[met] + n_parts - 1)] = root[row] * second[entry]
                block[i, np.uint32(slots[met])] = root[row] * rows.values[entry]
        call("dsyrk", UPPER, PLAIN, width, height, 1.0, block, size, 0.0, square, size)
        for i in range(width):
            for j in range(i + 1):
                gram[np.uint32(targets[i]), np.uint32(targets[j])] += square[i, j]
        for i in range(height):
            for j in range(width):
                block[i, j] = 0
