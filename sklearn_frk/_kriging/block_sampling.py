"""A stratified sample of each block's rows, whose weighted sum varies as the whole block does.

Rows are drawn systematically along a curve that fills space, with chances in proportion to their
part in the block's standard deviation. Horvitz and Thompson's weights then stand for the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._linalg import entries
from .._utils.typing import Array, Sparse

ROWS_PER_BLOCK = 1500


class BlockSample(NamedTuple):
    """Some rows, and their weights in each block."""

    rows: Array
    weights: Sparse
    excess: Array  # the variance that sampling adds to each block if the rows are independent


def sample_blocks(weights: Sparse, std: Array, keys: Array) -> BlockSample:
    """Keep about ``ROWS_PER_BLOCK`` rows of each larger block. ``keys`` order the rows in space."""
    block, row, weight = entries(weights.tocsr())
    order = np.lexsort([std[row], keys[row], block])
    block = block[order]
    row = row[order]
    weight = weight[order]
    n_blocks = weights.shape[0]

    size = np.abs(weight) * std[row]
    size += 1e-12 * size.max() + 1e-150  # so that every row has a chance
    chance = np.minimum(ROWS_PER_BLOCK * size / np.bincount(block, size)[block], 1)
    chance[np.bincount(block)[block] <= ROWS_PER_BLOCK] = 1
    is_certain = chance == 1
    passed = np.round(np.cumsum(np.where(is_certain, 0, chance)))
    is_drawn = is_certain | (np.diff(passed, prepend=0) > 0)

    rows, column = np.unique(row[is_drawn], return_inverse=True)
    raised = weight[is_drawn] / chance[is_drawn]
    sampled = sparse.csr_array((raised, (block[is_drawn], column)), (n_blocks, len(rows)))
    excess = np.bincount(block, size**2 * (1 / chance - 1), n_blocks)
    return BlockSample(rows, sampled, excess)
