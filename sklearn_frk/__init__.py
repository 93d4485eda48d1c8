"""Fixed rank kriging for massive spatial data, as a scikit-learn regressor."""

__version__ = "0.1.0"
