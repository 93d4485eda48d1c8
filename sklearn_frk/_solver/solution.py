"""The model solved at one value of its parameters, by Woodbury, Sylvester and Cholesky."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._data.observations import Observations
from .._linalg import Cholesky, DenseCholesky, entries
from .._utils.typing import Array, Matrix, Sparse
from .moments import Moments
from .prior import Prior
from .statistics import Statistics


class Solution:
    """β by GLS, the posterior of η, and the likelihood. Each field has a column.

    Attributes
    ----------
    precision, factor
        M = K⁻¹ + S'WS, the posterior precision of η given β, and its factor.
    smoothed : ndarray
        M⁻¹S'WZ: what η would be if each column of Z = [X, y] were the response.
    beta_root : ndarray
        A square root of (X'Σ⁻¹X)⁻¹.
    log_likelihood, restricted : float
        The ordinary one at the GLS β, and the restricted one, with constants, in the user's units.
    """

    def __init__(
        self,
        observations: Observations,
        basis: Basis,
        statistics: Statistics,
        prior: Prior,
        factorise: Callable[[Matrix], Cholesky] = DenseCholesky,
    ) -> None:
        self.observations, self.basis = observations, basis
        self.statistics, self.prior = statistics, prior
        moments, design = statistics.moments, observations.design
        p, n_fields = design.least_squares.shape

        self.precision = prior.precision + moments.ss
        self.factor = factorise(self.precision)
        self.smoothed = self.factor.solve(moments.sz)
        self.whitened = moments.zz - moments.sz.T @ self.smoothed  # Z'Σ⁻¹Z, by Woodbury
        self._gls = DenseCholesky(self.whitened[:p, :p] + observations.beta_precision)
        self.beta_root = self._gls.colour(np.eye(p))
        self.residual = self.residual_of(slice(-n_fields, None))
        self.beta, self.eta = -self.residual[:p], self.smoothed @ self.residual

        misfit = np.vdot(self.whitened[:, -n_fields:], self.residual)
        log_determinant = (  # of Σ, by Sylvester
            statistics.log_determinant + prior.log_determinant + self.factor.log_determinant
        )
        constant = observations.totals.n_rows * np.log(2 * np.pi)
        self.log_likelihood = -float(misfit + n_fields * (log_determinant + constant)) / 2
        restriction = self._gls.log_determinant + design.log_volume - p * np.log(2 * np.pi)
        self.restricted = self.log_likelihood - n_fields * float(restriction) / 2

        # REML averages over β, so each direction of its uncertainty counts as a further residual.
        uncertainty = np.eye(len(moments.zz), p) @ (np.sqrt(n_fields) * self.beta_root)
        # Gradients are linear in the symmetric matrix left right'.
        self.left = self.right = np.hstack([uncertainty, self.residual])

    def residual_of(self, columns: slice) -> Array:
        """The r for which Z r is what GLS leaves of some columns of Z."""
        p = len(self.beta_root)
        residual = np.eye(len(self.whitened))[:, columns].copy()
        residual[:p] = -self._gls.solve(self.whitened[:p, columns])
        return residual

    def linked_inverse(self) -> Sparse:
        """M⁻¹ at the pairs of knots that a row of the data links."""
        rows, columns, _ = entries(self.statistics.moments.ss)
        pointers = rows.searchsorted(np.arange(len(self.eta) + 1))
        values = self.factor.inverse_at(rows, columns)
        return sparse.csr_array((values, columns, pointers), self.precision.shape)

    def squared_errors(self, left: Array, right: Array) -> tuple[float, float]:
        """E (Z left − Sη)'(Z right − Sη) per field, in the metrics W and fW.

        With ``residual`` on both sides, this is the expected misfit of δ + ε.
        """
        on_left, on_right = self.smoothed @ left, self.smoothed @ right

        def expected(moments: Moments) -> float:
            misfit = np.vdot(left, moments.zz @ right) - np.vdot(
                on_left, 2 * moments.sz @ right - moments.ss @ on_right
            )
            return float(misfit / self.beta.shape[1] + self.factor.trace_terms(moments.ss).sum())

        total, fine = expected(self.statistics.moments), self.statistics.fine_moments
        return total, expected(fine) if isinstance(fine, Moments) else fine * total
