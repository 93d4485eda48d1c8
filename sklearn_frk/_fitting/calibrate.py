"""The last choices, which need the estimates and which the likelihood cannot make."""

from .._data.observations import Observations
from .._model.fine_scale.white import WhiteFineScale
from .._model.model import ANISOTROPY, VARIANCES, Model
from .._model.parameters import Parameter
from .._model.variogram import Variogram
from .choices.local_variance import shortfall_where_rough
from .choices.semivariogram import ShortLags
from .choices.variogram import with_enough_neighbours
from .objective import Objective
from .settings import Settings

_LEAST_ALLOWANCE = 1.005  # a smaller one is not worth a pass


def calibrate(model: Model, objective: Objective, settings: Settings) -> Model:
    """Make the estimated model ready for prediction."""
    if isinstance(settings.covariance, Model) or not model.likelihood.is_normal:
        return model
    if isinstance(settings.covariance, Variogram):
        return with_enough_neighbours(model, objective)
    shortfall = 1.0 if model.local_variance is None else shortfall_where_rough(model, objective)
    if model.fine_scale is None:
        model = with_divided_nugget(model, objective)
    if settings.local_variance is not False:
        model = allowing_for_estimation(model, objective.observations, settings, shortfall)
    return model


def with_divided_nugget(model: Model, objective: Objective) -> Model:
    """Divide the fitted nugget between a white δ and ε, as the semivariogram's origin does."""
    solution, total = objective(model).evaluation.solved.solution, model.nugget.noise
    lags = ShortLags(objective.observations).scaled(model.local_variance)
    noise, (v_fine, v_noise) = (
        lags.noise_within(solution.beta, total),
        solution.observations.totals.usual_v,
    )
    fine = Parameter("delta.variance", (total - noise) * v_noise / v_fine)
    parameters = (*model.given({"noise.variance": noise}).parameters, fine)
    return model.but(fine_scale=WhiteFineScale(), parameters=parameters)


def allowing_for_estimation(
    model: Model, data: Observations, settings: Settings, shortfall: float
) -> Model:
    """Raise the estimated variances, which suit their own data better than they suit new data.

    With k estimated parameters, new readings vary 1 + 2k / n times as much as the fitted ones.
    """
    estimates = {
        name: value for name, value in model.values("*").items() if name not in settings.held
    }
    count = len(estimates) - list(model.values(ANISOTROPY).values()).count(1)
    # A white δ and ε count as one, since it is their sum that new readings vary by.
    count -= isinstance(model.fine_scale, WhiteFineScale) and settings.noise_variance is None
    of_noise = factor = 1 + 2 * count / (data.totals.n_rows * data.n_fields)
    if (surface := model.local_variance) is not None:
        factor *= surface.allowance * shortfall
        of_noise = factor if surface.scales_noise else of_noise
    if factor < _LEAST_ALLOWANCE:
        return model
    raised = estimates.keys() & model.values(VARIANCES)
    return model.given(
        {name: model[name] * (of_noise if "noise" in name else factor) for name in raised}
    )
