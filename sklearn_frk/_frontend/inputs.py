"""The arrays that users pass, checked without being copied whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from .._data.design import Columns
from .._data.rows import CHUNK_ROWS, Rows, read
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import slices
from .frames import non_numeric_columns, with_visible_names

# A fitted model keeps its rows. Larger arrays than this are referred to, not copied.
_COPIED_BYTES = 2**24
_ANY_NUMBERS = {"dtype": "numeric", "ensure_all_finite": False}


class ConflictError(ValueError, RuntimeError):
    """Arguments exclude each other. GaussianProcessRegressor calls this a RuntimeError."""


def column_names(model: Any) -> list[Any]:
    """The names of the columns of X, or failing those their indices."""
    return list(getattr(model, "feature_names_in_", range(model.n_features_in_)))


def features(model: Any, X: Any, reset: bool) -> Matrix:
    """X as a two-dimensional array or a CSR matrix, in its own type."""
    try:
        table = with_visible_names(unmasked(X))
        table = validate_data(model, table, accept_sparse="csr", reset=reset, **_ANY_NUMBERS)
        return table.astype(float) if table.dtype == object else table
    except (TypeError, ValueError) as error:
        if not (names := non_numeric_columns(X)):
            raise
        raise ValueError(
            f"The columns {names} of X are not numbers. Drop them, or encode them first, for "
            "instance with OneHotEncoder in a ColumnTransformer."
        ) from error


def training_rows(X: Matrix, y: Any, sample_weight: Any, v_fine: Any) -> Rows:
    """Line the other arguments of ``fit`` up with X; ``count_flaws`` checks their values."""
    y = _numbers("y", y)
    count = X.shape[0]
    if len(y) != count:
        raise ValueError(f"X and y have inconsistent numbers of samples: {count} and {len(y)}.")
    y = y[:, None] if y.ndim == 1 else y
    return Rows(
        X, y, per_row("sample_weight", sample_weight, count), per_row("v_fine", v_fine, count)
    )


def detached(rows: Rows) -> Rows:
    """The rows, safe from later changes by the caller unless they are too large to copy."""

    def own(part: Matrix) -> Matrix:
        size = part.data.nbytes if sparse.issparse(part) else part.nbytes
        return part.copy() if size <= _COPIED_BYTES else part

    return Rows(*map(own, vars(rows).values()))


def per_row(name: str, values: Any, count: int) -> Array:
    """One number for each row; a single number, or by default 1, serves for all."""
    values = 1.0 if values is None else values
    if np.isscalar(values):
        return np.broadcast_to(np.asarray(values, dtype=float), count)
    array = _numbers(name, values)
    if array.shape != (count,):
        raise ValueError(
            f"{name} must have one value for each row of X, shape ({count},); got {array.shape}."
        )
    return array


def multipliers(name: str, values: Any, count: int) -> Array:
    """Like ``per_row``, for values that must be finite and not negative."""
    array = per_row(name, values, count).astype(float, copy=False)
    _refuse(_count_outside(array, zero_allowed=True), name, "negative, NaN or inf")
    return array


def count_flaws(rows: Rows) -> Array:
    """Bad values in each column of X, then in y, sample_weight and v_fine. Counts add."""
    others = (
        _count_non_finite(rows.y).sum(),
        _count_outside(rows.weight, True),
        _count_outside(rows.v_fine, False),
    )
    return np.append(_count_non_finite(rows.X), others)


def refuse_flaws(counts: Array, names: Sequence[Any]) -> None:
    """Raise an error that names what ``count_flaws`` found."""
    _refuse_non_finite(counts[:-3], names)
    _refuse(counts[-3], "y", "NaN or inf")
    _refuse(counts[-2], "sample_weight", "negative, NaN or inf")
    _refuse(counts[-1], "v_fine", "zero, negative, NaN or inf")


def check_places(X: Matrix, columns: Columns, names: Sequence[Any]) -> int:
    """Refuse rows at which nothing can be predicted, and count those far outside the data."""
    _refuse_non_finite(_count_non_finite(X), names)
    geometry, n_far = columns.geometry, 0
    far = np.linalg.norm(geometry.upper - geometry.lower) / 2
    for run in slices(X.shape[0], CHUNK_ROWS):
        coordinates = read(X, run)[:, columns.coordinates]
        geometry.check(coordinates, "X")
        unwrapped = geometry.unwrap(coordinates)
        outside = (unwrapped < geometry.lower - far) | (unwrapped > geometry.upper + far)
        if outside.any():  # far quicker than the test by row
            n_far += int(np.count_nonzero(outside.any(axis=1)))
    return n_far


def averaging_matrix(groups: Any, weights: Any, count: int) -> Sparse:
    """A row for each label, in sorted order, that averages over the label's points."""
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise ValueError(
            f"groups must have one label for each row of X, shape ({count},); got {labels.shape}."
        )
    try:
        _refuse(np.count_nonzero(labels != labels), "groups", "missing")
        names, block = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            "groups must hold labels of one sortable type, with none missing."
        ) from error
    shares = multipliers("weights", weights, count)
    totals = np.bincount(block, shares)
    if not totals.all():
        raise ValueError(f"weights are all zero in the groups {names[totals == 0][:5].tolist()}.")
    return sparse.csc_array((shares / totals[block], block, np.arange(count + 1)))


def unmasked(values: Any) -> Any:
    """Masked entries, as NetCDF readers give, become NaN rather than their fill value."""
    is_masked = isinstance(values, np.ma.MaskedArray) and values.mask.any()
    return values.astype(float).filled(np.nan) if is_masked else values


def _numbers(name: str, values: Any) -> Array:
    array: Array = check_array(
        unmasked(values), ensure_2d=False, ensure_min_samples=0, input_name=name, **_ANY_NUMBERS
    )
    return array.astype(float) if array.dtype == object else array


def _count_non_finite(table: Matrix) -> Array:
    counts = np.zeros(table.shape[1], dtype=int)
    if sparse.issparse(table):
        return np.bincount(table.indices[~np.isfinite(table.data)], minlength=len(counts))
    for run in slices(len(table), CHUNK_ROWS):
        finite = np.isfinite(table[run])
        if not finite.all():
            counts += np.count_nonzero(~finite, axis=0)
    return counts


def _count_outside(values: Array, zero_allowed: bool) -> int:
    positive = values >= 0 if zero_allowed else values > 0
    return len(values) - int(np.count_nonzero(positive & np.isfinite(values)))


def _refuse_non_finite(counts: Array, names: Sequence[Any]) -> None:
    if counts.any():
        places = ", ".join(
            f"{counts[i]} in column {names[i]!r}" for i in np.flatnonzero(counts).tolist()
        )
        raise ValueError(
            f"X contains NaN or inf: {places}. Drop those rows, or impute the covariates first."
        )


def _refuse(count: Any, name: str, kind: str) -> None:
    if count:
        raise ValueError(
            f"{name} contains {count} values that are {kind}. Drop or correct those rows."
        )
