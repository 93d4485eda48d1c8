"""The paper's K: any positive definite matrix."""

from dataclasses import dataclass

import numpy as np

from .._basis.bisquare import Basis
from .._linalg import DenseCholesky
from .._utils.typing import Array, Matrix, Variances
from .._utils.workers import SERIAL, Workers


@dataclass(frozen=True)
class Unstructured:
    """A free K, kept as its inverse, which is what Woodbury's identity needs."""

    precision: Array
    log_determinant: float

    @classmethod
    def identity(cls, order: int, variance: float) -> "Unstructured":
        """K = variance × I."""
        return cls(np.eye(order) / variance, order * float(np.log(variance)))

    @classmethod
    def second_moment(cls, precision: Array, log_determinant: float, mean: Array) -> "Unstructured":
        """K = M⁻¹ + mean mean' / t, from M, log |M| and t columns of means.

        The update has rank t, so Woodbury and Sylvester spare inverting K.
        """
        mean = mean / np.sqrt(mean.shape[1])
        if mean.shape[1] > len(mean):  # m columns have the same outer product
            mean = np.asarray(np.linalg.qr(mean.T, mode="r")).T
        pulled = precision @ mean
        core = DenseCholesky(np.eye(mean.shape[1]) + mean.T @ pulled)
        root = pulled @ core.colour(np.eye(mean.shape[1]))
        return cls(precision - np.dot(root, root.T), core.log_determinant - log_determinant)

    def factorise(
        self, matrix: Matrix, basis: Basis, margin: float = 0.0, workers: Workers = SERIAL
    ) -> DenseCholesky:
        """Factor K⁻¹ + S'WS."""
        return DenseCholesky(matrix)

    def prior_factor(self, basis: Basis) -> DenseCholesky:
        """Factor K⁻¹, which noise-free data can leave singular to rounding."""
        try:
            return DenseCholesky(self.precision)
        except np.linalg.LinAlgError:
            shortfall = abs(np.linalg.eigvalsh(self.precision)[0])
            ridge = 2 * shortfall + 1e-15 * self.precision.trace()
            return DenseCholesky(self.precision + ridge * np.eye(len(self.precision)))

    def variance_beyond_knots(self, basis: Basis, points: Array, local: Array) -> Variances:
        """None: the paper's process ends with its basis."""
        return {}
