"""What every first model takes from the data: its support, and the scales of its variances."""

from ..._data.observations import Observations
from ..._model.model import Support
from ..._model.parameters import Parameter
from ..settings import Settings

LEAST_VARIANCE = 1e-8  # of that of y, so that D⁻¹ exists for noise-free data


def support_of(data: Observations, settings: Settings) -> Support:
    """Note where the readings lie."""
    columns = data.design.columns
    return Support(columns.geometry, columns.crs, columns.time_kind, settings.n_requested_knots)


def variance_floor(data: Observations) -> float:
    """Give the variance below which rounding errors would swamp the likelihood."""
    return max(LEAST_VARIANCE, 1e-13 * data.totals.n_sites) * data.design.variance


def error_variances(data: Observations, fine: float, noise: float) -> list[Parameter]:
    """Make the parameters σδ² and σε², from their starts."""
    (v_fine, v_noise), variance, floor = (
        data.totals.usual_v,
        data.design.variance,
        variance_floor(data),
    )
    return [
        Parameter.variance("delta", fine, variance / v_fine, floor / v_fine),
        Parameter.variance("noise", noise, variance / v_noise, floor / v_noise, weight=1 / 3),
    ]
