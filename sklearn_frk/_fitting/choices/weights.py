"""Whether a family's weights count readings, or only say how much each row stands for."""

import operator
from dataclasses import replace

import numpy as np

from ..._data.observations import Observations, observe
from ..._data.rows import Rows
from ..._observation.families import FAMILIES
from ..._utils.typing import Array

_MOST_EQUAL_READINGS = 10  # that sites can have on average, if hardly any has two that differ
_REPLICATED = 1.25  # rows for each site


def with_weight_unit(data: Observations) -> Observations:
    """Scale weights to a mean of 1, unless they are whole numbers that could count readings.

    A plot that stands for a thousand others was still read once. Taken for a thousand equal
    readings, it would pin the field to its own value. But where counts are given as rates or
    proportions, the weights are their exposures.
    """
    if data.family is None:
        return data
    n_rows, total, n_fractional, n_rates = data.training.source.reduce(_sums, operator.add)
    if n_rates and FAMILIES[data.family.name].is_discrete:
        return data
    mean = float(total / n_rows)
    is_replicated = n_rows > _REPLICATED * data.totals.n_sites
    if not n_fractional and (mean <= _MOST_EQUAL_READINGS or is_replicated):
        return data
    training = replace(data.training, observation=replace(data.family, weight_unit=mean))
    return observe(training, data.geometry)


def _sums(rows: Rows) -> Array:
    n_fractional = np.count_nonzero(rows.weight % 1)
    return np.array([len(rows), rows.weight.sum(), n_fractional, np.count_nonzero(rows.y % 1)])
