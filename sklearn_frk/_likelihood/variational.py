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
from .._model.fine_scale.delta import Summariser
from .._model.model import Model
from .._observation.families import Family
from .._observation.observation_models import Gaussian, Generalized
from .._solver.derivatives import Derivatives, ErrorScore, restricted_derivatives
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
_ROUNDING = 1e-13
_STEP = 1e-4  # of the central differences, row by row, in the family's own parameters
# The gain in the bound per knot at which the search for q stops: in estimation, and at the end.
SEARCH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
_MOST_STEPS = 100
_DAMPING = 0.8  # a larger variance raises the weights, which lowers it again, so updates overshoot
_QUADRATIC = 1e-3  # a Newton decrement below this that fails to halve is rounding error
_LEAST_WEIGHT = 1e-9  # bounds score / weight in a working value


class VariationalSolver:
    """The solver for a family. Each search for q starts from the last q that was found."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._readings: ReadingSource | None = None
        self._normaliser: tuple[Family, float] | None = None
        self._latest = Marginals()
        self._last: Summariser | None = None

    def __call__(self, model: Model, prior: Prior, factorise: Factorise) -> "Approximation":
        observation, values = model.observation, model.values("family.*")
        assert isinstance(observation, Generalized)
        family = observation.family(values)
        readings = self._readings = self._readings or self._with_prior(model, family)
        if self._normaliser is None or self._normaliser[0] != family:
            self._normaliser = family, readings.reduce(partial(_normaliser, family), operator.add)
        perturbed = {
            name: [observation.family(values | {name: value * np.exp(s)}) for s in (-_STEP, _STEP)]
            for name, value in values.items()
        }
        kind = WorkingRows if model.fine_scale is None else WorkingSites
        working = kind(readings, model, self._last)
        try:
            family_at = FamilyAt(*self._normaliser, perturbed)
            solved = Approximation(working, prior, factorise, family_at, self._latest)
        except np.linalg.LinAlgError as error:
            if self._latest.mean is not None:  # Newton's method will try a shorter step
                raise
            raise ValueError(
                "The counts or weights are so large that they leave no scatter beyond rounding. "
                "Use family='negative_binomial', or FRKRegressor on the log or the logit of y."
            ) from error
        self._latest, self._last = solved.marginals, solved.summariser
        return solved

    def _with_prior(self, model: Model, family: Family) -> ReadingSource:
        """The rows, with a weak normal prior on β and a firmer one that shrinks the trend."""
        data, design = self._observations, self._observations.design
        assert isinstance(data.source, SitesWithRows)
        sums = data.source.reduce_rows(partial(_sums_for_prior, design, family), operator.add)
        weight, information, fourth, trend, squares = sums
        weak = fourth / weight / _BETA_SPREAD**2
        prior = weak + (squares / weight - np.outer(trend, trend) / weight**2) / _TREND_SPREAD**2
        # The working β is what is added to the design's own, which is therefore the prior's mean.
        design = replace(design, least_squares=np.linalg.solve(prior, weak @ design.least_squares))
        # With very large counts, rounding would swamp what the field leaves of β's information.
        prior += _ROUNDING * information * np.eye(len(prior))
        data = replace(data, design=design, beta_precision=prior)
        return ReadingSource(data, numbers_sites=model.fine_scale is not None)


def _normaliser(family: Family, readings: Readings) -> float:
    return float(readings.weight @ family.normaliser(readings.y, readings.exposure))


def _sums_for_prior(design: Design, family: Family, rows: Rows) -> Array:
    """Weighted sums of 1, the information, ‖x‖² xx', t and tt', where t β is the trend's part.

    As a prior precision, the mean of ‖x‖² xx' over the orthonormal regressors is the same under any
    change of the covariates' units, and gives the effect of a rare category the spread that a
    common one has. That keeps it finite where the category holds one class alone, or only zeros.
    """
    _, x, _, empirical, y, exposure, w, *_ = Readings.of(design, None, rows)
    slopes = design.columns.slopes
    t = design.columns.regressors(rows)[:, slopes] @ design.rotation[slopes]
    information = w @ family.expected_log_density(y, exposure, empirical, 0 * y).weight
    sums = w.sum(), information, x.T * (w * np.sum(x**2, axis=1)) @ x, w @ t, t.T * w @ t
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


def _values(family: Family, readings: Readings, mean: Array, variance: Array) -> WorkingValues:
    """The working values, with the sums of the expected log-likelihood and of weight × variance."""
    y, exposure = readings.y, readings.exposure
    value, score, weight = family.expected_log_density(y, exposure, mean, variance)
    weight = np.maximum(weight, _LEAST_WEIGHT)
    Z = np.column_stack([readings.regressors, mean - readings.baseline + score / weight])
    sums = np.array([value, weight * variance]) @ readings.weight
    return WorkingValues(Z, readings.weight * weight, sums)


def _for_mean(
    family_at: FamilyAt, marginals: Marginals, readings: Readings, S: Sparse
) -> WorkingValues:
    return _values(family_at.family, readings, *marginals.at(readings, S))


def _for_gradient(
    family_at: FamilyAt, marginals: Marginals, readings: Readings, S: Sparse
) -> WorkingValues:
    """The working values, with the gradient and information in the family's parameters as sums."""
    y, exposure, field = readings.y, readings.exposure, marginals.at(readings, S)

    def by_row(family: Family) -> Array:
        expected = family.expected_log_density(y, exposure, *field).value
        return expected + family.normaliser(y, exposure)

    changes = [by_row(high) - by_row(low) for low, high in family_at.perturbed.values()]
    slopes = np.reshape(changes, (-1, len(y))) / (2 * _STEP)
    sums = np.vstack([slopes @ readings.weight, slopes * readings.weight @ slopes.T])
    return _values(family_at.family, readings, *field)._replace(sums=sums)
