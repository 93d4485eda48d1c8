"""The variance of each layer between profiles, such as boreholes or a ship's casts.

The likelihood is dominated by the steps within profiles, but a map lies between them.
"""

from dataclasses import replace

import numpy as np

from ..._model.model import Model
from ..estimate import Objective
from ..held_out import left_out_places, lies_in_clusters, site_folds
from ..sampling import sample_readings

_N_SITES = 4000
_N_FOLDS = 5
_MOST_ROUNDS = 3
_SMALL_FACTOR = 1.5
_LARGEST_ERROR = 5.0  # in standard errors, so that one reading cannot widen a whole layer
_PRIOR_ROWS = 10  # that a factor of 1 counts for


def widened_between_profiles(model: Model, objective: Objective) -> Model:
    """Raise each layer's local variance by the mean square of its errors at held-out places."""
    surface = model.local_variance
    if surface is None or surface.layers is None:
        return model
    data = objective.observations
    rows = sample_readings(data, _N_SITES)
    data = replace(data, sample=data.runs(_N_SITES))
    folds = site_folds(data, _N_FOLDS) if lies_in_clusters(data) else None
    if folds is None:
        return model
    weights = surface.layers.matrix(data.design.columns.points(rows))
    for _ in range(_MOST_ROUNDS):  # the surface scales only part of an error's variance
        scores = left_out_places(model, data, folds, rows).scores[:, 0]
        squares = np.minimum(scores**2, _LARGEST_ERROR**2)
        factors = (squares @ weights + _PRIOR_ROWS) / (weights.sum(axis=0) + _PRIOR_ROWS)
        surface = surface.with_layers_times(np.maximum(factors, 1))
        model = model.replace(local_variance=surface)
        if factors.max() < _SMALL_FACTOR:
            break
    return model
