"""The mode of the latent field, and Laplace's approximation to the likelihood about it."""

from typing import NamedTuple

import numpy as np

from ..._covariance import Covariance
from ..._families import Family
from ..._linalg.products import quadratic_forms
from ..._statistics.readings import Readings
from ..._statistics.sufficient import Nugget
from ..._statistics.working import Coefficients, WorkingSummariser
from ..._utils.typing import Array, Sparse
from ..likelihood import Solution

NO_NUGGET = Nugget(0.0, 0.0)
_MOST_STEPS = 100
_QUADRATIC = 1e-3  # a decrement below this that does not halve is only rounding


class Uncertainty(NamedTuple):
    """The posterior covariance, in a form that can travel to a worker."""

    inverse: Sparse
    coupling: Array
    beta_root: Array

    def at(self, readings: Readings, S: Sparse) -> Array:
        """The variance of the field at some rows."""
        loadings = (readings.regressors - S @ self.coupling) @ self.beta_root
        return np.asarray(quadratic_forms(S, self.inverse) + np.sum(loadings**2, axis=1))


class Mode(Solution):
    """The working model at the mode. Its posterior is Laplace's normal approximation.

    ``restricted`` is the log-likelihood with β and η integrated out.
    """

    summariser: WorkingSummariser

    def __init__(
        self,
        summariser: WorkingSummariser,
        covariance: Covariance,
        family: Family,
        normaliser: float,
        start: Coefficients | None,
        tolerance: float,
    ) -> None:
        """Take Newton's steps until their decrement is below the tolerance."""
        self.family, self.covariance = family, covariance
        if start is None:
            super().__init__(summariser.about(family, None), covariance, NO_NUGGET)
            start = self.field
        field, summariser = start, summariser.about(family, start)
        height, decrement = self._log_joint(summariser, field), np.inf
        for _ in range(_MOST_STEPS):
            vars(self).pop("factor", None)  # the next one may be large
            super().__init__(summariser, covariance, NO_NUGGET)
            step = Coefficients(*map(np.subtract, self.field, field))
            previous, decrement = decrement, self._squared_length(step)
            is_stuck = decrement == previous or previous / 2 < decrement < _QUADRATIC
            if decrement < tolerance or is_stuck:
                break
            field, summariser, height = self._along(field, step, height, decrement)

        log_determinant = (  # of the posterior precision of β and η over their prior one
            covariance.log_determinant
            + self.factor.log_determinant
            - 2 * np.log(self.beta_root.diagonal()).sum()
            - np.linalg.slogdet(summariser.beta_precision)[1]
        )
        self.log_likelihood = self.restricted = float(height + normaliser - log_determinant / 2)

    @property
    def field(self) -> Coefficients:
        """The working model's estimate."""
        return Coefficients(self.beta[:, 0], self.eta[:, 0])

    def uncertainty(self) -> Uncertainty:
        """At the training rows."""
        return Uncertainty(
            self.linked_inverse(), self.smoothed[:, : len(self.beta)], self.beta_root
        )

    def solve(self, of_beta: Array, of_eta: Array) -> Coefficients:
        """The posterior covariance of β and η times a vector."""
        coupling = self.smoothed[:, : len(self.beta)]
        beta = self.beta_root @ (self.beta_root.T @ (of_beta - coupling.T @ of_eta))
        return Coefficients(beta, self.factor.solve(of_eta) - coupling @ beta)

    def _log_joint(self, summariser: WorkingSummariser, field: Coefficients) -> float:
        """Of y and the field that the summariser was expanded about, less constants."""
        assert summariser.expansion is not None
        beta, eta = field
        penalty = beta @ summariser.beta_precision @ beta + eta @ (self.covariance.precision @ eta)
        return float(summariser.expansion.value - penalty / 2)

    def _squared_length(self, step: Coefficients) -> float:
        """In the metric of the posterior precision."""
        given_beta = step.eta + self.smoothed[:, : len(step.beta)] @ step.beta
        of_beta = np.linalg.solve(self.beta_root, step.beta)
        return float(given_beta @ (self.precision @ given_beta) + of_beta @ of_beta)

    def _along(
        self, field: Coefficients, step: Coefficients, height: float, decrement: float
    ) -> tuple[Coefficients, WorkingSummariser, float]:
        """The step, shortened until it goes uphill."""
        for share in 3.0 ** -np.arange(30):
            trial = Coefficients(field.beta + share * step.beta, field.eta + share * step.eta)
            summariser = self.summariser.about(self.family, trial)
            reached = self._log_joint(summariser, trial)
            if reached >= height - 1e-12 * abs(height) or decrement < _QUADRATIC:
                return trial, summariser, reached
        return field, self.summariser, height
