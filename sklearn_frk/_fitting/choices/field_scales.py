"""A scale for each column of y, so that columns in unlike units can share one covariance."""

from dataclasses import replace

import numpy as np

from ..._data.observations import Observations, observe
from ..._observation.observation_models import Gaussian
from ..._utils.typing import Array
from ..settings import Settings
from .effect_terms import subtract_effects
from .semivariogram import ShortLags

_OF_A_CONSTANT = 1e-6  # the scale of a constant column, as a share of its value
_LOG_ERROR = 1.5  # the standard error of a column's log scale, times the root of the sites


def with_field_scales(data: Observations, settings: Settings) -> Observations:
    """The data with each column of y divided by its scale."""
    if data.n_fields == 1 or not may_scale_fields(settings):
        return data
    scales = field_scales(data)
    if np.all(scales == 1):
        return data
    training = replace(
        data.training, columns=data.design.columns, observation=Gaussian(scales=scales)
    )
    return observe(training, data.geometry)


def may_scale_fields(settings: Settings) -> bool:
    """Whether the model is not a textbook's, and has no variance that is given in y's units."""
    return not settings.is_textbook and settings.noise_variance is None


def field_scales(data: Observations) -> Array:
    """How much each column varies between near sites, relative to the geometric mean of that.

    The logarithms are shrunk towards 0, as by James and Stein. A constant column has next to none.
    """
    spreads = ShortLags(subtract_effects(data)).spreads()
    sizes = np.abs(data.design.values(data.sample.table)).max(axis=0)
    varies = spreads > 1e-10 * sizes
    scales = np.where(varies | ~varies.any(), 1, _OF_A_CONSTANT * (sizes + _OF_A_CONSTANT))
    if varies.sum() > 1:
        logs = np.log(spreads[varies])
        logs -= logs.mean()
        sampling_variance = _LOG_ERROR**2 / len(data.patches)
        share = 1 - sampling_variance / max(logs.var(ddof=1), sampling_variance)
        scales[varies] = np.exp(share * logs)
    return scales
