"""Fixed rank kriging for massive spatial data, as scikit-learn estimators."""

from ._estimators.classifier import FRKClassifier
from ._estimators.cokriging import CokrigingRegressor
from ._estimators.covariance import FittedCovariance
from ._estimators.generalized import GeneralizedFRKRegressor
from ._estimators.hurdle import HurdleRegressor
from ._estimators.regressor import FRKRegressor
from ._estimators.stacked import StackedFRKRegressor
from ._grids.predict import predict_grid
from ._model.variogram import Variogram
from ._rasters.gaps import fill_gaps
from ._rasters.rows import raster_to_rows

__all__ = [
    "CokrigingRegressor",
    "FRKClassifier",
    "FRKRegressor",
    "FittedCovariance",
    "GeneralizedFRKRegressor",
    "HurdleRegressor",
    "StackedFRKRegressor",
    "Variogram",
    "fill_gaps",
    "predict_grid",
    "raster_to_rows",
]
__version__ = "0.5.0"

# Pickles name a class by its module, and the private one may move.
for _name in __all__:
    globals()[_name].__module__ = __name__
