"""The predictive distribution of a posterior: at new rows, and at left-out training rows."""

from dataclasses import replace

import numpy as np

from .._observation.observation_models import Gaussian, LinearPredictor
from .._utils.typing import Array
from .._utils.workers import Workers
from .leave_one_out import leave_one_out
from .nonlinear_predictive import NonlinearPredictive
from .one_column import ColumnPredictive
from .posterior import Posterior
from .predictive import LinearPredictive, Predictive
from .targets import PredictionRows


def predictive_at(
    posterior: Posterior,
    wanted: PredictionRows,
    workers: Workers,
    field_shape: tuple[int, ...] = (),
    has_own_weights: bool = False,
    kriged: LinearPredictor | None = None,
) -> Predictive:
    """The predictive distribution at some rows. ``field_shape`` is that of a row of y."""
    if posterior.v_missed:  # that much of each reading's noise is in the process already
        with np.errstate(divide="ignore"):
            weight = 1 / np.maximum(1 / wanted.rows.weight - posterior.v_missed, 0)
        wanted = replace(wanted, rows=replace(wanted.rows, weight=weight))
    if isinstance(posterior.model.observation, Gaussian):
        return LinearPredictive(posterior, wanted, workers, field_shape, kriged=kriged)
    flat = NonlinearPredictive(
        posterior, wanted, workers, kriged=kriged, has_own_weights=has_own_weights
    )
    return ColumnPredictive(flat) if field_shape else flat


def at_weights(predictive: Predictive, weight: Array | float) -> Predictive:
    """The same distribution, for new readings that have these weights."""
    rows = replace(predictive.wanted.rows, weight=np.broadcast_to(weight, len(predictive)))
    return predictive_at(
        predictive.posterior,
        replace(predictive.wanted, rows=rows),
        predictive.workers,
        has_own_weights=True,
        kriged=predictive.kriged if predictive.is_at_training_rows else None,
    )


def predictive_left_out(
    posterior: Posterior, workers: Workers, field_shape: tuple[int, ...] = ()
) -> Predictive:
    """The marginal distribution at each training row, given the other rows, if it is sound."""
    posterior = posterior.with_suspects(None)
    rows = posterior.readings or posterior.training_rows("loo_predict").rows
    rows = replace(rows, weight=np.where(rows.weight > 0, rows.weight, 1.0))
    kriged = leave_one_out(posterior, workers)
    return predictive_at(posterior, PredictionRows(rows), workers, field_shape, True, kriged)
