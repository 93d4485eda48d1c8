"""The likelihood of a family, through a normal approximation q to the posterior.

q maximises E log p(y | f) − KL(q ‖ prior), a lower bound on the log-likelihood. At that maximum, q
is the posterior of the working model whose scores and weights are averaged over q itself (Opper and
Archambeau, 2009). The bound then has the gradient of that model's likelihood.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._data.design import Design
from .._data.observations import Observations
from .._data.rows import Rows
from .._data.site_index import SiteIndex
from .._data.sources import SitesWithRows
from .._model.fine_scale.delta import Accumulator
from .._model.model import Model
from .._observation.families import Family
from .._observation.observation_models import Gaussian, Generalized
from .._solver.derivatives import Derivatives, ErrorScore, restricted_derivatives
from .._solver.shrinkage import SlopePrior
from .._solver.solution import Block, Prior, Solution
from .._utils.typing import Array, Sparse
from .likelihood import Factorise
from .working import (
    Expansion,
    Mean,
    Readings,
    ReadingSource,
    Variance,
    WorkingRows,
    WorkingSites,
    WorkingValues,
)

_BETA_SPREAD = 5.0  # of the prior, on the scale of the link, for an indicator's effect
_TREND_SPREAD = 0.5  # likewise, for a standard deviation of each coordinate
_ROUNDING = 1e-13  # the share of the total information that rounding may swamp
_STEP = 1e-4  # of the central differences, row by row, in the family's own parameters
# The gain in the bound per knot at which the search for q stops: in estimation, and at the end.
SEARCH_TOLERANCE = 2e-4
FINAL_TOLERANCE = 1e-8
_FEWEST_KNOTS = 100  # that those tolerances are multiplied by
_MOST_STEPS = 100
_MOST_SLOPE_ROUNDS = 20  # the slopes' prior may have two peaks, and go back and forth between them
_STEP_LENGTHS = 3.0 ** -np.arange(30)  # that the line search tries in turn
_BOUND_ROUNDING = 1e-12  # a relative fall in the bound that is taken for rounding error
_DAMPING = 0.8  # a larger variance raises the weights, which lowers it again, so updates overshoot
_QUADRATIC = 1e-3  # a Newton decrement below this that fails to halve is rounding error
_LEAST_WEIGHT = 1e-9  # bounds score / weight in a working value


class VariationalSolver:
    """The solver for a family. Each search for q starts from the last q that was found."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._readings: ReadingSource | None = None
        self._normaliser: tuple[Family, float] | None = None
        self._last_marginals = Marginals()
        self._last_accumulator: Accumulator | None = None

    def __call__(self, model: Model, prior: Prior, factorise: Factorise) -> "Approximation":
        observation = model.observation
        values = model.values("family.*")
        assert isinstance(observation, Generalized)
        family = observation.family(values)
        if self._readings is None:
            self._readings = self._with_prior(model, family)
        readings = self._readings
        if self._normaliser is None or self._normaliser[0] != family:
            self._normaliser = family, readings.reduce(partial(_normaliser, family), operator.add)
        perturbed = {
            name: [observation.family(values | {name: value * np.exp(s)}) for s in (-_STEP, _STEP)]
            for name, value in values.items()
        }
        kind = WorkingRows if model.fine_scale is None else WorkingSites
        working = kind(readings, model, self._last_accumulator)
        family_at = FamilyAt(*self._normaliser, perturbed)
        try:
            solved = Approximation(working, prior, factorise, family_at, self._last_marginals)
        except np.linalg.LinAlgError as error:
            if self._last_marginals.mean is not None:  # Newton's method will try a shorter step
                raise
            raise ValueError(
                "The counts or weights are so large that they leave no scatter beyond rounding. "
                "Use family='negative_binomial', or FRKRegressor on the log or the logit of y."
            ) from error
        self._last_marginals = solved.marginals
        self._last_accumulator = solved.accumulator
        return solved

    def _with_prior(self, model: Model, family: Family) -> ReadingSource:
        """The rows, with a weak normal prior on β and a firmer one that shrinks the trend."""
        data = self._observations
        design = self._observations.design
        assert isinstance(data.source, SitesWithRows)
        sums = data.source.reduce_rows(partial(_sums_for_prior, design, family), operator.add)
        weight, information, fourth_moments, trend, trend_squares = sums
        weak = fourth_moments / weight / _BETA_SPREAD**2
        trend_covariance = trend_squares / weight - np.outer(trend, trend) / weight**2
        prior = weak + trend_covariance / _TREND_SPREAD**2
        # The working β is what is added to the design's own, which is therefore the prior's mean.
        design = replace(design, least_squares=np.linalg.solve(prior, weak @ design.least_squares))
        # With very large counts, rounding would swamp what the field leaves of β's information.
        prior += _ROUNDING * information * np.eye(len(prior))
        data = replace(data, design=design, beta_precision=prior)
        return ReadingSource(data, numbers_sites=model.fine_scale is not None)


def _log_peak(data: Observations) -> float:
    """The log of the weak prior's greatest density in the slopes that have a learnt prior too.

    The product of the two priors integrates to at most this density.
    """
    assert data.design.slopes is not None
    shrunk = data.design.slopes.shrunk
    covariance = shrunk.T @ np.linalg.solve(data.beta_precision, shrunk)
    return -float(np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def _normaliser(family: Family, readings: Readings) -> float:
    return float(readings.weight @ family.normaliser(readings.y, readings.exposure))


def _sums_for_prior(design: Design, family: Family, rows: Rows) -> Array:
    """Weighted sums of 1, the information, ‖x‖² xx', t and tt', where t β is the trend's part.

    As a prior precision, the mean of ‖x‖² xx' over the orthonormal regressors is the same under any
    change of the covariates' units, and gives the effect of a rare category the spread that a
    common one has. That keeps it finite where the category holds one class alone, or only zeros.
    """
    readings = Readings.of(design, None, rows)
    x = readings.regressors
    w = readings.weight
    slopes = design.columns.slopes
    t = design.columns.regressors(rows)[:, slopes] @ design.rotation[slopes]
    at_readings = family.expected_log_density(
        readings.y, readings.exposure, readings.empirical, np.zeros(len(rows))
    )
    information = w @ at_readings.weight
    fourth_moments = x.T * (w * np.sum(x**2, axis=1)) @ x
    sums = w.sum(), information, fourth_moments, w @ t, t.T * w @ t
    return np.fromiter(sums, object)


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
        if self.variance is None:
            return mean, np.zeros(len(mean))
        return mean, self.variance.at(readings, S)


class Approximation:
    """The search for q: Newton's steps in its mean alternate with updates of its variance."""

    # Each of these is from the last working model that was solved.
    solution: Solution
    accumulator: Accumulator | None
    _expansion: Expansion
    _estimate: Mean  # its posterior mean
    _prior_slope: Mean  # minus the gradient of the log prior there

    def __init__(
        self,
        working: WorkingRows,
        prior: Prior,
        factorise: Factorise,
        family_at: FamilyAt,
        start: Marginals,
        tolerance: float | None = None,
    ) -> None:
        self._working = working
        self._prior = prior
        self._factorise = factorise
        self._family_at = family_at
        self.marginals = start
        n_knots = min(len(working.model.knots), working.readings.observations.totals.n_sites)
        self._tolerance = max(n_knots, _FEWEST_KNOTS) * (tolerance or SEARCH_TOLERANCE)
        if start.mean is None:
            self._solve(self._expand_about(start))
            self.marginals = start._replace(mean=self._estimate)
        self.value = -np.inf
        for n_rounds in range(_MOST_STEPS):
            n_steps = self._maximise_mean(learns_slopes=n_rounds < _MOST_SLOPE_ROUNDS)
            previous = self.value
            self.value = self._bound()
            if not n_steps and abs(self.value - previous) < self._tolerance:
                break
            variance = working.variance(self._expansion, self.solution)
            last_variance = self.marginals.variance
            if last_variance is not None and previous > -np.inf:
                variance = last_variance.towards(variance, _DAMPING)
            self.marginals = Marginals(self._estimate, variance)

    def derivatives(self, blocks: Sequence[Block], of_errors: bool) -> Derivatives:
        model = self._working.model
        own = self.solution
        values = partial(_for_gradient, self._family_at, self.marginals)
        data, statistics, sums, accumulator = self._working.expand(values, model.has_free_b)
        solution = Solution(
            data, own.basis, statistics, own.prior, lambda _: own.factor, own.slope_prior
        )
        errors = ErrorScore()
        if of_errors and accumulator is not None:
            errors = accumulator.score(solution, model.errors)
        bandwidths = model.bandwidth_names
        names, gradient, information = restricted_derivatives(solution, blocks, errors, bandwidths)
        names = *names, *self._family_at.perturbed
        gradient = np.append(gradient, sums[0])
        information = block_diag(information, sums[1:])
        return Derivatives(names, gradient, information)

    def posterior(self) -> "Approximation":
        """The same search, continued to the final tolerance."""
        return Approximation(
            self._working,
            self._prior,
            self._factorise,
            self._family_at,
            self.marginals,
            FINAL_TOLERANCE,
        )

    def normal_rows(self) -> tuple[Design, SiteIndex | None]:
        """The rows with their working values and weights instead of their own."""
        data = self._working.readings.observations
        design = replace(data.design, observation=Gaussian())
        index = data.source.site_index
        if index is None:
            return design, None
        values = partial(_for_mean, self._family_at, self.marginals)
        _, Z, weight, _ = self._working.by_row(values)
        y = np.zeros((len(index.rows), 1))
        weights = np.zeros(len(index.rows))
        y[index.order] = design.values(Z)
        weights[index.order] = weight
        return design, replace(index, rows=replace(index.rows, y=y, weight=weights))

    def _maximise_mean(self, learns_slopes: bool) -> int:
        """Maximise the bound in the mean at the present variance. Return the number of steps.

        The slopes' prior is learnt at most once, since a line search needs a bound that stays put.
        """
        expansion = self._expand_about(self.marginals)
        decrement = np.inf
        for n_steps in range(_MOST_STEPS):
            is_new = learns_slopes and not n_steps
            self._solve(expansion, None if is_new else self.solution.slope_prior)
            step = Mean(*map(np.subtract, self._estimate, self._centre))
            previous = decrement
            decrement = self._squared_length(step)
            is_stuck = decrement == previous or previous / 2 < decrement < _QUADRATIC
            if decrement < self._tolerance or is_stuck:
                return n_steps
            expansion = self._line_search(step)
        return _MOST_STEPS

    def _bound(self) -> float:
        """The evidence lower bound at the present q."""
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
        slope_prior = solution.slope_prior
        if slope_prior is not None:  # its mean is not zero, which the norm above assumes
            beta = self._estimate.beta
            norm += slope_prior.squared_norm(beta) - beta @ slope_prior.slope_at(beta)
            expected += slope_prior.log_normaliser - _log_peak(solution.observations)
        return float(expected + (trace - log_determinant - norm) / 2)

    @property
    def _centre(self) -> Mean:
        """The mean of q, about which the working model is expanded."""
        assert self.marginals.mean is not None
        return self.marginals.mean

    def _expand_about(self, marginals: Marginals) -> Expansion:
        return self._working.expand(
            partial(_for_mean, self._family_at, marginals), with_slopes=False
        )

    def _solve(self, expansion: Expansion, slope_prior: SlopePrior | None = None) -> None:
        """Solve the working model, whose posterior mean is the end of a full Newton step."""
        if hasattr(self, "solution"):
            del self.solution  # frees its factor before the next is computed
        data = expansion.observations
        basis = self._working.model.basis
        self._expansion = expansion
        self.accumulator = expansion.accumulator
        self.solution = Solution(
            data, basis, expansion.statistics, self._prior, self._factorise, slope_prior
        )
        self._estimate, of_delta = self._working.mean(expansion, self.solution)
        beta, eta, _ = self._estimate
        of_beta = data.beta_precision @ beta
        if self.solution.slope_prior is not None:
            of_beta += self.solution.slope_prior.slope_at(beta)
        self._prior_slope = Mean(of_beta, self._prior.precision @ eta, of_delta)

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
        height = self._expansion.sums[0]
        slope = step.dot(self._prior_slope)
        for share in _STEP_LENGTHS:
            mean = Mean(*(at + share * by for at, by in zip(self._centre, step, strict=True)))
            trial = self.marginals._replace(mean=mean)
            expansion = self._expand_about(trial)
            if expansion.sums[0] - share * slope >= height - _BOUND_ROUNDING * abs(height):
                self.marginals = trial
                return expansion
        return self._expansion


def _working_values(
    family: Family, readings: Readings, mean: Array, variance: Array
) -> WorkingValues:
    """The working values, with the sums of the expected log-likelihood and of weight × variance."""
    y = readings.y
    exposure = readings.exposure
    value, score, weight = family.expected_log_density(y, exposure, mean, variance)
    weight = np.maximum(weight, _LEAST_WEIGHT)
    Z = np.column_stack([readings.regressors, mean - readings.baseline + score / weight])
    sums = np.array([value, weight * variance]) @ readings.weight
    return WorkingValues(Z, readings.weight * weight, sums)


def _for_mean(
    family_at: FamilyAt, marginals: Marginals, readings: Readings, S: Sparse
) -> WorkingValues:
    """The working values at some rows under q."""
    return _working_values(family_at.family, readings, *marginals.at(readings, S))


def _for_gradient(
    family_at: FamilyAt, marginals: Marginals, readings: Readings, S: Sparse
) -> WorkingValues:
    """The working values, with the gradient and information in the family's parameters as sums."""
    y = readings.y
    exposure = readings.exposure
    moments = marginals.at(readings, S)

    def log_likelihoods(family: Family) -> Array:
        expected = family.expected_log_density(y, exposure, *moments).value
        return expected + family.normaliser(y, exposure)

    changes = [
        log_likelihoods(high) - log_likelihoods(low) for low, high in family_at.perturbed.values()
    ]
    slopes = np.reshape(changes, (-1, len(y))) / (2 * _STEP)
    sums = np.vstack([slopes @ readings.weight, slopes * readings.weight @ slopes.T])
    return _working_values(family_at.family, readings, *moments)._replace(sums=sums)
