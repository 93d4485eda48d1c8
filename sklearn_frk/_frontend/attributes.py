"""The attributes of a fitted estimator, in the user's units."""

from typing import Any

import numpy as np

from .._basis.effects import AxisEffect
from .._covariance.anisotropy import along_axes, ratio_and_direction
from .._covariance.matern import Matern
from .._estimation.outcome import Outcome
from .._geometry import Extended
from .._kriging.posterior import Posterior
from .._utils.typing import Array


def fitted_attributes(
    outcome: Outcome, field_shape: tuple[int, ...], shared_b: bool
) -> dict[str, Any]:
    """All that a fit adds to the estimator."""
    posterior = Posterior.of(outcome)
    columns, basis = posterior.design.columns, posterior.basis
    intercept, slopes = columns.by_column(posterior.coefficients()[0])

    def shown(b: Array) -> Any:
        return float(b[0]) if shared_b else b.copy()

    line = [
        ("log_likelihood", float),
        ("fine_scale_variance", float),
        ("b", float, np.shape(shown(basis.b))),
    ]
    history = np.array([(*step[:2], shown(step.b)) for step in outcome.history], dtype=line)
    of_errors: dict[str, Any] = {
        "noise_variance_": posterior.noise_variance,
        "fine_scale_variance_": posterior.fine_variance,
    }
    if (family := outcome.family) is not None:
        history, of_errors = history[["log_likelihood", "b"]], {"dispersion_": family.dispersion}
        of_errors |= {"power_": family.power} if family.n_parameters > 1 else {}
    return of_errors | {
        "_posterior": posterior,
        "_field_shape": field_shape,
        "b_": shown(basis.b),
        "knots_": [
            columns.geometry.space.coordinates(level.points) for level in basis.knots.resolutions
        ],
        "coef_": slopes.T.reshape(*field_shape, -1),
        "intercept_": intercept if field_shape else float(intercept[0]),
        "log_likelihood_": outcome.solution.restricted,
        "history_": history,
        "n_iter_": len(outcome.history),
        "converged_": outcome.converged,
        **covariance_attributes(posterior),
    }


def covariance_attributes(posterior: Posterior) -> dict[str, Any]:
    """All that describes the sizes and ranges of the model's parts."""
    attributes: dict[str, Any] = {}
    if posterior.design.columns.response is None:
        attributes = {"local_variance_": posterior.surface is not None} | _of_fine_scale(posterior)
    if isinstance(K := posterior.covariance, Matern):
        units = posterior.design.columns.geometry.space.units
        ratios, directions = ratio_and_direction(K.anisotropies, units)
        attributes |= {
            "variance_": K.variances.copy(),
            "range_": K.ranges.copy(),
            "axis_ranges_": K.ranges[:, None] * along_axes(K.anisotropies) * units,
            "anisotropy_ratio_": ratios,
            "anisotropy_direction_": directions,
        } | _of_effects(posterior, K)
    return attributes


def _of_fine_scale(posterior: Posterior) -> dict[str, Any]:
    """White is the limit of no range or smoothness."""
    field, geometry = posterior.fine_field, posterior.design.columns.geometry
    units, ranges = np.ones(geometry.space.dimension), np.zeros(geometry.dimension)
    H = np.eye(len(units))
    if field is not None:
        correlation, units = field.correlation, geometry.space.units
        H = correlation.anisotropy if len(correlation.stretch) else H
        further = geometry.scales if isinstance(geometry, Extended) else np.zeros(0)
        ranges = correlation.range * np.append(
            along_axes(H) * units, np.exp(correlation.elongations) * further
        )
    (ratio,), (direction,) = ratio_and_direction(H[None], units)
    return {
        "fine_scale_": "white" if field is None else "matern",
        "fine_scale_range_": 0.0 if field is None else field.correlation.range,
        "fine_scale_axis_ranges_": ranges,
        "fine_scale_smoothness_": 0.0 if field is None else field.correlation.smoothness,
        "fine_scale_anisotropy_ratio_": float(ratio),
        "fine_scale_anisotropy_direction_": direction,
    } | ({"time_range_": float(ranges[-1])} if "time" in geometry.further else {})


def _of_effects(posterior: Posterior, K: Matern) -> dict[str, Any]:
    geometry = posterior.design.columns.geometry
    if not isinstance(geometry, Extended):
        return {}
    spacings = [
        part.spacing for part in posterior.basis.knots.effects if isinstance(part, AxisEffect)
    ]
    courses, stations = np.vsplit(K.effects, [len(spacings)])
    return {
        "course_variance_": courses[:, 0].copy(),
        "course_range_": courses[:, 1] * spacings * geometry.scales,
    } | ({"station_variance_": float(stations[:, 0].sum())} if "time" in geometry.further else {})
