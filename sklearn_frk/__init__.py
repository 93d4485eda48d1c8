"""Fixed rank kriging for massive spatial data, as a scikit-learn regressor."""

from ._frontend.regressor import FRKRegressor

__all__ = ["FRKRegressor"]
__version__ = "0.1.0"

# Pickles name the class by its module, and the private one may move.
FRKRegressor.__module__ = __name__
