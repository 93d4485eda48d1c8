"""The normal distribution q that is nearest to the posterior, and the bound that it gives.

It maximises E log p(y | f) − KL(q ‖ prior), which is at most the log-likelihood. At that maximum,
q is the posterior of the working model whose scores and weights are averaged over q itself (Opper
and Archambeau, 2009). The bound then has the gradient of that model's likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._data.design import Design
from .._data.site_index import SiteIndex
from .._model.observation.base import Gaussian
from .._model.observation.families import Family
from .._solver.derivatives import Derivatives, ErrorScore, restricted_derivatives
from .._solver.solution import Block, Prior, Solution
from .._utils.typing import Array, Sparse
from .likelihood import Factorise
from .readings import Readings
from .working import Expansion, Mean, Values, Variance, WorkingRows

_STEP = 1e-4  # of the central differences, row by row, in the family's own parameters
# The gain in the bound per knot at which the search for q stops: in estimation, and at the end.
SEARCH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
_MOST_STEPS = 100
_DAMPING = 0.8  # a larger variance raises the weights, which lowers it again, so updates overshoot
_QUADRATIC = 1e-3  # a Newton decrement below this that fails to halve is rounding error
_LEAST_WEIGHT = 1e-9  # bounds score / weight in a working value


class FamilyAt(NamedTuple):
    """A family at some values of its parameters."""

    family: Family
    normaliser: float  # the part of the log-likelihood that the field does not change
    perturbed: dict[str, list[Family]]  # the family a step below and above, in each log parameter


class Marginals(NamedTuple):
    """The mean and the variance of f under q. Both are None before the first step."""

    mean: Mean | None = None
    variance: Variance | None = None

    def at(self, readings: Readings, S: Sparse) -> tuple[Array, Array]:
        """The mean and the variance at some rows, starting from the empirical link and zero."""
        mean = readings.empirical if self.mean is None else self.mean.at(readings, S)
        return mean, 0 * mean if self.variance is None else self.variance.at(readings, S)


class Approximation:
    """The search for q: Newton's steps in its mean alternate with updates of its variance."""

    def __init__(
        self,
        working: WorkingRows,
        prior: Prior,
        factorise: Factorise,
        family_at: FamilyAt,
        start: Marginals,
        tolerance: float | None = None,
    ) -> None:
        self._working, self._prior, self._factorise = working, prior, factorise
        self._family_at, self.marginals = family_at, start
        size = max(min(len(working.model.knots), working.readings.observations.totals.n_sites), 100)
        self._tolerance = size * (tolerance or SEARCH_TOLERANCE)
        if start.mean is None:
            self._solve(self._about(start))
            self.marginals = start._replace(mean=self._estimate)
        self.value = -np.inf
        for _ in range(_MOST_STEPS):
            n_steps, previous = self._maximise_mean(), self.value
            self.value = self._bound()
            if not n_steps and abs(self.value - previous) < self._tolerance:
                break
            variance, last = working.variance(self._expansion, self.solution), self.marginals[1]
            if last is not None and previous > -np.inf:
                variance = last.towards(variance, _DAMPING)
            self.marginals = Marginals(self._estimate, variance)

    def derivatives(self, blocks: Sequence[Block], of_errors: bool) -> Derivatives:
        model, own = self._working.model, self.solution
        values = partial(_for_gradient, self._family_at, self.marginals)
        data, statistics, sums, summariser = self._working.expand(values, model.has_free_b)
        solution = Solution(data, own.basis, statistics, own.prior, lambda _: own.factor)
        errors = ErrorScore()
        if of_errors and summariser is not None:
            errors = summariser.score(solution, model.errors)
        bandwidths = model.bandwidth_names
        names, gradient, information = restricted_derivatives(solution, blocks, errors, bandwidths)
        names = *names, *self._family_at.perturbed
        return Derivatives(names, np.append(gradient, sums[0]), block_diag(information, sums[1:]))

    def posterior(self) -> "Approximation":
        given = self._working, self._prior, self._factorise, self._family_at
        return Approximation(*given, self.marginals, FINAL_TOLERANCE)

    def normal_rows(self) -> tuple[Design, SiteIndex | None]:
        """The rows with their working values and weights instead of their own."""
        data = self._working.readings.observations
        design, index = replace(data.design, observation=Gaussian()), data.source.site_index
        if index is None:
            return design, None
        values = partial(_for_mean, self._family_at, self.marginals)
        _, Z, weight, _ = self._working.listed(values)
        y, weights = np.zeros((len(index.rows), 1)), np.zeros(len(index.rows))
        y[index.order], weights[index.order] = design.values(Z), weight
        return design, replace(index, rows=replace(index.rows, y=y, weight=weights))

    def _maximise_mean(self) -> int:
        """Maximise the bound in the mean at the present variance. Return the number of steps."""
        expansion, decrement = self._about(self.marginals), np.inf
        for n_steps in range(_MOST_STEPS):
            self._solve(expansion)
            step = Mean(*map(np.subtract, self._estimate, self._centre))
            previous, decrement = decrement, self._squared_length(step)
            is_stuck = decrement == previous or previous / 2 < decrement < _QUADRATIC
            if decrement < self._tolerance or is_stuck:
                return n_steps
            expansion = self._line_search(step)
        return _MOST_STEPS

    def _bound(self) -> float:
        solution = self.solution
        log_determinant = (  # of the precision of q over that of the prior
            solution.statistics.log_determinant
            + self._prior.log_determinant
            + solution.factor.log_determinant
            - 2 * np.log(solution.beta_root.diagonal()).sum()
            - np.linalg.slogdet(solution.observations.beta_precision)[1]
        )
        # The trace in the KL divergence is the number of unknowns, less Σ weight × variance.
        expected, trace = self._expansion.sums
        # The prior's squared norm of the mean, to first order about the estimate.
        norm = 2 * self._centre.dot(self._prior_slope) - self._estimate.dot(self._prior_slope)
        expected += self._family_at.normaliser
        return float(expected + (trace - log_determinant - norm) / 2)

    @property
    def _centre(self) -> Mean:
        assert self.marginals.mean is not None
        return self.marginals.mean

    def _about(self, marginals: Marginals) -> Expansion:
        return self._working.expand(partial(_for_mean, self._family_at, marginals), False)

    def _solve(self, expansion: Expansion) -> None:
        vars(self).pop("solution", None)  # the next factor may be large
        data, basis = expansion.observations, self._working.model.basis
        self._expansion, self.summariser = expansion, expansion.summariser
        self.solution = Solution(data, basis, expansion.statistics, self._prior, self._factorise)
        self._estimate, of_delta = self._working.mean(expansion, self.solution)
        beta, eta, _ = self._estimate
        # Minus the gradient of the log prior at the estimate.
        self._prior_slope = Mean(data.beta_precision @ beta, self._prior.precision @ eta, of_delta)

    def _squared_length(self, step: Mean) -> float:
        """The squared length of a step, roughly in the metric of q's precision."""
        solution = self.solution
        given_beta = step.eta + solution.smoothed[:, : len(step.beta)] @ step.beta
        of_beta = np.linalg.solve(solution.beta_root, step.beta)
        of_delta = step.delta @ step.delta / (self._working.model.errors.fine or 1)
        return float(given_beta @ (solution.precision @ given_beta) + of_beta @ of_beta + of_delta)

    def _line_search(self, step: Mean) -> Expansion:
        """Shorten a step until the bound rises, take it, and return the new working model.

        The log prior is concave, so its slope at the full step bounds its fall. Its value cannot be
        used, since Vecchia's approximation changes the prior with the weights.
        """
        height, slope = self._expansion.sums[0], step.dot(self._prior_slope)
        for share in 3.0 ** -np.arange(30):
            mean = Mean(*(at + share * by for at, by in zip(self._centre, step, strict=True)))
            expansion = self._about(trial := self.marginals._replace(mean=mean))
            if expansion.sums[0] - share * slope >= height - 1e-12 * abs(height):
                self.marginals = trial
                return expansion
        return self._expansion


def _values(family: Family, readings: Readings, mean: Array, variance: Array) -> Values:
    """The working values, with the sums of the expected log-likelihood and of weight × variance."""
    y, exposure = readings.y, readings.exposure
    value, score, weight = family.expected_log_density(y, exposure, mean, variance)
    weight = np.maximum(weight, _LEAST_WEIGHT)
    Z = np.column_stack([readings.regressors, mean - readings.baseline + score / weight])
    sums = np.array([value, weight * variance]) @ readings.weight
    return Values(Z, readings.weight * weight, sums)


def _for_mean(family_at: FamilyAt, marginals: Marginals, readings: Readings, S: Sparse) -> Values:
    return _values(family_at.family, readings, *marginals.at(readings, S))


def _for_gradient(
    family_at: FamilyAt, marginals: Marginals, readings: Readings, S: Sparse
) -> Values:
    """The working values, with the gradient and information in the family's parameters as sums."""
    y, exposure, field = readings.y, readings.exposure, marginals.at(readings, S)

    def by_row(family: Family) -> Array:
        expected = family.expected_log_density(y, exposure, *field).value
        return expected + family.normaliser(y, exposure)

    changes = [by_row(high) - by_row(low) for low, high in family_at.perturbed.values()]
    slopes = np.reshape(changes, (-1, len(y))) / (2 * _STEP)
    sums = np.vstack([slopes @ readings.weight, slopes * readings.weight @ slopes.T])
    return _values(family_at.family, readings, *field)._replace(sums=sums)
