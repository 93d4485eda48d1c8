"""Corrections that keep expected totals right, where the link or the transform is not linear."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._data.folds import RowFolds
from ..._data.observations import Observations
from ..._data.rows import Rows, read
from ..._geometry.folds import distinct_rows
from ..._kriging.pointwise import krige
from ..._kriging.posterior import Posterior
from ..._kriging.targets import PredictionRows
from ..._model.model import Model
from ..._model.observation.families import Log
from ..._model.observation.models import BoxCox, Generalized, LinearPredictor
from ..._utils.typing import Array
from ..._utils.workers import SERIAL, Workers
from ..estimate import Objective, condition
from .nearest import FEWEST_ROWS
from .power import some_readings

_LEAST_SCORE = 2.0  # standard errors, within which a bias is taken to be chance
_MOST_TILT = 4.0  # usual standard deviations of z
_FEWEST_PLACES = 10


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


def with_tilt(posterior: Posterior, objective: Objective) -> Posterior:
    """Shift z by t Var z in Box–Cox means, so that at held-out places they add up to the readings.

    The log of the ratio of the two totals is first shrunk, as by James and Stein.
    """
    transform, data = posterior.model.observation, objective.observations
    if not isinstance(transform, BoxCox) or len(rows := some_readings(data)) < FEWEST_ROWS:
        return posterior
    if not rows.y.any() or (f := at_held_out_places(posterior.model, objective, rows)) is None:
        return posterior

    def expected(tilt: float) -> Array:
        return np.asarray(rows.weight * replace(transform, tilt=tilt).moments(f, False)[0] + 1e-300)

    amounts, plain = rows.weight * rows.y[:, 0], expected(0.0)
    place = distinct_rows(data.design.columns.in_space(rows.X))[1]
    error = np.linalg.norm(np.bincount(place, amounts / amounts.sum() - plain / plain.sum()))
    if abs(log_ratio := np.log(amounts.sum() / plain.sum())) <= error:
        return posterior
    goal = plain.sum() * np.exp(log_ratio - error**2 / log_ratio)
    tilt = np.sign(log_ratio) * _MOST_TILT / np.sqrt(np.mean(f.variance + f.noise))
    if (expected(tilt).sum() - goal) * log_ratio > 0:
        tilt = brentq(lambda tilt: expected(tilt).sum() - goal, 0, tilt, xtol=1e-9 * abs(tilt))
    return posterior.with_observation(replace(transform, tilt=float(tilt)))


def at_held_out_places(model: Model, objective: Objective, rows: Rows) -> LinearPredictor | None:
    """Krige each row from the places in the other folds, unless the places are too few."""
    data = objective.observations
    columns, sites = data.design.columns, data.sample
    X = np.zeros((len(sites), len(columns)))
    X[:, columns.coordinates] = data.geometry.coordinates(sites.points)
    folds = RowFolds.of(columns, X)
    if len(folds.points) < _FEWEST_PLACES:
        return None
    of_sites, of_rows, parts = folds.of_places(X), folds.of_places(rows.X), np.empty((3, len(rows)))
    for fold in np.unique(of_rows):
        others = objective.on(data.among(sites[np.flatnonzero(of_sites != fold)]))
        held_out = np.flatnonzero(of_rows == fold)
        mean, *variances = krige(condition(model, others)[0], rows.take(held_out), True, SERIAL)
        parts[:, held_out] = mean[:, 0], *variances
    return LinearPredictor(*parts)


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
