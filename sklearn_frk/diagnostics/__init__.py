"""Checks of a fit: its residuals, its covariance, its local variance, and outliers."""

from ._autocorrelation import MoransI as MoransI
from ._autocorrelation import morans_i
from ._covariance import Semivariogram as Semivariogram
from ._covariance import bandwidth_profile, semivariogram
from ._local import coverage_by_roughness, local_scale
from ._residuals import find_outliers, quantile_residuals

__all__ = [
    "bandwidth_profile",
    "coverage_by_roughness",
    "find_outliers",
    "local_scale",
    "morans_i",
    "quantile_residuals",
    "semivariogram",
]
