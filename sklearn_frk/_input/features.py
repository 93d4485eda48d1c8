"""X as a matrix of numbers, whichever library it comes from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._data import time_kinds
from .._data.levels import are_plain_numbers, level_codes
from .._utils.typing import Array, Matrix
from . import times
from .arguments import column_index
from .arrays import ANY_NUMBERS, numbers, unmasked
from .frames import Content, column_of, contents_of, frame_of, names_of, with_column
from .text import examples

_REFUSALS = {
    Content.TIMES: "hold times, which have no unit of their own. Name the column in `time`, or "
    "convert them to numbers first, for instance to days since a fixed date.",
    Content.GEOMETRIES: "hold geometries, but are not the geometry of a GeoDataFrame in memory. "
    "Pass one; in a Pipeline, keep it with set_output(transform='pandas').",
}


def column_names(model: Any) -> list[Any]:
    """The names of the columns of X, or failing those their indices."""
    return list(getattr(model, "feature_names_in_", range(model.n_features_in_)))


class TimeColumn(NamedTuple):
    """Where X has its times, and their kind."""

    position: int
    kind: str


def time_column(X: Any, time: Any) -> TimeColumn | None:
    """Return the column that the parameter ``time`` names, or None."""
    if time is None:
        return None
    position = column_index("time", time, names_of(X))
    return TimeColumn(position, times.kind_of(column_of(X, position)))


def features(X: Any, model: Any) -> Matrix:
    """X as the matrix that a fitted model reads, after a check that it has the model's columns."""
    columns = model._posterior.design.columns
    time = None
    if columns.time_kind is not None:
        time = TimeColumn(int(columns.coordinates[-1]), columns.time_kind)
    if frame_of(X) is None and time is None and not columns.groups:
        matrix = as_matrix(X, estimator=model)
        check_columns(model, matrix)
        return matrix
    names_of(X)  # refuses what has no columns
    check_columns(model, X)
    for position in columns.groups:
        labels = columns.layout.labels[position]
        if not labels:
            continue
        column = column_of(X, position)
        if times.have_a_zone(column):
            X = with_column(X, position, _codes_of_instants(column, labels))
    return as_matrix(X, time, columns.groups, model)


def as_matrix(
    X: Any, time: TimeColumn | None = None, groups: Sequence[int] = (), estimator: Any = None
) -> Matrix:
    """X as a two-dimensional array or a CSR matrix, with days for times and codes for labels."""
    if time is not None:
        values = times.read_times(column_of(X, time.position), time.kind, "X")
        if time.kind != time_kinds.NUMBERS:
            X = with_column(X, time.position, values)
    for position in groups:
        column = column_of(X, position)
        if not are_plain_numbers(np.asarray(column)):
            X = with_column(X, position, level_codes(column))
    X = _with_numbers_only(X)
    matrix = check_array(
        unmasked(X), accept_sparse="csr", estimator=estimator, input_name="X", **ANY_NUMBERS
    )
    return matrix.astype(float) if matrix.dtype == object else matrix


def check_columns(model: Any, X: Any, reset: bool = False) -> None:
    """Compare the names and the number of the columns with the model's, or note them there."""
    frame = frame_of(X)
    if frame is not None and frame.implementation.is_polars():
        probe = BaseEstimator()
        validate_data(probe, X, skip_check_array=True)
        if not hasattr(probe, "feature_names_in_"):
            X = _Header(frame.columns)
    validate_data(model, X, reset=reset, skip_check_array=True)


class _Header:
    """Names in the interchange protocol, which scikit-learn 1.6 needs and polars 2 has dropped."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self.shape = (1, len(names))

    def __dataframe__(self) -> "_Header":
        return self

    def column_names(self) -> list[str]:
        return self._names


def _codes_of_instants(column: Any, labels: list[Any]) -> Array:
    """The codes of times with a zone. An instant has its training level's code, in any zone."""
    levels = np.array(labels, dtype=object)
    known = dict(zip(times.instants(levels), level_codes(levels), strict=True))
    given = zip(times.instants(column), level_codes(column), strict=True)
    return np.array([known.get(instant, code) for instant, code in given])


def _with_numbers_only(X: Any) -> Any:
    """X with its text and its objects read as numbers. Refuse times and geometries."""
    contents = contents_of(X)
    if not contents:
        return X
    names = names_of(X)
    for content, problem in _REFUSALS.items():
        refused = [names[position] for position in contents if contents[position] == content]
        if refused:
            raise ValueError(f"The columns [{examples(refused)}] of X {problem}")
    if frame_of(X) is None:
        return X
    for position in contents:
        values = numbers(f"The column {names[position]!r} of X", column_of(X, position))
        X = with_column(X, position, values)
    return X
