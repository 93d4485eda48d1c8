"""X as a matrix of numbers, whichever library it comes from."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._data.layout import Layout
from .._data.levels import are_plain_numbers, distinct_labels, level_codes
from .._utils.typing import Array, Matrix
from . import times
from .arguments import column_index
from .arrays import ANY_NUMBERS, unmasked

_ENCODE = "Drop them, or fit with them as groups, as in effects={column: 'group'}."
_REFUSALS = {
    "times": "hold times, which have no unit of their own. Name the column in `time`, or "
    "convert them to numbers first, for instance to days since a fixed date.",
    "geometries": "hold geometries, but are not the geometry of a GeoDataFrame in memory. "
    "Pass one; in a Pipeline, keep it with set_output(transform='pandas').",
    "categories": "are categorical, and one slope through their codes would mean nothing. "
    f"{_ENCODE} If they are amounts, convert them with astype(float).",
    "text": f"are not numbers. {_ENCODE}",
}
_TYPE_NAMES = {
    "categories": re.compile("categor|enum|dictionary"),
    "times": re.compile("date|time|duration|period"),
    "geometries": re.compile("geometry"),
}


def column_names(model: Any) -> list[Any]:
    """The names of the columns of X, or failing those their indices."""
    return list(getattr(model, "feature_names_in_", range(model.n_features_in_)))


def layout_of(X: Any, names: list[Any], labels: dict[int, list[Any] | None]) -> Layout:
    """The names and the types of the columns of X as it was given, with the groups' labels."""
    if hasattr(X, "iloc"):
        dtypes = list(X.dtypes)
    elif hasattr(X, "columns"):
        dtypes = [np.asarray(column[:1]).dtype for _, column in _columns(X)]
    else:
        dtypes = [getattr(X, "dtype", "float64")] * len(names)
    texts = ["float64" if dtype == "object" else str(dtype) for dtype in dtypes]
    return Layout(
        names if isinstance(names[0], str) else None,
        texts,
        list(map(labels.get, range(len(names)))),
    )


class TimeColumn(NamedTuple):
    """Where X has its times, and their kind."""

    position: int
    kind: str


def time_column(X: Any, time: Any) -> TimeColumn | None:
    """Return the column that the parameter ``time`` names, or None."""
    if time is None:
        return None
    names = names_of(X)
    position = column_index("time", time, names)
    return TimeColumn(position, times.kind_of(column_of(X, position)))


def features(
    X: Any,
    model: Any = None,
    reset: bool = False,
    time: TimeColumn | None = None,
    groups: Sequence[int] = (),
) -> Matrix:
    """X as a two-dimensional array or a CSR matrix, in its own type.

    Its columns must be those that ``model`` knows; with ``reset``, they are noted there instead.
    The labels in the columns ``groups`` become codes.
    """
    if model is not None and not reset:
        columns = model._posterior.design.columns
        groups = columns.groups
        if columns.time_kind is not None:
            time = TimeColumn(int(columns.coordinates[-1]), columns.time_kind)
        names = names_of(X) if time is not None or groups else []
        if names and (len(names) != model.n_features_in_ or isinstance(names[0], str)):
            validate_data(model, _with_visible_names(X), reset=False, skip_check_array=True)
    if time is not None:
        X = _with_numeric_times(X, time)
    for position in groups:
        if not _holds_numbers(column := column_of(X, position)):
            X = with_column(X, position, level_codes(column))
    _refuse_other_than_numbers(X)
    table, options = _with_visible_names(unmasked(X)), {"accept_sparse": "csr", **ANY_NUMBERS}
    if model is None:
        table = check_array(table, **options)
    else:
        table = validate_data(model, table, reset=reset, **options)
    return table.astype(float) if table.dtype == object else table


def names_of(X: Any) -> list[Any]:
    """The names of the columns of X as it was given."""
    if hasattr(X, "columns"):
        return list(getattr(X, "column_names", X.columns))
    shape = X.shape if hasattr(X, "shape") else np.shape(np.array(X[:1], dtype=object))
    if len(shape) != 2 or not shape[1]:
        raise ValueError(f"X must be a 2D array with rows and columns; got shape {shape}.")
    return list(range(shape[1]))


def column_of(X: Any, position: int) -> Any:
    if hasattr(X, "columns"):
        return _columns(X)[position][1]
    if sparse.issparse(X):
        return np.zeros(1)  # it holds numbers
    return (X if isinstance(X, np.ndarray) else np.array(X, dtype=object))[:, position]


def _with_numeric_times(X: Any, time: TimeColumn) -> Any:
    """X with numbers in place of its datetimes. The caller's X is not changed."""
    column = column_of(X, time.position)
    values = times.read_times(column, time.kind, "X")
    return X if time.kind == times.NUMBERS else with_column(X, time.position, values)


def with_column(X: Any, position: int, values: Array) -> Any:
    if hasattr(X, "isetitem"):  # pandas
        X = X.copy(deep=False)
        X.isetitem(position, values)
        return X
    name = names_of(X)[position]
    if hasattr(X, "with_columns"):  # polars
        return X.with_columns(**{name: values})
    if hasattr(X, "set_column"):  # PyArrow
        return X.set_column(position, name, [values])
    X = X.toarray() if sparse.issparse(X) else X
    X = np.array(X, dtype=float if getattr(X, "dtype", np.dtype(object)).kind in "biuf" else object)
    X[:, position] = values
    return X


def label_columns(X: Any) -> list[int]:
    """The positions of a data frame's columns of text or categories."""
    columns = _columns(X) if hasattr(X, "columns") else []
    return [
        i
        for i, (_, own) in enumerate(columns)
        if _kind(own) in ("text", "categories") or _is_numbered(own)
    ]


def labels_in(X: Any, position: int) -> list[Any] | None:
    """The distinct labels in a column, or None if it holds numbers."""
    if _holds_numbers(column := column_of(X, position)):
        return None
    column = column.drop_duplicates() if hasattr(column, "drop_duplicates") else column
    return distinct_labels(np.asarray(column, dtype=object).tolist())


def _holds_numbers(column: Any) -> bool:
    return are_plain_numbers(np.asarray(column))


def _is_numbered(column: Any) -> bool:
    """Whether a column is text that numbers its levels, and not amounts that were read as text."""
    if getattr(getattr(column, "dtype", None), "kind", "O") in "biufmM" or _holds_numbers(column):
        return False
    texts = [label for label in np.asarray(column, dtype=object) if isinstance(label, str)]
    return bool(texts) and (all(map(str.isdigit, texts)) or 2 * len(set(texts)) <= len(texts))


def _refuse_other_than_numbers(X: Any) -> None:
    """Refuse columns of times, geometries, categories or text, before a library converts them."""
    by_kind: dict[str | None, list[Any]] = {}
    for name, column in _columns(X):
        by_kind.setdefault(_kind(column), []).append(name)
    if refused := [kind for kind in _REFUSALS if kind in by_kind]:
        problems = [f"The columns {by_kind[kind]} of X {_REFUSALS[kind]}" for kind in refused]
        raise ValueError(" ".join(problems))


def _columns(X: Any) -> list[tuple[Any, Any]]:
    if hasattr(X, "iloc") and X.ndim == 2:
        return list(X.items())
    if hasattr(X, "columns"):
        return [(name, X[name]) for name in getattr(X, "column_names", X.columns)]
    if isinstance(X, list | tuple) and len(X):
        X = np.array(X[:1], dtype=object)
    is_odd_array = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "mMO"
    # Of other objects in an array, scikit-learn's own error is expected.
    columns = enumerate(X[:1].T) if is_odd_array else ()
    return [(index, column) for index, column in columns if _kind(column) != "text"]


def _kind(column: Any) -> str | None:
    """The key in ``_REFUSALS`` that applies to a column, or None if it holds numbers."""
    dtype = column.dtype if hasattr(column, "dtype") else column.type
    named = [kind for kind, pattern in _TYPE_NAMES.items() if pattern.search(str(dtype).lower())]
    if named and named != ["categories"]:
        return named[0]
    if getattr(dtype, "kind", "O") in "biuf":
        return None
    values = np.asarray(column)
    first = next((value for value in values.flat if value is not None), None)
    if isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return "times"
    if hasattr(first, "__geo_interface__"):
        return "geometries"
    try:
        values.astype(float, copy=False)
    except (TypeError, ValueError):
        return "text"
    # Two numeric categories are equivalent to an indicator, and so are allowed.
    return "categories" if named and len(getattr(dtype, "categories", "many")) > 2 else None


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


def _with_visible_names(X: Any) -> Any:
    """X, wrapped if need be: polars 2 lacks the protocol through which scikit-learn 1.6 reads."""
    if not isinstance(getattr(X, "columns", None), list):
        return X
    probe = BaseEstimator()
    validate_data(probe, X, skip_check_array=True)
    return X if hasattr(probe, "feature_names_in_") else _Interchange(X)
