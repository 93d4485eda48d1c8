"""What every first model takes from the data: its support, and the scales of its variances."""

from ..._data.observations import Observations
from ..._model.model import VARIANCES, Domain, Model
from ..._model.observation.families import Log
from ..._model.parameters import Parameter, Scales
from ..settings import Settings

LEAST_VARIANCE = 1e-8  # of that of y, so that D⁻¹ exists for noise-free data


def domain_of(data: Observations, settings: Settings) -> Domain:
    """Note where the readings lie."""
    columns = data.design.columns
    return Domain(columns.geometry, columns.crs, columns.time_kind, settings.n_requested_knots)


def variance_floor(data: Observations, is_correlated: bool = False) -> float:
    """Give the variance below which rounding errors would swamp the likelihood.

    Those grow with the sites, but a correlated δ and its ε are estimated on a bounded sample.
    """
    n_sites = 0 if is_correlated else data.totals.n_sites
    return max(LEAST_VARIANCE, 1e-13 * n_sites) * data.design.variance


def latent_scales(variance: float, diameter: float) -> Scales:
    """Give those of a family's field. An empirical link understates them where events are rare."""
    return Scales(max(variance, 1), max(variance, 1) / 4, LEAST_VARIANCE, diameter)


def with_observation(model: Model, data: Observations) -> Model:
    """The model with the data's observation model. A family's parameters take the place of ε's."""
    model = model.replace(observation=data.training.observation)
    if (family := data.family) is None:
        return model
    scales = latent_scales(data.design.variance, 0.0)

    def started(parameter: Parameter) -> Parameter:
        if not (parameter.is_free and parameter.matches(VARIANCES)):
            return parameter
        if parameter.matches("delta.*"):
            parameter = Parameter.variance("delta", scales.near, scales.variance, LEAST_VARIANCE)
        if not isinstance(family.link, Log):
            return parameter
        return parameter.of_log()

    parameters = *map(started, model.without("noise.*").parameters), *family.parameters(scales)
    return model.replace(parameters=parameters)


def error_variances(
    data: Observations, fine: float, noise: float, is_correlated: bool = False
) -> list[Parameter]:
    """Make the parameters σδ² and σε², from their starts."""
    (v_fine, v_noise), variance, floor = (
        data.totals.usual_v,
        data.design.variance,
        variance_floor(data, is_correlated),
    )
    return [
        Parameter.variance("delta", fine, variance / v_fine, floor / v_fine),
        Parameter.variance("noise", noise, variance / v_noise, floor / v_noise, weight=1 / 3),
    ]
