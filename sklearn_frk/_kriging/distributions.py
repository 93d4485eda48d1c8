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
    return _kind_for(posterior)(posterior, wanted, workers, field_shape)


def predictive_left_out(
    posterior: Posterior, workers: Workers, field_shape: tuple[int, ...] = ()
) -> Predictive:
    """The marginal distribution at each training row, given the other rows."""
    rows = posterior.readings or posterior.training_rows("loo_predict").rows
    rows = replace(rows, weight=np.where(rows.weight > 0, rows.weight, 1.0))
    kriged = leave_one_out(posterior, workers)
    kind = _kind_for(posterior)
    return kind(
        posterior, PredictionRows(rows), workers, field_shape, kriged=kriged, has_own_weights=True
    )


def _kind_for(posterior: Posterior) -> type[LinearPredictive | NonlinearPredictive]:
    is_linear = isinstance(posterior.model.observation, Gaussian)
    return LinearPredictive if is_linear else NonlinearPredictive
