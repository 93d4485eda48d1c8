"""The stand-ins of censored rows, and their updates by expectation propagation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from .._data.observations import Observations, observe
from .._data.rows import Rows
from .._data.sources import LocalRows, RowMatches
from .._observation.censoring import Truncated, tobit
from .._observation.observation_models import BoxCox, Gaussian, LinearPredictor, ObservationModel
from .._utils.typing import Array

_DAMPING = 0.75  # all stand-ins move at once, and neighbours would overshoot together
_FIRST_NOISE = 0.1  # of the variance of the readings, before there is a model


@dataclass(frozen=True)
class StandIns:
    """For each censored row, a normal reading of z = f + ε whose own variance is known."""

    original: Observations
    readings: Rows  # all the rows, as they were given
    z: Array  # their y or limit, on the scale of f
    rows: Array  # the positions of the censored ones
    sides: Array
    values: Array
    variances: Array

    @classmethod
    def first(cls, data: Observations) -> tuple["StandIns", float]:
        """The stand-ins under a censored regression without a field, and a guess at σε²."""
        index, design = data.source.site_index, data.design
        assert index is not None
        readings, z = index.rows.take(slice(None)), np.zeros(len(index.rows))
        used = readings.take(index.order)
        z[index.order], sides = design.y(used)[:, 0], censored_sides(used, design.observation)
        censored, _ = tobit(design.regressors(used), z[index.order], sides)
        values, variances = censored.stand_in()
        # Weights near zero would mislead the starting values and the penalty of σε².
        is_vague = variances > censored.std**2
        values = np.where(is_vague, censored.moments()[0], values)
        found = index.order[sides != 0], censored.side, values, variances.clip(max=censored.std**2)
        noise = float(_FIRST_NOISE * censored.std**2 * used.weight.mean())
        return cls(data, readings, z, *found), noise

    def observed(self, noise: float) -> Observations:
        """The normal data. A stand-in's variance is added to that of ε, through its weight."""
        y, weight, training = self.z.copy(), self.readings.weight.copy(), self.original.training
        y[self.rows], weight[self.rows] = self.values, noise / self._total_variances(noise)
        source = LocalRows(replace(self.readings, y=y[:, None], weight=weight), training.workers)
        normal = replace(
            training,
            source=source.without(RowMatches(0, training.outliers)),
            observation=Gaussian(),
        )
        return observe(normal, self.original.geometry)

    def updated(self, left_out: LinearPredictor) -> tuple["StandIns", float]:
        """Move towards the stand-ins that suit each row's prediction from all the others.

        Also return how far that moves their posterior means, in standard deviations.
        """
        cavity = self._cavity(left_out)
        values, variances = cavity.stand_in()
        old, new = (1 - _DAMPING) / self.variances, _DAMPING / variances
        moved = replace(
            self, values=(old * self.values + new * values) / (old + new), variances=1 / (old + new)
        )
        share = cavity.std**2 / (cavity.std**2 + self.variances)
        change = cavity.mean + share * (self.values - cavity.mean) - cavity.moments()[0]
        return moved, float(np.sqrt(np.mean((change / cavity.std) ** 2)))

    def excess_gradient(self, left_out: LinearPredictor) -> float:
        """The part of the normal data's gradient in log σε² that is due to the known variances.

        The weights make those follow σε², which in truth they do not.
        """
        cavity = self._cavity(left_out)
        total = cavity.std**2 + self.variances
        return float(self.variances @ (((self.values - cavity.mean) / total) ** 2 - 1 / total) / 2)

    def log_likelihood_correction(self, left_out: LinearPredictor) -> float:
        """The log probability of the censored rows, less the log density of their stand-ins."""
        cavity = self._cavity(left_out)
        density = norm.logpdf(self.values, cavity.mean, np.sqrt(cavity.std**2 + self.variances))
        return float(np.sum(cavity.log_probability - density))

    def _total_variances(self, noise: float) -> Array:
        return np.asarray(noise / self.readings.weight[self.rows] + self.variances)

    def _cavity(self, left_out: LinearPredictor) -> Truncated:
        mean, variance, noise = left_out.take(self.rows)
        std = np.sqrt(variance + noise / self.readings.weight[self.rows])
        return Truncated(mean[:, 0], std, self.z[self.rows], self.sides)


def censored_sides(rows: Rows, observation: ObservationModel) -> Array:
    """Each row's side. Under a Box–Cox transform, an exact zero is censored too."""
    assert rows.censoring is not None
    is_zero = isinstance(observation, BoxCox) & (rows.y[:, 0] == 0) & (rows.censoring == 0)
    return np.where(is_zero, -1.0, rows.censoring)
