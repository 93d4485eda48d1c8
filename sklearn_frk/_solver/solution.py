"""The linear mixed model solved at one value of its parameters, by a sparse Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse

from .._basis.bisquare import Basis
from .._data.observations import Observations
from .._linalg import Cholesky, DenseCholesky, Dissection, PatternError, dissect, entries, factorise
from .._linalg.mean_field import MeanFieldFactor
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import SERIAL, Workers
from .shrinkage import SlopePrior, learn_prior
from .statistics import Moments, Statistics

# A pattern is analysed for the next b above on a grid, which lies just above round values of b.
_GRID_STEPS_PER_UNIT = 10
_GRID_OFFSET = 0.001


@dataclass(frozen=True)
class Prior:
    """K⁻¹ and log |K|, which are what the identities of Woodbury and Sylvester need."""

    precision: Matrix
    log_determinant: float


class Block(Protocol):
    """One term's diagonal block of K, at some values of that term's parameters."""

    names: tuple[str, ...]  # of those parameters, in the order of the derivatives
    precision: Matrix
    log_determinant: float

    @property
    def links(self) -> tuple[Array, Array]:
        """The rows and columns at which the precision or its derivatives may not be zero."""

    def score(self, posterior: Cholesky, offset: int, left: Array, right: Array) -> Array:
        """The gradient of E log p(η), where E ηη' = M⁻¹ + left right'.

        ``posterior`` factors M, in which this block's unknowns start at ``offset``.
        """

    def responses(self, mean: Array) -> Array:
        """∂K K⁻¹ mean for each parameter, in shape (knots, parameters, fields)."""


class Sparsity:
    """The sparsity pattern of K⁻¹ + S'WS, analysed once for all nearby values of b.

    The pattern allows for combinations of rows of S within ``margin`` of one point. The mean over
    an area may reach farther, and then the pattern is extended.
    """

    def __init__(self, rows: Array, columns: Array, margin: float = 0.0) -> None:
        self.margin = margin
        self._links = rows[rows < columns], columns[rows < columns]  # of K⁻¹
        self._latest: tuple[Array, Dissection] | None = None

    def factorise(self, matrix: Matrix, basis: Basis, workers: Workers = SERIAL) -> Cholesky:
        """The matrix's Cholesky factor, or its mean-field one if the basis has unlinked columns."""
        exact: Any = partial(self._exact, basis=basis, workers=workers)
        if basis.knots.is_unlinked.any():
            return MeanFieldFactor(matrix, basis.knots.is_unlinked, exact)
        return cast(Cholesky, exact(matrix))

    def _exact(self, matrix: Matrix, basis: Basis, workers: Workers) -> Cholesky:
        try:
            return factorise(matrix, partial(self.dissection, basis), workers)
        except PatternError:
            rows, columns, _ = entries(matrix)
            links = rows[rows > columns], columns[rows > columns]
            return factorise(matrix, partial(self.dissection, basis, links), workers)

    def dissection(self, basis: Basis, *further: tuple[Array, Array]) -> Dissection:
        """The nested dissection of a pattern that links every two overlapping functions."""
        steps = np.ceil((basis.b - _GRID_OFFSET) * _GRID_STEPS_PER_UNIT)
        b = steps / _GRID_STEPS_PER_UNIT + _GRID_OFFSET
        latest = self._latest  # read once: threads may be trying other values of b
        if latest is not None and not further:
            latest_b, dissection = latest
            if np.array_equal(latest_b, b):
                return dissection
        overlaps = Basis(basis.knots, b).overlaps(self.margin)
        links = [(overlaps.first, overlaps.second), self._links, *further]
        first, second = map(np.concatenate, zip(*links, strict=True))
        dissection = dissect(overlaps.centres, first, second, overlaps.chords)
        self._latest = (b, dissection)
        return dissection


class Solution:
    """β by GLS, the posterior of η, and the likelihood. Each field has a column.

    Attributes
    ----------
    precision, factor
        M = K⁻¹ + S'WS, the posterior precision of η given β, and its factor.
    smoothed : ndarray
        M⁻¹S'WZ: what η would be if each column of Z = [X, y] were the response.
    beta_root : ndarray
        A square root of (X'Σ⁻¹X)⁻¹, where X includes the pseudo-observations of ``slope_prior``.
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
        slope_prior: SlopePrior | None = None,
    ) -> None:
        """A prior that the slopes need is learnt, unless it is given."""
        self.observations = observations
        self.basis = basis
        self.statistics = statistics
        self.prior = prior
        moments = statistics.moments
        design = observations.design
        p, n_fields = design.least_squares.shape

        self.precision = prior.precision + moments.ss
        self.factor = factorise(self.precision)
        self.smoothed = self.factor.solve(moments.sz)
        self.whitened = moments.zz - moments.sz.T @ self.smoothed  # Z'Σ⁻¹Z, by Woodbury
        self.slope_prior = slope_prior
        if design.slopes is not None and slope_prior is None:
            self.slope_prior = learn_prior(
                design.slopes,
                design.least_squares,
                self.whitened[:p, :p] + observations.beta_precision,
                self.whitened[:p, p:],
            )
        if self.slope_prior is not None:
            self.whitened += self.slope_prior.rows.T @ self.slope_prior.rows
        self._gls = DenseCholesky(self.whitened[:p, :p] + observations.beta_precision)
        self.beta_root = self._gls.colour(np.eye(p))
        self.residual = self.residual_of(slice(-n_fields, None))
        self.beta = -self.residual[:p]
        self.eta = self.smoothed @ self.residual

        misfit = np.vdot(self.whitened[:, -n_fields:], self.residual)
        log_determinant = (  # of Σ, by Sylvester
            statistics.log_determinant + prior.log_determinant + self.factor.log_determinant
        )
        constant = observations.totals.n_rows * np.log(2 * np.pi)
        self.log_likelihood = -float(misfit + n_fields * (log_determinant + constant)) / 2
        restriction = self._gls.log_determinant - p * np.log(2 * np.pi)
        self.restricted = self.log_likelihood - n_fields * float(restriction) / 2
        if self.slope_prior is None:
            self.restricted -= n_fields * design.log_volume / 2
        else:
            self.restricted += self.slope_prior.log_normaliser

        # REML averages over β, so each direction of its uncertainty counts as a further residual.
        uncertainty = np.eye(len(moments.zz), p) @ (np.sqrt(n_fields) * self.beta_root)
        # Gradients are linear in the symmetric matrix left right'.
        self.left = np.hstack([uncertainty, self.residual])
        self.right = self.left

    def residual_of(self, columns: slice) -> Array:
        """The matrix r for which Z r is the GLS residual of some columns of Z."""
        p = len(self.beta_root)
        residual = np.eye(len(self.whitened))[:, columns].copy()
        residual[:p] = -self._gls.solve(self.whitened[:p, columns])
        return residual

    def linked_inverse(self) -> Sparse:
        """M⁻¹ at the pairs of knots that a row of the data links."""
        rows, columns, _ = entries(self.statistics.moments.ss)
        pointers = rows.searchsorted(np.arange(len(self.eta) + 1))
        values = self.factor.inverse_at(rows, columns)
        inverse = sparse.csr_array((values, columns, pointers), self.precision.shape)
        if self.basis.knots.is_unlinked.any():
            inverse = inverse.copy()
            inverse.eliminate_zeros()
        return inverse

    def squared_errors(self, left: Array, right: Array) -> tuple[float, float]:
        """``expected_squares`` in the metrics W and fW."""
        total = self.expected_squares(self.statistics.moments, left, right)
        fine = self.statistics.fine_moments
        if isinstance(fine, Moments):
            return total, self.expected_squares(fine, left, right)
        return total, fine * total

    def expected_squares(self, moments: Moments, left: Array, right: Array) -> float:
        """E (Z left − Sη)'(Z right − Sη) per field, in the metric of some moments.

        With ``residual`` on both sides, this is the expected misfit of δ + ε.
        """
        misfit = np.vdot(left, moments.zz @ right)
        n_fields = self.beta.shape[1]
        if isinstance(moments.ss, float):  # S has no part in them
            return float(misfit / n_fields)
        on_left = self.smoothed @ left
        on_right = self.smoothed @ right
        misfit -= np.vdot(on_left, 2 * moments.sz @ right - moments.ss @ on_right)
        return float(misfit / n_fields + self.factor.trace_terms(moments.ss).sum())
