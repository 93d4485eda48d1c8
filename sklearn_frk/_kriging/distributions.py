"""The predictive distribution of a posterior: at new rows, and at left-out training rows."""

from dataclasses import replace

import numpy as np

from .._observation.observation_models import Gaussian
from .._utils.workers import Workers
from .leave_one_out import leave_one_out
from .posterior import Posterior
from .predictive import LinearPredictive, NonlinearPredictive, Predictive
from .targets import PredictionRows


def predictive_at(
    posterior: Posterior,
    wanted: PredictionRows,
    workers: Workers,
    field_shape: tuple[int, ...] = (),
) -> Predictive:
    """The predictive distribution at some rows. ``field_shape`` is that of a row of y."""
    if isinstance(posterior.model.observation, Gaussian):
        return LinearPredictive(posterior, wanted, workers, field_shape)
    return NonlinearPredictive(posterior, wanted, workers, field_shape)


def predictive_left_out(
    posterior: Posterior, workers: Workers, field_shape: tuple[int, ...] = ()
) -> Predictive:
    """The marginal distribution at each training row, given the other rows."""
    rows = posterior.readings or posterior.training_rows("loo_predict").rows
    rows = replace(rows, weight=np.where(rows.weight > 0, rows.weight, 1.0))
    predictive = predictive_at(posterior, PredictionRows(rows), workers, field_shape)
    predictive.kriged = leave_one_out(posterior, workers)
    predictive.has_own_weights = True
    return predictive
