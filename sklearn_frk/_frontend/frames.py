"""What scikit-learn does not tell about the columns of a data frame."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._utils.typing import Array


class _Interchange:
    """An array with as much of the interchange protocol as yields its column names."""

    def __init__(self, frame: Any) -> None:
        self._values, self._names, self.shape = np.asarray(frame), frame.columns, frame.shape

    def __dataframe__(self) -> "_Interchange":
        return self

    def column_names(self) -> list[str]:
        return list(self._names)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self._values, dtype)


def with_visible_names(X: Any) -> Any:
    """X, wrapped if need be: polars 2 lacks the protocol through which scikit-learn 1.6 reads."""
    if not isinstance(getattr(X, "columns", None), list):
        return X
    probe = BaseEstimator()
    validate_data(probe, X, skip_check_array=True)
    return X if hasattr(probe, "feature_names_in_") else _Interchange(X)


def non_numeric_columns(X: Any) -> list[Any]:
    """The names of the columns that do not convert to floats; none if X is no data frame."""

    def converts(name: Any) -> bool:
        values = np.asarray(X[name])
        try:
            values.astype(float)
        except (TypeError, ValueError):
            return False
        return values.dtype.kind not in "mM"  # times convert, but in no unit that was chosen

    return [name for name in getattr(X, "columns", ()) if not converts(name)]
