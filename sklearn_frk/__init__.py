"""Fixed rank kriging for massive spatial data, as scikit-learn estimators."""

from ._frontend.classifier import FRKClassifier
from ._frontend.generalized import GeneralizedFRKRegressor
from ._frontend.regressor import FRKRegressor

__all__ = ["FRKClassifier", "FRKRegressor", "GeneralizedFRKRegressor"]
__version__ = "0.2.0"

# Pickles name the class by its module, and the private one may move.
FRKClassifier.__module__ = FRKRegressor.__module__ = GeneralizedFRKRegressor.__module__ = __name__
