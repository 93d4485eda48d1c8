"""A stand-in for the Cholesky factor of a matrix whose exact factor would be dense.

Some unknowns lose their links to all others before the matrix is factorised. Solves are still
exact, by conjugate gradients. The determinant and the inverse are those of the unlinked matrix,
which is the mean-field approximation to the normal distribution that has the matrix as precision.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._utils.floats import TINY
from .._utils.typing import Array, Sparse
from .cholesky import DenseCholesky, SparseCholesky
from .matrices import entries

_MOST_ITERATIONS = 1000


class MeanFieldFactor:
    """The methods of ``SparseCholesky``, for a matrix in which some unknowns are unlinked."""

    def __init__(
        self,
        matrix: Sparse,
        is_unlinked: Array,
        factorise: Callable[[Sparse], DenseCholesky | SparseCholesky],
    ) -> None:
        self._matrix = matrix.tocsr()
        self._is_unlinked = is_unlinked
        self._factor = factorise(self._without_links(self._matrix))
        self._variances = np.where(is_unlinked, 1 / self._matrix.diagonal(), 0)
        self.log_determinant = self._factor.log_determinant

    def solve(self, right: Array, tolerance: float = 1e-8) -> Array:
        """Return A⁻¹ right, by conjugate gradients on all columns at once."""
        residual = np.array(right, float).reshape(len(right), -1)
        solution = np.zeros(residual.shape)
        direction = self._factor.solve(residual)
        square = np.einsum("ij,ij->j", residual, direction)  # in the preconditioner's norm
        small_enough = tolerance**2 * square
        for _ in range(_MOST_ITERATIONS):
            if np.all(square <= small_enough):
                return solution.reshape(right.shape)
            change = self._matrix @ direction
            step = square / (np.einsum("ij,ij->j", direction, change) + TINY)
            solution += step * direction
            residual -= step * change
            preconditioned = self._factor.solve(residual)
            last_square = square
            square = np.einsum("ij,ij->j", residual, preconditioned)
            direction = preconditioned + square / (last_square + TINY) * direction
        raise np.linalg.LinAlgError("The matrix is too near to singular.")

    def colour(self, white: Array) -> Array:
        return self._factor.colour(white)

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        values = np.zeros(len(rows))
        kept = np.flatnonzero(self._is_kept(rows, columns))
        values[kept] = self._factor.inverse_at(rows[kept], columns[kept])
        return values

    def trace_terms(self, matrix: Sparse) -> Array:
        return self._factor.trace_terms(self._without_links(matrix))

    def forget_inverse(self) -> None:
        self._factor.forget_inverse()

    def quadratic_forms(self, rows: Sparse) -> Array:
        rows = rows.copy()
        rows.sum_duplicates()
        own = rows.power(2) @ self._variances
        rows.data[self._is_unlinked[rows.indices]] = 0
        rows.eliminate_zeros()
        return np.asarray(own + self._factor.quadratic_forms(rows))

    def _is_kept(self, rows: Array, columns: Array) -> Array:
        """Whether each entry is on the diagonal, or between two unknowns that keep their links."""
        return np.asarray(
            (rows == columns) | ~(self._is_unlinked[rows] | self._is_unlinked[columns])
        )

    def _without_links(self, matrix: Sparse) -> Sparse:
        rows, columns, values = entries(matrix)
        kept = np.flatnonzero(self._is_kept(rows, columns))
        pointers = kept.searchsorted(matrix.tocsr().indptr).astype(columns.dtype)
        return sparse.csr_array((values[kept], columns[kept], pointers), matrix.shape)
