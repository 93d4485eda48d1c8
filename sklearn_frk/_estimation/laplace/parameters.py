"""A family's own parameters, in the place that the nugget's have in a normal model."""

from functools import partial
from operator import add

import numpy as np
from scipy.special import expit

from ..._basis.bisquare import Basis
from ..._covariance import Covariance
from ..._data.observations import Observations
from ..._families import FAMILIES, Family
from ..._statistics.readings import Readings, ReadingSource
from ..._statistics.sufficient import Summariser
from ..._statistics.working import Coefficients, WorkingSummariser
from ..._utils.typing import Array
from ..likelihood import Solution
from ..matern.nugget_score import NuggetScore
from ..matern.penalties import Parameter
from .mode import Mode
from .score import STEP, laplace_score

_BETA_SPREAD = 5.0  # of the prior, on the scale of the link, for an indicator's effect
_ROUNDING = 1e-13
_POWER = Parameter(1.0, np.exp(-3), np.exp(3), max_step=1.0, spread=1.5)  # (p − 1) / (2 − p)


class FamilyParameters:
    """The log of the dispersion, in units of the mean of y, and the logit of the power less 1.

    Each search for the mode starts from the last one that was found.
    """

    radius, floor = 0.0, 1e-8

    def __init__(self, observations: Observations, variance: float, tolerance: float) -> None:
        """``variance`` is that of the empirical link about its least-squares fit."""
        response = observations.design.columns.response
        assert response is not None
        self._kind, self._mean_y = FAMILIES[response.family], response.mean_y
        dispersion = Parameter(np.clip(variance / 4, 1e-4, 1), 1e-6, 1e4, max_step=1.5, spread=3.0)
        self.table = [dispersion, _POWER][: self._kind.n_parameters]
        self.near, self.tolerance = max(variance, 1e-4) / 4, tolerance
        self.latest: Coefficients | None = None
        self._readings = ReadingSource(observations)
        self._normaliser: tuple[Family, float] | None = None
        sums = self._readings.reduce(_fourth_moments, add)
        # With very large counts, rounding would swamp what the field leaves of β's information.
        start = self.family(np.log([row.start for row in self.table]))
        ridge = _ROUNDING * self._readings.reduce(partial(_information, start), add)
        prior = sums[:-1, :-1] / sums[-1, -1] / _BETA_SPREAD**2
        self._beta_precision = prior + ridge * np.eye(len(prior))

    def family(self, vector: Array) -> Family:
        """At these parameters."""
        if len(vector) < 2:
            return self._kind(*np.exp(vector).tolist())
        power = 1 + float(expit(vector[1]))
        return self._kind(float(np.exp(vector[0])) * self._mean_y ** (2 - power), power)

    def jacobian(self, vector: Array) -> Array:
        """The score is in these very parameters."""
        return np.eye(len(vector))

    def summariser(self, data: Observations, basis: Basis, with_slopes: bool) -> Summariser:
        """The statistics of a basis."""
        return WorkingSummariser(self._readings, basis, with_slopes, self._beta_precision)

    def solve(self, summariser: Summariser, covariance: Covariance, vector: Array) -> Solution:
        """At the mode."""
        assert isinstance(summariser, WorkingSummariser)
        family = self.family(vector)
        if self._normaliser is None or self._normaliser[0] != family:
            self._normaliser = family, self._readings.reduce(partial(_normaliser, family), add)
        mode = Mode(summariser, covariance, *self._normaliser, self.latest, self.tolerance)
        self.latest = mode.field
        return mode

    def score(self, solution: Solution, vector: Array) -> NuggetScore:
        """Its part in the derivatives."""
        assert isinstance(solution, Mode)
        steps = STEP * np.eye(len(vector))
        return laplace_score(
            solution, [(self.family(vector - step), self.family(vector + step)) for step in steps]
        )


def _normaliser(family: Family, readings: Readings) -> float:
    return float(readings.weight @ family.normaliser(readings.y, readings.exposure))


def _information(family: Family, readings: Readings) -> float:
    terms = family.terms(readings.y, readings.exposure, readings.empirical)
    return float(readings.weight @ terms.weight)


def _fourth_moments(readings: Readings) -> Array:
    """Σ w ‖x‖² xx' over the orthonormal regressors, and Σ w in a last corner.

    As a prior precision, their ratio is the same under any change of the covariates' units, and
    gives the effect of a rare category the spread that a common one has. That keeps it finite
    where the category holds one class alone, or only zeros.
    """
    x, weight = readings.regressors, readings.weight
    sums = np.pad(x.T * (weight * np.sum(x**2, axis=1)) @ x, (0, 1))
    sums[-1, -1] = weight.sum()
    return sums
