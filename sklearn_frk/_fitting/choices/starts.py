"""What every starting model takes from the data: its domain, and the scales of its variances."""

from ..._data.observations import Observations
from ..._model.model import VARIANCES, Domain, Model
from ..._observation.families import Log
from ..._parameters import Parameter, Scales
from ..settings import Settings

LEAST_VARIANCE = 1e-8  # of that of y, so that D⁻¹ exists for noise-free data


def domain_of(data: Observations, settings: Settings) -> Domain:
    columns = data.design.columns
    return Domain(columns.geometry, columns.crs, columns.time_kind, settings.n_requested_knots)


def variance_floor(data: Observations, is_correlated: bool = False) -> float:
    """Return the variance below which rounding errors would swamp the likelihood.

    The floor grows with the number of sites, except for a correlated δ, which is estimated on a
    sample.
    """
    n_sites = 0 if is_correlated else data.totals.n_sites
    return max(LEAST_VARIANCE, 1e-13 * n_sites) * data.design.variance


def latent_scales(variance: float, diameter: float) -> Scales:
    """The scales of a family's field, with a variance of at least 1 since rare events hide it."""
    return Scales(max(variance, 1), max(variance, 1) / 4, LEAST_VARIANCE, diameter)


def with_observation(model: Model, data: Observations) -> Model:
    """The model with the data's observation model. A family's parameters take the place of ε's."""
    model = model.replace(observation=data.training.observation)
    family = data.family
    if family is None:
        return model
    scales = latent_scales(data.design.variance, 0.0)

    def started(parameter: Parameter) -> Parameter:
        if not (parameter.is_free and parameter.matches(VARIANCES)):
            return parameter
        if parameter.matches("delta.*"):
            term = parameter.name.removesuffix(".variance")
            parameter = Parameter.variance(term, scales.near, scales.variance, LEAST_VARIANCE)
        return parameter.of_log() if isinstance(family.link, Log) else parameter

    of_field = [started(parameter) for parameter in model.without("noise.*").parameters]
    return model.replace(parameters=(*of_field, *family.parameters(scales)))


def error_variances(
    data: Observations, fine: float, noise: float, is_correlated: bool = False
) -> list[Parameter]:
    """Return the parameters σδ² and σε², with these starting values."""
    v_fine, v_noise = data.totals.usual_v
    variance = data.design.variance
    floor = variance_floor(data, is_correlated)
    return [
        Parameter.variance("delta", fine, variance / v_fine, floor / v_fine),
        Parameter.variance("noise", noise, variance / v_noise, floor / v_noise, weight=1 / 3),
    ]
