"""An estimator's fitted attributes, in the user's units."""

from typing import Any

import numpy as np

from .._fitting.fit import Fit
from .._geometry import Extended
from .._geometry.anisotropy import along_axes, exponential, ratio_and_direction
from .._model.fine_scale.correlated_delta import MaternFineScale
from .._model.model import BANDWIDTHS, Model
from .._model.terms.mesh_field import MeshField
from .._observation.observation_models import BoxCox, Generalized
from .._utils.typing import Array


def fitted_attributes(fit: Fit, field_shape: tuple[int, ...], shared_b: bool) -> dict[str, Any]:
    """Return the attributes that a fit adds to the estimator, by name."""
    posterior = fit.posterior
    model = fit.posterior.model
    intercept, slopes = posterior.design.columns.by_column(posterior.coefficients()[0])
    shared_b = shared_b and len(model.values(BANDWIDTHS)) < 2

    def shown(b: Array) -> Any:
        """The bandwidths as the user gave them: one number, or one for each resolution."""
        if not shared_b:
            return b.copy()
        return float(b[0]) if len(b) else np.nan

    b = shown(model.basis.b)
    steps = [(*step[:2], shown(step.b), step.stage) for step in fit.history]
    longest_stage = max(len(step.stage) for step in fit.history)
    fields = [
        ("log_likelihood", float),
        ("fine_scale_variance", float),
        ("b", float, np.shape(b)),
        ("stage", f"U{longest_stage}"),
    ]
    history = np.array(steps, dtype=fields)
    if not model.observation.is_normal:
        history = history[["log_likelihood", "b", "stage"]]
    space = model.domain.geometry.space
    return {
        "_posterior": posterior,
        "_field_shape": field_shape,
        "b_": b,
        "knots_": [space.coordinates(level.points) for level in model.knots.resolutions],
        "coef_": slopes.T.reshape(*field_shape, -1),
        "intercept_": intercept if field_shape else float(intercept[0]),
        "log_likelihood_": fit.history[-1].log_likelihood,
        "history_": history,
        "n_iter_": len(fit.history),
        "converged_": fit.converged,
        **covariance_attributes(model),
    }


def covariance_attributes(model: Model) -> dict[str, Any]:
    """Return the attributes that hold the model's variances, ranges and anisotropies."""
    attributes = _of_errors(model)
    if isinstance(model.observation, BoxCox):
        attributes["power_"] = model.observation.power
    if isinstance(model.observation, Generalized):
        family = model.observation.family(model.values("family.*"))
        del attributes["noise_variance_"], attributes["local_variance_"]
        attributes["dispersion_"] = 1.0 if model.observation.overdispersion else family.dispersion
        if family.n_parameters > 1:
            attributes["power_"] = family.power
    return attributes | _of_mesh_fields(model) | _of_effects(model)


def _of_errors(model: Model) -> dict[str, Any]:
    """The attributes of δ and ε. A white δ has a range and a smoothness of 0."""
    (fine, noise, correlation) = model.errors
    geometry = model.domain.geometry
    units = np.ones(geometry.space.dimension)
    ranges = np.zeros(geometry.dimension)
    H = np.eye(len(units))
    if correlation is not None:
        delta = model.fine_scale
        units = geometry.space.units
        assert isinstance(delta, MaternFineScale)
        if correlation.stretch.any():
            rotation = delta.structures[0].rotation(len(units))
            H = rotation @ correlation.anisotropy @ rotation.T
        further = geometry.scales if isinstance(geometry, Extended) else np.zeros(0)
        along_further = np.exp(correlation.elongations[: len(further)]) * further
        ranges = correlation.range * np.append(along_axes(H) * units, along_further)
    (ratio,), (direction,) = ratio_and_direction(H[None], units)
    attributes = {
        "noise_variance_": noise,
        "fine_scale_variance_": fine,
        "local_variance_": model.local_variance is not None,
        "fine_scale_": "white" if correlation is None else "matern",
        "fine_scale_range_": 0.0 if correlation is None else correlation.range,
        "fine_scale_axis_ranges_": ranges,
        "fine_scale_smoothness_": 0.0 if correlation is None else correlation.smoothness,
        "fine_scale_anisotropy_ratio_": float(ratio),
        "fine_scale_anisotropy_direction_": direction,
    }
    if "time" in geometry.further:
        attributes["time_range_"] = float(ranges[-1])
    return attributes


def _of_mesh_fields(model: Model) -> dict[str, Any]:
    names = [term.name for term in model.terms if isinstance(term, MeshField)]
    if not names:
        return {}
    space = model.domain.geometry.space
    logs = [model.logs(f"{name}.stretch*") for name in names]
    H = np.array([exponential(stretch, space.dimension)[0] for stretch in logs])
    ranges = np.array([model[f"{name}.range"] for name in names])
    ratios, directions = ratio_and_direction(H, space.units)
    return {
        "variance_": np.array([model[f"{name}.variance"] for name in names]),
        "range_": ranges,
        "axis_ranges_": ranges[:, None] * along_axes(H) * space.units,
        "anisotropy_ratio_": ratios,
        "anisotropy_direction_": directions,
    }


def _of_effects(model: Model) -> dict[str, Any]:
    """The attributes of the effects along time and height that all places share."""
    geometry = model.domain.geometry
    ranges = list(model.values("axis *.range").values())
    if not (ranges and isinstance(geometry, Extended)):
        return {}
    attributes: dict[str, Any] = {
        "course_variance_": np.array(list(model.values("axis *.variance").values())),
        "course_range_": ranges * geometry.scales,
    }
    if "time" in geometry.further:
        attributes["station_variance_"] = float(sum(model.values("stations.variance").values()))
    return attributes
