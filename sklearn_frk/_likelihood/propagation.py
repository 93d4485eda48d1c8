"""Expectation propagation for censored rows.

Each censored row is replaced by a *pseudo-observation*: a normal reading, which Rasmussen and
Williams (2006, section 3.6) call a site approximation. A row's *cavity* is its prediction from all
the other rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from .._data.observations import Observations, observe
from .._data.rows import Rows
from .._data.sources import LocalRows, RowMatches
from .._observation.censoring import Truncated, tobit
from .._observation.observation_models import BoxCox, Gaussian, LinearPredictor, ObservationModel
from .._utils.typing import Array

_DAMPING = 0.75  # all pseudo-observations move at once, and neighbours would overshoot together
_FIRST_NOISE = 0.1  # of the variance of the readings, before there is a model
_VAGUE = 1e6  # times the noise: the variance of a row that no other row can predict


@dataclass(frozen=True)
class PseudoObservations:
    """For each censored row, a normal reading of z = f + ε whose own variance is known."""

    original: Observations
    readings: Rows  # all the rows, as they were given
    z: Array  # their y or limit, on the scale of f
    rows: Array  # the positions of the censored ones
    sides: Array  # −1 where the reading is below its limit, and +1 where it is above
    values: Array
    variances: Array

    @classmethod
    def first(cls, data: Observations) -> tuple["PseudoObservations", float]:
        """The pseudo-observations of a censored regression without a field, and its σε²."""
        index = data.source.site_index
        design = data.design
        assert index is not None
        readings = index.rows.take(slice(None))
        z = np.zeros(len(index.rows))
        used = readings.take(index.order)
        z[index.order] = design.y(used)[:, 0]
        sides = censored_sides(used, design.observation)
        censored, _ = tobit(design.regressors(used), z[index.order], sides)
        values, variances = censored.pseudo_observation()
        # Weights near zero would mislead the starting values and the penalty of σε².
        is_vague = variances > censored.std**2
        truncated_mean = censored.moments()[0]
        values = np.where(is_vague, truncated_mean, values)
        variances = variances.clip(max=censored.std**2)
        positions = index.order[sides != 0]
        noise = float(_FIRST_NOISE * censored.std**2 * used.weight.mean())
        return cls(data, readings, z, positions, censored.side, values, variances), noise

    def observed(self, noise: float) -> Observations:
        """The normal data. A pseudo-observation's weight adds its variance to that of ε."""
        y = self.z.copy()
        weight = self.readings.weight.copy()
        training = self.original.training
        y[self.rows] = self.values
        weight[self.rows] = noise / self._total_variances(noise)
        source = LocalRows(replace(self.readings, y=y[:, None], weight=weight), training.workers)
        normal = replace(
            training,
            source=source.without(RowMatches(0, training.outliers)),
            observation=Gaussian(),
        )
        return observe(normal, self.original.geometry)

    def updated(self, left_out: LinearPredictor) -> tuple["PseudoObservations", float]:
        """Move towards the pseudo-observations that suit each row's prediction from all the others.

        Also return how far that moves their posterior means, in standard deviations.
        """
        cavity = self._cavity(left_out)
        values, variances = cavity.pseudo_observation()
        old_precision = (1 - _DAMPING) / self.variances
        new_precision = _DAMPING / variances
        precision = old_precision + new_precision
        values = (old_precision * self.values + new_precision * values) / precision
        moved = replace(self, values=values, variances=1 / precision)

        gain = cavity.std**2 / (cavity.std**2 + self.variances)
        approximate_mean = cavity.mean + gain * (self.values - cavity.mean)
        change = approximate_mean - cavity.moments()[0]
        return moved, float(np.sqrt(np.mean((change / cavity.std) ** 2)))

    def excess_gradient(self, left_out: LinearPredictor) -> float:
        """The part of the normal data's gradient in log σε² that is due to the known variances.

        The weights make those follow σε², which in truth they do not.
        """
        cavity = self._cavity(left_out)
        total = cavity.std**2 + self.variances
        return float(self.variances @ (((self.values - cavity.mean) / total) ** 2 - 1 / total) / 2)

    def log_likelihood_correction(self, left_out: LinearPredictor) -> float:
        """The censored rows' log probability, less their pseudo-observations' log density."""
        cavity = self._cavity(left_out)
        density = norm.logpdf(self.values, cavity.mean, np.sqrt(cavity.std**2 + self.variances))
        return float(np.sum(cavity.log_probability - density))

    def _total_variances(self, noise: float) -> Array:
        return np.asarray(noise / self.readings.weight[self.rows] + self.variances)

    def _cavity(self, left_out: LinearPredictor) -> Truncated:
        mean, variance, noise = left_out.take(self.rows)
        limits = self.z[self.rows]
        is_predicted = np.isfinite(variance)
        variance = np.where(is_predicted, variance, _VAGUE * noise)
        std = np.sqrt(variance + noise / self.readings.weight[self.rows])
        return Truncated(np.where(is_predicted, mean[:, 0], limits), std, limits, self.sides)


def censored_sides(rows: Rows, observation: ObservationModel) -> Array:
    """−1 for a row whose reading is below its y, +1 above it, and 0 for an exact reading.

    Under a Box–Cox transform, an exact zero is censored too.
    """
    assert rows.censoring is not None
    if not isinstance(observation, BoxCox):
        return np.asarray(rows.censoring, dtype=float)
    is_zero = (rows.y[:, 0] == 0) & (rows.censoring == 0)
    return np.where(is_zero, -1.0, rows.censoring)
