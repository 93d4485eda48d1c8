"""The two forms of K behind one interface."""

from typing import Protocol

from .._basis.bisquare import Basis
from .._linalg import Cholesky
from .._utils.typing import Array, Matrix, Variances
from .._utils.workers import SERIAL, Workers


class Covariance(Protocol):
    """One value of K."""

    @property
    def precision(self) -> Matrix:
        """K⁻¹."""

    @property
    def log_determinant(self) -> float:
        """Log |K|."""

    def factorise(
        self, matrix: Matrix, basis: Basis, margin: float = 0.0, workers: Workers = SERIAL
    ) -> Cholesky:
        """Factor K⁻¹ + S'WS, in a pattern for rows that mix places within ``margin``."""

    def prior_factor(self, basis: Basis) -> Cholesky:
        """Factor K⁻¹, to multiply by K."""

    def variance_beyond_knots(self, basis: Basis, points: Array, local: Array) -> Variances:
        """What the process has, but Sη lacks, at points that the knots do not reach."""
