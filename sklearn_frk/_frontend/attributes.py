"""The attributes of a fitted regressor, in the user's units."""

from typing import Any

import numpy as np

from .._covariance.anisotropy import ratio_and_direction
from .._estimation.outcome import Outcome
from .._kriging.posterior import Posterior
from .._utils.typing import Array


def fitted_attributes(
    outcome: Outcome, field_shape: tuple[int, ...], shared_b: bool
) -> dict[str, Any]:
    """All that a fit adds to the regressor."""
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
    return {
        "_posterior": posterior,
        "_field_shape": field_shape,
        "b_": shown(basis.b),
        "knots_": [
            columns.geometry.space.coordinates(level.points) for level in basis.knots.resolutions
        ],
        "coef_": slopes.T.reshape(*field_shape, -1),
        "intercept_": intercept if field_shape else float(intercept[0]),
        "noise_variance_": posterior.noise_variance,
        "fine_scale_variance_": posterior.fine_variance,
        "log_likelihood_": outcome.solution.restricted,
        "history_": np.array([(*step[:2], shown(step.b)) for step in outcome.history], dtype=line),
        "n_iter_": len(outcome.history),
        "converged_": outcome.converged,
        **posterior.covariance.parameters(),
        **small_scale_attributes(posterior),
    }


def small_scale_attributes(posterior: Posterior) -> dict[str, Any]:
    """Whether variances are local, and δ's kind. White is the limit of no range or smoothness."""
    field, H = posterior.fine_field, np.eye(posterior.design.columns.geometry.space.dimension)
    if field is not None and len(field.correlation.stretch):
        H = field.correlation.anisotropy
    (ratio,), (direction,) = ratio_and_direction(H[None])
    return {
        "local_variance_": posterior.surface is not None,
        "fine_scale_": "white" if field is None else "matern",
        "fine_scale_range_": 0.0 if field is None else field.correlation.range,
        "fine_scale_smoothness_": 0.0 if field is None else field.correlation.smoothness,
        "fine_scale_anisotropy_ratio_": float(ratio),
        "fine_scale_anisotropy_direction_": direction,
    }
