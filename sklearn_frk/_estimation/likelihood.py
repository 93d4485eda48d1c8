"""The model solved at one value of its parameters, by Woodbury, Sylvester and Cholesky."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from .._covariance import Covariance
from .._linalg import DenseCholesky, entries
from .._statistics.moments import Moments
from .._statistics.sufficient import Nugget, Summariser
from .._utils.typing import Array, Sparse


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

    def __init__(self, summariser: Summariser, covariance: Covariance, nugget: Nugget) -> None:
        self.summariser, self.covariance, self.nugget = summariser, covariance, nugget
        self.basis, self.observations = summariser.basis, summariser.observations
        self.statistics = summariser(nugget)
        moments, design = self.statistics.moments, self.observations.design
        p, n_fields = design.least_squares.shape

        self.precision = covariance.precision + moments.ss
        self.factor = covariance.factorise(
            self.precision, self.basis, 0.0, self.observations.workers
        )
        self.smoothed = self.factor.solve(moments.sz)
        whitened = moments.zz - moments.sz.T @ self.smoothed  # Z'Σ⁻¹Z, by Woodbury
        gls = DenseCholesky(whitened[:p, :p])
        self.beta = gls.solve(whitened[:p, p:])
        self.beta_root = gls.colour(np.eye(p))
        self.eta = self.smoothed[:, p:] - self.smoothed[:, :p] @ self.beta

        misfit = whitened[p:, p:].trace() - np.vdot(whitened[:p, p:], self.beta)
        log_determinant = (  # of Σ, by Sylvester
            self.statistics.log_determinant
            + covariance.log_determinant
            + self.factor.log_determinant
        )
        constant = self.observations.totals.n_rows * np.log(2 * np.pi)
        self.log_likelihood = -float(misfit + n_fields * (log_determinant + constant)) / 2
        restriction = gls.log_determinant + design.log_volume - p * np.log(2 * np.pi)
        self.restricted = self.log_likelihood - n_fields * float(restriction) / 2

    def restated(self, covariance: Covariance, nugget: Nugget) -> "Solution":
        """The solution under another description of the same K and D, without solving again."""
        solution = copy(self)
        solution.covariance, solution.nugget = covariance, nugget
        return solution

    @cached_property
    def residual(self) -> Array:
        """The columns r for which Z r = y − Xβ."""
        return np.concatenate([-self.beta, np.eye(self.beta.shape[1])])

    @cached_property
    def mixture(self) -> Array:
        """The same, after a column for each direction of β's uncertainty, which REML averages."""
        p, n_fields = self.beta.shape
        uncertainty = np.vstack([np.sqrt(n_fields) * self.beta_root, np.zeros((n_fields, p))])
        return np.hstack([uncertainty, self.residual])

    def linked_inverse(self) -> Sparse:
        """M⁻¹ at the pairs of knots that a row of the data links."""
        rows, columns, _ = entries(self.statistics.moments.ss)
        pointers = rows.searchsorted(np.arange(len(self.eta) + 1))
        values = self.factor.inverse_at(rows, columns)
        return sparse.csr_array((values, columns, pointers), self.precision.shape)

    def squared_errors(self, mixture: Array) -> tuple[float, float]:
        """E ‖Z mixture − Sη‖² per field, in the metrics W and fW.

        With ``residual`` for the mixture, this is the expected misfit of δ + ε.
        """
        coefficients, n_fields = self.smoothed @ mixture, self.beta.shape[1]

        def expected(moments: Moments) -> float:
            misfit = np.vdot(mixture, moments.zz @ mixture) - np.vdot(
                coefficients, 2 * moments.sz @ mixture - moments.ss @ coefficients
            )
            return float(misfit / n_fields + self.factor.trace_terms(moments.ss).sum())

        total, fine = expected(self.statistics.moments), self.statistics.fine_moments
        return total, expected(fine) if isinstance(fine, Moments) else fine * total
