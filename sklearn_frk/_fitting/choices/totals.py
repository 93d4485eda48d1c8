"""Corrections that keep expected totals right, where the link or the transform is not linear."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._data.observations import Observations
from ..._data.rows import read
from ..._kriging.posterior import Posterior
from ..._kriging.targets import PredictionRows
from ..._model.observation.families import Log
from ..._model.observation.models import BoxCox, Generalized
from ..._utils.typing import Array
from ..._utils.workers import Workers
from .nearest import FEWEST_ROWS
from .power import some_readings

_LEAST_SCORE = 2.0  # standard errors, within which a bias is taken to be chance


def areal_offsets(posterior: Posterior, workers: Workers) -> Array:
    """For each training shape, the offset under which its rate is the mean of the fitted map's."""
    columns, index = posterior.design.columns, posterior.training_rows("A fit to areas")
    rows, family = index.take(index.order), posterior.model.observation
    assert isinstance(family, Generalized)
    assert columns.quadrature is not None
    assert rows.shapes is not None
    at_nodes = PredictionRows(replace(rows, shapes=None), columns.supports(rows))
    whole, by_nodes = (
        family.link(posterior.at(wanted, workers).mean() / columns.exposures(rows))
        for wanted in (PredictionRows(rows), at_nodes)
    )
    shapes, of_row = np.unique(rows.shapes, return_inverse=True)
    offsets = np.zeros(len(columns.quadrature.tags))
    offsets[shapes] = np.bincount(of_row, by_nodes - whole) / np.bincount(of_row)
    offsets[0] = 0  # of points
    return offsets


def with_smearing(posterior: Posterior, data: Observations) -> Posterior:
    """Rescale Box–Cox means to the readings' total, if the two differ by 2 standard errors."""
    transform = posterior.model.observation
    if not isinstance(transform, BoxCox) or len(rows := some_readings(data)) < FEWEST_ROWS:
        return posterior
    expected = posterior.at(PredictionRows(rows), data.workers).mean()
    if not (bias := _clear_bias(rows.weight * (rows.y[:, 0] - expected))) or not expected.any():
        return posterior
    smearing = float(1 + bias / (rows.weight @ expected))
    return posterior.with_observation(replace(transform, smearing=smearing))


def with_deflation(posterior: Posterior, data: Observations) -> Posterior:
    """Multiply log-link means by exp(−d Var f), if leave-one-out means are significantly high.

    Places with no events inflate the field's variance, and so the lognormal mean. The share d is at
    most ½, at which the expected rate is the median.
    """
    family, index = posterior.model.observation, data.source.site_index
    if not (isinstance(family, Generalized) and isinstance(family.link, Log) and index):
        return posterior
    left_out, rows = posterior.left_out(data.workers, by_site=True), index.rows
    assert left_out.kriged is not None
    y, means = read(rows.y, slice(None))[:, 0], left_out.mean()
    variance = np.clip(left_out.kriged.variance, 0, Log.max_std**2)
    sites = np.unique(index.keys, return_inverse=True)[1]

    def misses(deflation: float) -> Array:
        # A row with a wild covariate would otherwise decide alone.
        expected = np.minimum(means * np.exp(-deflation * variance), y.max())
        return np.bincount(sites, (rows.weight * (y - expected))[index.order])

    if (bias := _clear_bias(misses(0))) >= 0:
        return posterior
    goal, deflation = misses(0).sum() - bias, 0.5
    if misses(deflation).sum() > goal:
        deflation = brentq(lambda share: misses(share).sum() - goal, 0, deflation)
    return posterior.with_observation(replace(family, deflation=deflation))


def _clear_bias(misses: Array) -> float:
    """The sum b of the errors, shrunk to b − c² / b, or to 0 if |b| ≤ c = 2 standard errors."""
    bias, chance = misses.sum(), _LEAST_SCORE * np.linalg.norm(misses)
    return float(bias - chance**2 / bias) if abs(bias) > chance else 0.0
