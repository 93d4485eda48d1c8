"""Predictions at training rows from the other folds of places, under the fitted covariance."""

from dataclasses import replace

import numpy as np

from .._data.folds import RowFolds
from .._data.observations import Observations, of_sites
from .._data.rows import Rows
from .._data.sources import LocalRows, LocalSites, TrainingRows
from .._kriging.pointwise import krige
from .._kriging.posterior import Posterior
from .._model.observation.models import Gaussian, LinearPredictor
from .._model.parameters import Parameter
from .._utils.typing import Array
from .._utils.workers import SERIAL, Workers
from .estimate import Objective, condition

FEWEST_PLACES = 10


def normal_data(posterior: Posterior, workers: Workers) -> Observations:
    """The data of the normal model that has this posterior; for a family, its working values."""
    design, index = posterior.design, posterior.training_rows("A held-out prediction")
    rows = LocalRows(index.rows, workers)
    training = TrainingRows(rows, design.columns, design.observation, 1, workers)
    data = of_sites(training, design, LocalSites(index, design, workers))
    return replace(data, beta_precision=posterior.beta_precision)


def site_folds(data: Observations, n_folds: int) -> RowFolds | None:
    """Folds of the sample's places, unless those are too few."""
    folds = RowFolds.of(data.design.columns, sites_as_rows(data), n_folds)
    return folds if len(folds.points) >= FEWEST_PLACES else None


def at_held_out_places(
    posterior: Posterior, data: Observations, folds: RowFolds, rows: Rows
) -> LinearPredictor:
    """Krige each row from the sites of the other folds, with β and η estimated from those."""
    model = posterior.model
    if not model.observation.is_normal:  # the working weights are precisions
        parameters = *model.without("family.*").parameters, Parameter("noise.variance", 1.0)
        model = model.replace(observation=Gaussian(), parameters=parameters)
    site_fold, of_rows = folds.of_places(sites_as_rows(data)), folds.of_places(rows.X)
    parts, objective = np.empty((3, len(rows))), Objective(data, 0.0, 0)
    for fold in np.unique(of_rows):
        others = data.among(data.sample[np.flatnonzero(site_fold != fold)])
        prior = others.beta_precision + data.beta_precision
        objective = objective.on(replace(others, beta_precision=prior))
        held_out = np.flatnonzero(of_rows == fold)
        mean, *variances = krige(condition(model, objective)[0], rows.take(held_out), True, SERIAL)
        parts[:, held_out] = mean[:, 0], *variances
    return LinearPredictor(*parts)


def sites_as_rows(data: Observations) -> Array:
    """The sample's sites as rows of X, in which only the coordinates are filled in."""
    columns, sites = data.design.columns, data.sample
    X = np.zeros((len(sites), len(columns)))
    X[:, columns.coordinates] = data.geometry.coordinates(sites.points)
    return X
