"""The columns of X, whether it is an array or a data frame of any library."""

import datetime
from collections import Counter
from enum import Enum, auto
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._data.levels import is_missing
from .._utils.typing import Array


class Content(Enum):
    """What a column holds."""

    NUMBERS = auto()
    TIMES = auto()
    GEOMETRIES = auto()
    CATEGORIES = auto()
    TEXT = auto()  # or other objects


def frame_of(X: Any) -> nw.DataFrame[Any] | None:
    """X in narwhals, or None if it is not a data frame in memory."""
    if isinstance(X, np.ndarray):  # narwhals would ask Dask, which a worker may be importing
        return None
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def names_of(X: Any) -> list[Any]:
    """The names of the columns of X, or the positions of an array's."""
    frame = frame_of(X)
    if frame is not None:
        return frame.columns
    shape = X.shape if hasattr(X, "shape") else np.shape(np.array(X[:1], dtype=object))
    if len(shape) != 2 or not shape[1]:
        raise ValueError(f"X must be a 2D array with rows and columns; got shape {shape}.")
    return list(range(shape[1]))


def column_of(X: Any, position: int) -> Any:
    """One column, in a form that ``numpy.asarray`` reads without loss."""
    if sparse.issparse(X):
        return np.zeros(1)  # it holds numbers
    frame = frame_of(X)
    if frame is None:
        array = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
        return array[:, position]
    column = frame[:, position]
    if frame.implementation.is_pyarrow() and column.dtype == nw.Categorical:
        return np.array(column.to_list(), dtype=object)  # or a null would become a category
    return column.to_native()


def with_column(X: Any, position: int, values: Array) -> Any:
    """A copy of X in which one column has other values."""
    frame = frame_of(X)
    if frame is not None:
        column = nw.new_series(frame.columns[position], values, backend=frame.implementation)
        return frame.with_columns(column).to_native()
    X = X.toarray() if sparse.issparse(X) else X
    is_numeric = isinstance(X, np.ndarray) and X.dtype.kind in "biuf"
    X = np.array(X, dtype=float if is_numeric else object)
    X[:, position] = values
    return X


def contents_of(X: Any) -> dict[int, Content]:
    """The content of each column whose type is not numeric, by position."""
    frame = frame_of(X)
    if frame is None:
        return _contents_of_array(X)
    contents = {}
    for position, dtype in enumerate(frame.schema.values()):
        if dtype.is_temporal():
            contents[position] = Content.TIMES
        elif dtype in (nw.Categorical, nw.Enum):
            contents[position] = Content.CATEGORIES
        elif not (dtype.is_numeric() or dtype == nw.Boolean):
            contents[position] = _content_of_objects(np.asarray(column_of(X, position)))
    return contents


def cell_counts(X: Any, position: int) -> Counter[Any]:
    """How often each value occurs in a column, apart from the missing ones."""
    counts = Counter(np.asarray(column_of(X, position), dtype=object).tolist())
    return Counter({cell: count for cell, count in counts.items() if not is_missing(cell)})


def _contents_of_array(X: Any) -> dict[int, Content]:
    """Times and geometries in an array's first row. scikit-learn refuses its other objects."""
    if isinstance(X, list | tuple):
        X = np.array(X[:1], dtype=object)
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "mMO"):
        return {}
    contents = enumerate(map(_content_of_objects, X[:1].T))
    return {position: content for position, content in contents if content != Content.TEXT}


def _content_of_objects(values: Array) -> Content:
    """What a column of objects holds, judged by its first value and by any text in it."""
    first = next((value for value in values if not is_missing(value)), None)
    is_time = isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
    if is_time or hasattr(first, "to_timestamp"):  # or a period
        return Content.TIMES
    if hasattr(first, "__geo_interface__"):
        return Content.GEOMETRIES
    if values.dtype.kind in "biuf":
        return Content.NUMBERS
    is_text = any(isinstance(value, str | bytes) for value in values)
    is_number = first is None or hasattr(first, "__float__")
    return Content.NUMBERS if is_number and not is_text else Content.TEXT
