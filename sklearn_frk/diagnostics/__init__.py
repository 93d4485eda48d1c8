"""Checks of a fit: its residuals, its covariance, its local variance, and outliers."""

from ._covariance import Semivariogram as Semivariogram
from ._covariance import bandwidth_profile, semivariogram
from ._experimental import ExperimentalVariogram as ExperimentalVariogram
from ._experimental import experimental_variogram
from ._residuals import MoransI as MoransI
from ._residuals import (
    coverage_by_roughness,
    find_outliers,
    local_scale,
    morans_i,
    quantile_residuals,
)

__all__ = [
    "bandwidth_profile",
    "coverage_by_roughness",
    "experimental_variogram",
    "find_outliers",
    "local_scale",
    "morans_i",
    "quantile_residuals",
    "semivariogram",
]
