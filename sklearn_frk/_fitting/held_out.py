"""The errors of training rows that are held out under the fitted covariance.

Single rows and sites are left out in closed form, and folds of places by conditioning anew.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.observations import Observations, of_sites
from .._data.row_folds import RowFolds
from .._data.rows import Rows
from .._data.site_index import SiteIndex
from .._data.sources import LocalRows, LocalSites, TrainingRows
from .._data.station_groupings import usual_distances
from .._kriging.leave_one_out import leave_one_out
from .._kriging.pointwise import krige
from .._kriging.posterior import Posterior, with_default_neighbours
from .._model.model import Model
from .._observation.observation_models import Gaussian, LinearPredictor
from .._parameters import Parameter
from .._utils.floats import TINY
from .._utils.typing import Array
from .._utils.workers import SERIAL, Workers
from .estimate import Objective, condition
from .sampling import sample_readings

FEWEST_PLACES = 10
_CLUSTERED = 2


class LeftOut(NamedTuple):
    """Some rows, each with its error when it is kriged from the others."""

    rows: Rows
    errors: Array  # with a column for each field
    variance: Array  # of the process
    noise: Array  # of the row's ε

    def joined(self, other: "LeftOut") -> "LeftOut":
        arrays = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return LeftOut(Rows.joined([self.rows, other.rows]), *arrays)

    @property
    def scores(self) -> Array:
        """The errors over their standard errors."""
        return np.asarray(self.errors / np.sqrt(self.variance + self.noise + TINY)[:, None])


def errors_of_unseen_rows(posterior: Posterior, rows: Rows) -> LeftOut:
    """The errors of rows that a posterior was fitted without."""
    rows = posterior.design.columns.with_learner_prediction(rows)
    mean, variance, noise = krige(posterior, rows, True, SERIAL)
    with np.errstate(divide="ignore"):  # a discounted zero may have no logarithm
        errors = np.nan_to_num(posterior.design.y(rows) - mean, neginf=0)
    return LeftOut(rows, errors, variance, noise / rows.weight)


def left_out_sample(
    posterior: Posterior, data: Observations, n_sites: int, by_site: bool = False
) -> LeftOut | None:
    """Leave out each row, or each site, of some clusters in turn. None if there are too few."""
    design = posterior.design
    index = posterior.site_index
    if index is not None:
        kept = np.flatnonzero(np.isin(index.keys, data.runs(n_sites).keys))
        rows = index.take(index.order[kept])
    elif data.family is None:
        rows = sample_readings(data, n_sites)
    else:  # on Dask, a family's working values are not kept
        return None
    index = SiteIndex.of(rows, design, SERIAL)
    if len(np.unique(index.keys)) < FEWEST_PLACES + design.rank:
        return None
    # Leverages are right only if β, η and δ are all conditioned on the same rows.
    mean, variance, noise = leave_one_out(_given_only(posterior, data, index), SERIAL, by_site)
    known = np.flatnonzero(np.isfinite(variance))
    errors = design.y(rows) - mean
    return LeftOut(rows.take(known), errors[known], variance[known], (noise / rows.weight)[known])


def normal_data(posterior: Posterior, workers: Workers) -> Observations:
    """The data of the normal model that has this posterior; for a family, its working values."""
    design = posterior.design
    index = posterior.training_rows("A held-out prediction")
    rows = LocalRows(index.rows, workers)
    training = TrainingRows(rows, design.columns, design.observation, 1, workers)
    data = of_sites(training, design, LocalSites(index, design, workers))
    return replace(data, beta_precision=posterior.beta_precision)


def lies_in_clusters(data: Observations) -> bool:
    """Whether the map lies over twice as far from the sites as they do from each other."""
    between_sites, to_map = usual_distances(data.design.columns, sites_as_rows(data))
    return to_map > _CLUSTERED * between_sites


def site_folds(data: Observations, n_folds: int) -> RowFolds | None:
    """Folds of the sample's places, unless those are too few."""
    folds = RowFolds.of(data.design.columns, sites_as_rows(data), n_folds)
    return folds if len(folds.points) >= FEWEST_PLACES else None


def at_held_out_places(
    model: Model, data: Observations, folds: RowFolds, rows: Rows
) -> LinearPredictor:
    """Krige each row from the sites of the other folds, with β and η estimated from those."""
    model = _normal_model(model).holding("*")
    site_fold = folds.of_places(sites_as_rows(data))
    of_rows = folds.of_places(rows.X)
    parts = np.empty((3, len(rows)))  # the mean, its variance, and that of the noise
    objective = Objective(data, tol=0.0, max_iter=0)
    for fold in np.unique(of_rows):
        others = data.among(data.sample[np.flatnonzero(site_fold != fold)])
        prior = others.beta_precision + data.beta_precision
        objective = objective.on(replace(others, beta_precision=prior))
        held_out = np.flatnonzero(of_rows == fold)
        given_others, _ = condition(model, objective)
        mean, *variances = krige(given_others, rows.take(held_out), True, SERIAL)
        parts[:, held_out] = mean[:, 0], *variances
    return LinearPredictor(*parts)


def left_out_places(model: Model, data: Observations, folds: RowFolds, rows: Rows) -> LeftOut:
    """The errors in the first field, when rows are kriged from the other folds of places."""
    mean, variance, noise = at_held_out_places(with_default_neighbours(model), data, folds, rows)
    errors = data.design.y(rows)[:, :1] - mean[:, None]
    return LeftOut(rows, errors, variance, noise / rows.weight)


def _given_only(posterior: Posterior, data: Observations, index: SiteIndex) -> Posterior:
    """The posterior under the same covariance, given only some of the training rows."""
    data = normal_data(posterior, data.workers) if data.family else data
    sites, contrasts = index.merged(posterior.design, slice(None))
    prior = data.among(sites).beta_precision + data.beta_precision
    own = replace(data.with_sites(sites, contrasts), beta_precision=prior)
    model = with_default_neighbours(_normal_model(posterior.model))
    conditioned, _ = condition(model, Objective(own, tol=0.0, max_iter=0))
    return replace(conditioned, site_index=index, kept_sites=None)


def _normal_model(model: Model) -> Model:
    """The model, or for a family that of its working values, whose weights are precisions."""
    if model.observation.is_normal:
        return model
    parameters = (*model.without("family.*").parameters, Parameter("noise.variance", 1.0))
    return model.replace(observation=Gaussian(), parameters=parameters)


def sites_as_rows(data: Observations) -> Array:
    """The sample's sites as rows of X, in which only the coordinates are filled in."""
    columns = data.design.columns
    sites = data.sample
    X = np.zeros((len(sites), len(columns)))
    X[:, columns.coordinates] = data.geometry.coordinates(sites.points)
    return X
