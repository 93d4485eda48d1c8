"""The mode of the latent field, and Laplace's approximation to the likelihood about it.

The working weights move with the mode, and with them the determinant of the posterior precision.
With h the posterior variance of the field at a row, the likelihood so changes by
c = −½ h ∂weight/∂f for each unit of f there. The working model's fit to the further column
c / weight carries that back to the parameters. To first order, the same fit is the step from the
mode to the posterior mean.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._families import Family
from ..._families.families import Terms
from ..._solver.derivatives import ErrorScore, restricted_derivatives
from ..._solver.prior import Block, Prior
from ..._solver.solution import Solution
from ..._utils.typing import Array, Sparse
from .likelihood import Factorise
from .readings import Readings
from .working import Expansion, Latent, Values, Variance, WorkingRows

STEP = 1e-4  # of the central differences, row by row, in the family's own parameters
# Newton's decrement at which a mode is found: during estimation, and for the posterior.
SEARCH_TOLERANCE, _FINAL_TOLERANCE = 1e-4, 1e-13
_MOST_STEPS = 100
_QUADRATIC = 1e-3  # a decrement below this that does not halve is only rounding
_LEAST_WEIGHT = 1e-100  # keeps the working value finite where a weight underflows


class Readout(NamedTuple):
    """A family at some values of its parameters."""

    family: Family
    normaliser: float  # the part of the log-likelihood that the field does not change
    beside: list[list[Family]]  # the family a step below and a step above, in each parameter


class Mode:
    """The working model at the mode, which Newton's steps find."""

    def __init__(
        self,
        working: WorkingRows,
        prior: Prior,
        factorise: Factorise,
        readout: Readout,
        start: Latent | None,
        tolerance: float | None = None,
    ) -> None:
        self._working, self._prior, self._factorise = working, prior, factorise
        self._readout = readout
        if start is None or len(start.delta):  # only a step gives a δ that suits this covariance
            self._solve(self._about(start))
            start = self.latent
        self._centre, expansion = start, self._about(start)
        height, decrement = self._log_joint(expansion, start), np.inf
        for _ in range(_MOST_STEPS):
            self._solve(expansion)
            step = Latent(*map(np.subtract, self.latent, self._centre))
            previous, decrement = decrement, self._squared_length(step)
            is_stuck = decrement == previous or previous / 2 < decrement < _QUADRATIC
            if decrement < (tolerance or SEARCH_TOLERANCE) or is_stuck:
                break
            expansion, height = self._move(step, height, decrement)

        solution = self.solution
        log_determinant = (  # of the posterior precision over the prior one
            solution.statistics.log_determinant
            + prior.log_determinant
            + solution.factor.log_determinant
            - 2 * np.log(solution.beta_root.diagonal()).sum()
            - np.linalg.slogdet(solution.observations.beta_precision)[1]
        )
        self.value = float(height + readout.normaliser - log_determinant / 2)

    def derivatives(self, blocks: Sequence[Block], of_errors: bool) -> tuple[Array, Array]:
        """Give the working model's, with what the movement of the mode adds to the gradient."""
        model, (family, _, beside) = self._working.model, self._readout
        values = partial(_for_gradient, family, beside, self._centre, self._variance())
        expansion = self._working.expand(values, model.has_free_b)
        solution, p = self._with_same_factor(expansion), len(self.latent.beta)
        pull, residual = solution.residual_of(slice(p, p + 1)), solution.residual
        solution.left = np.hstack([solution.left[:, :p], pull, residual])
        solution.right = np.hstack([solution.right[:, :p], residual, pull + residual])
        errors = ErrorScore()
        if of_errors and expansion.summariser is not None:
            errors = expansion.summariser.score(solution, model.nugget)
        gradient, information = restricted_derivatives(solution, blocks, errors)
        of_family = expansion.sums[0] - (solution.whitened @ pull)[p + 1 : -1, 0]
        return np.append(gradient, of_family), block_diag(information, expansion.sums[1:])

    def posterior(self) -> "Mode":
        """Find the mode exactly, and move from it towards the mean. The covariance stays.

        Without this step, a region of zeros would keep a normal upper tail that the data deny.
        """
        given = self._working, self._prior, self._factorise, self._readout
        mode = Mode(*given, self.latent, _FINAL_TOLERANCE)
        values = partial(_for_mean, self._readout.family, mode._centre, mode._variance())
        mode.solution = mode._with_same_factor(self._working.expand(values, False))
        return mode

    def _about(self, field: Latent | None) -> Expansion:
        """Without a field, each reading's empirical link stands in for it."""
        return self._working.expand(partial(_for_mode, self._readout.family, field), False)

    def _solve(self, expansion: Expansion) -> None:
        vars(self).pop("solution", None)  # the next factor may be large
        data, basis = expansion.observations, self._working.model.basis
        self._expansion, self.summariser = expansion, expansion.summariser
        self.solution = Solution(data, basis, expansion.statistics, self._prior, self._factorise)
        self.latent = self._working.latent(expansion, self.solution)

    def _with_same_factor(self, expansion: Expansion) -> Solution:
        """The solution for other working values under the same weights."""
        own, data, statistics = self.solution, expansion.observations, expansion.statistics
        return Solution(data, own.basis, statistics, own.prior, lambda _: own.factor)

    def _variance(self) -> Variance:
        return self._working.variance(self._expansion, self.solution)

    def _log_joint(self, expansion: Expansion, field: Latent) -> float:
        """The log density of y and of the field that was expanded about, less constants."""
        beta, eta, delta, whitened = field
        of_beta = beta @ (expansion.observations.beta_precision @ beta)
        penalty = of_beta + eta @ (self._prior.precision @ eta) + delta @ whitened
        return float(expansion.sums[0] - penalty / 2)

    def _squared_length(self, step: Latent) -> float:
        """Measure a step in about the metric of the posterior precision."""
        solution = self.solution
        given_beta = step.eta + solution.smoothed[:, : len(step.beta)] @ step.beta
        of_beta = np.linalg.solve(solution.beta_root, step.beta)
        of_delta = step.delta @ step.delta / (self._working.model.nugget.fine or 1)
        return float(given_beta @ (solution.precision @ given_beta) + of_beta @ of_beta + of_delta)

    def _move(self, step: Latent, height: float, decrement: float) -> tuple[Expansion, float]:
        """Take a step, which is shortened until it goes uphill."""
        # Vecchia's approximation changes with the weights, and so blurs small differences.
        is_small = decrement < _QUADRATIC * (1 + len(step.delta))
        for share in 3.0 ** -np.arange(30):
            trial = Latent(*(at + share * by for at, by in zip(self._centre, step, strict=True)))
            expansion = self._about(trial)
            reached = self._log_joint(expansion, trial)
            if reached >= height - 1e-12 * abs(height) or is_small:
                self._centre = trial
                return expansion, reached
        return self._expansion, height


def _values(readings: Readings, f: Array, terms: Terms, further: Array, sums: Array) -> Values:
    """``further`` holds rows of scores that are to be fitted beside the family's own."""
    weight = np.maximum(terms.weight, _LEAST_WEIGHT)
    working = f - readings.baseline + terms.score / weight
    Z = np.column_stack([readings.regressors, *(further / weight), working])
    return Values(Z, readings.weight * weight, sums)


def _for_mode(family: Family, field: Latent | None, readings: Readings, S: Sparse) -> Values:
    f = readings.empirical if field is None else field.at(readings, S)
    terms = family.terms(readings.y, readings.exposure, f)
    return _values(readings, f, terms, np.zeros((0, len(f))), terms.value[None] @ readings.weight)


def _for_mean(
    family: Family, field: Latent, variance: Variance, readings: Readings, S: Sparse
) -> Values:
    f = field.at(readings, S)
    terms = family.terms(readings.y, readings.exposure, f)
    slope = terms.weight_slope
    if not family.link.is_bounded:  # a lognormal's mean errs upwards already
        slope = np.maximum(slope, 0)
    terms = terms._replace(score=terms.score - variance(readings, S) * slope / 2)
    return _values(readings, f, terms, np.zeros((0, len(f))), np.zeros(0))


def _for_gradient(
    family: Family,
    beside: list[list[Family]],
    field: Latent,
    variance: Variance,
    readings: Readings,
    S: Sparse,
) -> Values:
    """The sums are the gradient in the family's own parameters, and then its information."""
    y, exposure, weight = readings.y, readings.exposure, readings.weight
    f, h = field.at(readings, S), variance(readings, S)
    terms = family.terms(y, exposure, f)

    def by_row(other: Family) -> Array:
        value, score, curvature, _ = other.terms(y, exposure, f)
        return np.array([value + other.normaliser(y, exposure) - h * curvature / 2, score])

    slopes = np.reshape([by_row(high) - by_row(low) for low, high in beside], (-1, 2, len(y)))
    (of_value, of_score), c = slopes.swapaxes(0, 1) / (2 * STEP), -h * terms.weight_slope / 2
    gradient = (of_value + of_score * c / np.maximum(terms.weight, _LEAST_WEIGHT)) @ weight
    sums = np.vstack([gradient, of_value * weight @ of_value.T])
    return _values(readings, f, terms, np.vstack([c, of_score]), sums)
