"""Sufficient statistics for a likelihood other than the normal one.

About a latent field f, the log-likelihood is to second order that of a normal *working response*
f + score / weight with those weights. So the statistics are those of a white δ.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._basis.bisquare import Basis
from .._data.observations import Observations
from .._families import Family
from .._families.families import Terms
from .._utils.typing import Array, Sparse
from .moments import Moments, from_sparse
from .readings import Readings, ReadingSource
from .sufficient import Nugget, Statistics

_LEAST_WEIGHT = 1e-100  # keeps the working response finite where a weight underflows


class Coefficients(NamedTuple):
    """One value of the latent field."""

    beta: Array
    eta: Array

    def at(self, readings: Readings, S: Sparse) -> Array:
        """The field at some rows."""
        return np.asarray(readings.baseline + readings.regressors @ self.beta + S @ self.eta)


@dataclass(frozen=True)
class Expansion:
    """The log-likelihood without its normaliser, and the working moments. Those of chunks add."""

    value: float
    moments: Moments

    @classmethod
    def of(cls, readings: Readings, matrices: list[Sparse], f: Array, terms: Terms) -> "Expansion":
        """Of one chunk, from a family's terms at the field f."""
        weight = np.maximum(terms.weight, _LEAST_WEIGHT)
        Z = np.column_stack([readings.regressors, f - readings.baseline + terms.score / weight])
        moments = from_sparse(Z, matrices, readings.weight * weight)
        return cls(float(readings.weight @ terms.value), moments)

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(self.value + other.value, self.moments + other.moments)


@dataclass(frozen=True)
class WorkingSummariser:
    """The statistics of one basis, once ``about`` has expanded the likelihood about some field."""

    readings: ReadingSource
    basis: Basis
    with_slopes: bool
    beta_precision: Array  # of its prior
    expansion: Expansion | None = None

    @property
    def observations(self) -> Observations:
        """The sites of the readings."""
        return self.readings.observations

    def about(self, family: Family, field: Coefficients | None) -> "WorkingSummariser":
        """After one pass. Without a field, each reading's empirical link stands in for it."""
        expand = partial(_expand, family, field)
        return replace(
            self, expansion=self.readings.reduce_with_basis(self.basis, expand, operator.add)
        )

    def __call__(self, nugget: Nugget) -> Statistics:
        """The statistics, which no nugget changes. β's prior counts as further rows."""
        assert self.expansion is not None
        moments = self.expansion.moments
        return Statistics(replace(moments, zz=moments.zz + np.pad(self.beta_precision, (0, 1))), 0)


def _expand(
    family: Family, field: Coefficients | None, readings: Readings, matrices: list[Sparse]
) -> Expansion:
    f = readings.empirical if field is None else field.at(readings, matrices[0])
    return Expansion.of(readings, matrices[:1], f, family.terms(readings.y, readings.exposure, f))
