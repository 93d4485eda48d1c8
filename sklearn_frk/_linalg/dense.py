"""The Cholesky factor of a dense matrix."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._utils.typing import Array, Matrix, Sparse
from .products import dense_quadratic_forms


def _lower_factor(matrix: Array) -> Array:
    """L with LL' = matrix, of which only the lower triangle is read."""
    factor: Array
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


class DenseCholesky:
    """A = LL' for a positive definite A, which may be empty."""

    def __init__(self, matrix: Array) -> None:
        self._lower = _lower_factor(matrix) if matrix.size else matrix
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """Give A⁻¹ right."""
        return lapack.dpotrs(self._lower, right, lower=True)[0] if right.size else right

    def colour(self, white: Array) -> Array:
        """Turn columns of unit covariance into columns of covariance A⁻¹."""
        return lapack.dtrtrs(self._lower, white, lower=True, trans=1)[0] if white.size else white

    @cached_property
    def inverse(self) -> Array:
        """Give A⁻¹."""
        if not self._lower.size:
            return self._lower
        triangle = lapack.dpotri(self._lower, lower=True)[0]
        inverse: Array = np.add(triangle, triangle.T, order="C")
        np.fill_diagonal(inverse, triangle.diagonal())
        return inverse

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Give some entries of A⁻¹."""
        return self.inverse[rows, columns]

    def trace_terms(self, matrix: Matrix) -> Array:
        """The diagonal of ``matrix`` A⁻¹."""
        terms: Array = (matrix * self.inverse).sum(axis=1)
        return terms

    def forget_inverse(self) -> None:
        """Free the memory that entries of the inverse took."""
        vars(self).pop("inverse", None)

    def quadratic_forms(self, rows: Sparse) -> Array:
        """s'A⁻¹s for each row s."""
        return dense_quadratic_forms(rows, self.inverse)
