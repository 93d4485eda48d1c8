"""Maps of a fitted model, and pictures that check it.

This module needs matplotlib, and its maps need xarray too. Each function draws on ``ax``, or
on a new figure, and returns the Axes. A model may be a fitted Pipeline or search.
Restyle through the Axes: for instance, a map's colours with
``ax.collections[-1].set(cmap="terrain", clim=(0, 1000))``.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "sklearn_frk.plotting needs matplotlib: install it with `pip install matplotlib`."
    ) from error

from ._checks import (
    plot_bandwidth_profile,
    plot_calibration,
    plot_covariance,
    plot_coverage_by_roughness,
    plot_history,
    plot_semivariogram,
)
from ._effects import plot_effect
from ._maps import plot_knots, plot_local_scale, plot_prediction, plot_std
from ._variograms import plot_directional_variograms, plot_variogram_map

__all__ = [
    "plot_bandwidth_profile",
    "plot_calibration",
    "plot_covariance",
    "plot_coverage_by_roughness",
    "plot_directional_variograms",
    "plot_effect",
    "plot_history",
    "plot_knots",
    "plot_local_scale",
    "plot_prediction",
    "plot_semivariogram",
    "plot_std",
    "plot_variogram_map",
]
