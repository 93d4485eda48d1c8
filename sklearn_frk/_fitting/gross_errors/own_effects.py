"""The suspects' disagreements with a fit that was made without them, and the effects they imply."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._geometry.spatial_folds import distinct_rows
from ..._kriging.pointwise import krige
from ..._kriging.posterior import Posterior
from ..._kriging.suspect_effects import SuspectEffects
from ..._observation.contamination import Contamination
from ..._observation.observation_models import BoxCox
from ..._utils.typing import Array

_SAME_POINT = 1e-6  # of the data's diameter


class Disagreements(NamedTuple):
    """Some rows' errors on the scale of f, each in the column of y where it is greatest."""

    points: Array
    errors: Array
    scores: Array  # the errors in standard deviations of a reading
    sizes: Array  # the same, on the scale of predictions, which is linear beyond a power's range


def disagreements(rows: Rows, posterior: Posterior, data: Observations) -> Disagreements:
    """The errors with which a posterior predicts rows that it has not seen."""
    columns = posterior.design.columns
    rows = columns.with_learner_prediction(rows)
    mean, variance, noise = krige(posterior, rows, True, data.workers)
    observation = posterior.model.observation
    z = rows.y
    predicted_z = rows.y
    if isinstance(observation, BoxCox):
        y = rows.y if observation.offset else np.maximum(rows.y, 1e-9 * observation.largest)
        z = observation(y)
        predicted_z = np.where(y > observation.largest, observation.largest_z(y), z)
    worst = np.arange(len(rows)), np.abs(z - mean).argmax(axis=1)
    errors = (z - mean)[worst]
    std = np.sqrt(variance + noise / rows.weight) + 1e-9 * np.abs(errors) + 1e-300
    sizes = (predicted_z - mean)[worst] / std
    return Disagreements(columns.points(rows), errors, errors / std, sizes)


def own_effects(found: Disagreements, data: Observations) -> SuspectEffects:
    """An effect at each site that only suspects have read, and a lasting one at each place.

    The variance of the first is the squared error. That of the second is the square of the mean
    error over all the place's sites, so one bad day counts for little.
    """
    geometry = data.geometry
    tolerance = _SAME_POINT * data.footprint.diameter
    sites, errors = _means(found.points, found.errors)
    sound = data.sample.points
    is_alone = _count_near(sound, sites, tolerance) == 0
    sites = sites[is_alone]
    errors = errors[is_alone]

    places, of_site = distinct_rows(geometry.places(sites))
    n_sound = _count_near(geometry.places(sound), places, tolerance)
    n_sites = n_sound * data.totals.n_sites / len(sound) + np.bincount(of_site)
    lasting = np.bincount(of_site, errors) / n_sites

    n_readings = (data.totals.n_rows + len(found.errors)) * data.n_fields
    contamination = Contamination.of(found.sizes, n_readings)
    passing = np.maximum(errors**2 - lasting[of_site] ** 2, 0)
    return SuspectEffects(sites, passing, places, lasting**2, tolerance, contamination)


def _means(points: Array, values: Array) -> tuple[Array, Array]:
    """The distinct points, and the mean value at each."""
    distinct, which = distinct_rows(points)
    return distinct, np.bincount(which, values) / np.bincount(which)


def _count_near(points: Array, centres: Array, distance: float) -> Array:
    tree = KDTree(points, balanced_tree=False)
    return np.asarray(tree.query_ball_point(centres, distance, return_length=True))
