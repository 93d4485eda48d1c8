"""Dense and sparse Cholesky factors behind one interface. Nothing here knows statistics."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._utils.typing import Matrix
from .._utils.workers import SERIAL, Workers
from .cholesky import DenseCholesky, SparseCholesky
from .dissection import Dissection, PatternError, dissect
from .matrices import assemble, block_diagonal, compact, entries, rows_from, scale_rows
from .mean_field import MeanFieldFactor

__all__ = [
    "Cholesky",
    "DenseCholesky",
    "Dissection",
    "MeanFieldFactor",
    "PatternError",
    "SparseCholesky",
    "assemble",
    "block_diagonal",
    "compact",
    "dissect",
    "entries",
    "factorise",
    "rows_from",
    "scale_rows",
]

Cholesky: TypeAlias = DenseCholesky | SparseCholesky | MeanFieldFactor


def factorise(
    matrix: Matrix, dissection: Callable[[], Dissection], workers: Workers = SERIAL
) -> Cholesky:
    """Return the Cholesky factor of a matrix. ``dissection`` is called only if it is sparse."""
    if isinstance(matrix, np.ndarray):
        return DenseCholesky(matrix)
    return SparseCholesky(matrix, dissection(), workers)
