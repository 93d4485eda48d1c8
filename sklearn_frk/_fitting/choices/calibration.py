"""Adjustments to the estimated variances and tails, which the likelihood cannot make."""

import numpy as np
from scipy.special import beta

from ..._data.observations import Observations
from ..._model.fine_scale.white import WhiteFineScale
from ..._model.model import ANISOTROPY, VARIANCES, Model
from ..._model.observation.base import Gaussian
from ..._model.parameters import Parameter
from ..estimate import Objective
from ..settings import Settings
from .local_variance import ResidualMoments
from .semivariogram import ShortLags

_LEAST_ALLOWANCE = 1.005  # a smaller one is not worth a pass
_DEGREES, _TAIL_SCORE = (3, 100), 4.0


def with_tails(model: Model, settings: Settings, moments: ResidualMoments | None) -> Model:
    """Use Student's t errors if mean |r| / rms r is four standard errors below √(2/π)."""
    if moments is None or settings.robust is False:
        return model
    count, ratio, _ = moments
    # For normal residuals the ratio is √(2/π), with a standard error of 0.21 / √n.
    if ratio > np.sqrt(2 / np.pi) - _TAIL_SCORE * 0.21 / np.sqrt(count):
        return model
    degrees = np.geomspace(*_DEGREES)
    ratios = 2 * np.sqrt(degrees - 2) / (degrees - 1) / beta(degrees / 2, 0.5)
    return model.replace(observation=Gaussian(float(np.interp(ratio, ratios, degrees))))


def with_divided_nugget(model: Model, objective: Objective) -> Model:
    """Split the fitted nugget into σδ² and σε², by the semivariogram's intercept."""
    if model.fine_scale is not None:  # the likelihood has divided it
        return model
    solution, total = objective(model).evaluation.solved.solution, model.errors.noise
    lags = ShortLags(objective.observations).scaled(model.local_variance)
    noise = lags.noise_within(solution.beta, total)
    v_fine, v_noise = solution.observations.totals.usual_v
    fine = Parameter("delta.variance", (total - noise) * v_noise / v_fine)
    parameters = (*model.given({"noise.variance": noise}).parameters, fine)
    return model.replace(fine_scale=WhiteFineScale(), parameters=parameters)


def allowing_for_estimation(
    model: Model, data: Observations, settings: Settings, moments: ResidualMoments | None
) -> Model:
    """Multiply the estimated variances by 1 + 2k / n, for k parameters and n readings.

    That is the ratio of new readings' squared errors to those of the fitted ones. A local variance
    adds a factor of its own.
    """
    if settings.local_variance is False:
        return model
    estimates = model.values("*").keys() - settings.held.keys()
    count = len(estimates) - list(model.values(ANISOTROPY).values()).count(1)
    # A white δ and ε count as one, since it is their sum that new readings vary by.
    count -= isinstance(model.fine_scale, WhiteFineScale) and settings.noise_variance is None
    of_noise = factor = 1 + 2 * count / (data.totals.n_rows * data.n_fields)
    if (surface := model.local_variance) is not None and moments:
        # Flat regions, whose residuals lie below any variance, drag the estimates down.
        factor *= surface.allowance * max(moments.shortfall, 1)
        of_noise = factor if surface.scales_noise else of_noise
    if factor < _LEAST_ALLOWANCE:
        return model
    raised = estimates & model.values(VARIANCES).keys()
    return model.given(
        {name: model[name] * (of_noise if "noise" in name else factor) for name in raised}
    )
