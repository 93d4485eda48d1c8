"""The categories of the package's warnings, by which they can be filtered.

A fit that does not converge draws scikit-learn's ``ConvergenceWarning``.

Examples
--------
>>> import warnings
>>> from sklearn_frk.exceptions import ExtrapolationWarning
>>> with warnings.catch_warnings():
...     warnings.simplefilter("ignore", ExtrapolationWarning)
"""

__all__ = ["DataWarning", "ExtrapolationWarning", "ModelWarning"]


class DataWarning(UserWarning):
    """Some of the input looks mistaken, as gross errors and copied rows do."""


class ExtrapolationWarning(UserWarning):
    """A prediction lies beyond the training rows: in space, in a covariate or in a group."""


class ModelWarning(UserWarning):
    """The model, or a covariance that was given, does not suit the data well."""
