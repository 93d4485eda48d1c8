"""Every array that users pass beside X: y, weights and labels, checked without being copied."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from .._data.levels import is_missing
from .._data.rows import Rows
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix, Sparse

ANY_NUMBERS: dict[str, Any] = {"dtype": "numeric", "ensure_all_finite": False}
MISSING = "NaN, inf, masked or blank"


def unmasked(values: Any) -> Any:
    """Masked entries, as NetCDF readers give, become NaN rather than their fill value."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.asarray(values)
    if not np.ma.is_masked(values):
        return values
    return values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)


def numbers(name: str, values: Any) -> Array:
    """An array in its own numeric type, with NaN for whatever stands for a missing value."""
    computed = np.asanyarray(unmasked(values))
    array: Array = np.asarray(unmasked(computed))  # a Dask array shows its mask only now
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds times. Convert them to numbers, in a unit of your choice.")
    if array.dtype.kind in "OUS" and not sparse.issparse(values):
        array = np.reshape([_number(name, item) for item in array.flat], array.shape)
    if not array.ndim and not sparse.issparse(values):
        return array
    values = array if array.ndim else values  # scikit-learn words the refusal of a sparse matrix
    checked: Array = check_array(
        values, ensure_2d=False, ensure_min_samples=0, input_name=name, **ANY_NUMBERS
    )
    return checked


def finite_numbers(name: str, values: Any) -> Array:
    """An array of floats, of which none is missing."""
    array = numbers(name, values).astype(float, copy=False)
    refuse(np.count_nonzero(~np.isfinite(array)), name, MISSING)
    return array


def one_column(y: Any) -> Array:
    """Numbers as a vector. A table of one column draws scikit-learn's usual warning."""
    vector: Array = column_or_1d(numbers("y", y), warn=True)
    return vector


def row_shape(y: Any) -> tuple[int, ...]:
    """Return the shape of one row, without computing a lazy collection."""
    return tuple((y if hasattr(y, "shape") else np.asarray(y)).shape[1:])


def probabilities(name: str, values: Any) -> Array:
    """One or more numbers strictly between 0 and 1, as a vector."""
    array = np.atleast_1d(numbers(name, values)).astype(float)
    if array.ndim != 1 or not array.size or not np.all((array > 0) & (array < 1)):
        raise ValueError(
            f"{name} must be probabilities strictly between 0 and 1, such as [0.025, 0.975]; got "
            f"{values!r}."
        )
    return array


def per_row(name: str, values: Any, count: int) -> Array:
    """One number for each row; a single number, or by default 1, serves for all."""
    values = 1.0 if values is None else values
    if np.isscalar(values):
        return np.broadcast_to(np.asarray(values, dtype=float), count)
    array = numbers(name, values)
    if array.shape != (count,):
        raise ValueError(
            f"{name} must have one value for each row of X, shape ({count},); got {array.shape}."
        )
    return array


def multipliers(name: str, values: Any, count: int, default: float = 1.0) -> Array:
    """Like ``per_row``, for values that must be finite and not negative if they are given."""
    if values is None:
        return np.broadcast_to(default, count)
    array = per_row(name, values, count).astype(float, copy=False)
    refuse(count_outside(array, zero_allowed=True), name, f"negative, {MISSING}")
    return array


def thresholds(name: str, values: Any) -> Array:
    """One or more finite numbers, as a one-dimensional array."""
    array = np.atleast_1d(numbers(name, values)).astype(float)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be a finite number or a list of them, in the units of y; got {values!r}."
        )
    return array


def averaging_matrix(groups: Any, weights: Any, count: int, total: bool = False) -> Sparse:
    """The sparse matrix that averages, or sums, the points of each group, in sorted order."""
    labels = np.asarray(unmasked(groups))
    if labels.shape != (count,):
        raise ValueError(
            f"groups must have one label for each row of X, shape ({count},); got {labels.shape}."
        )
    try:
        is_nan = labels != labels  # np.isnan would refuse text
        refuse(np.count_nonzero(is_nan), "groups", "missing or masked")
        names, block = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            "groups must hold labels of one sortable type, with none missing."
        ) from error
    shares = multipliers("weights", weights, count)
    totals = np.ones(len(names)) if total else np.bincount(block, shares)
    if not totals.all():
        raise ValueError(f"weights are all zero in the groups {names[totals == 0][:5].tolist()}.")
    return sparse.csc_array((shares / totals[block], block, np.arange(count + 1)))


def count_outside(values: Array, zero_allowed: bool) -> int:
    """Count the values that are negative or not finite, and the zeros unless they are allowed."""
    positive = values >= 0 if zero_allowed else values > 0
    return len(values) - int(np.count_nonzero(positive & np.isfinite(values)))


def refuse(count: Any, name: str, kind: str) -> None:
    """Raise an error if the ``count`` of an argument's bad values is not zero."""
    if count:
        raise ValueError(
            f"{name} contains {count} values that are {kind}. Drop or correct those rows."
        )


def _number(name: str, item: Any) -> float:
    is_blank = isinstance(item, str | bytes) and not item.strip()
    if is_blank or is_missing(item):
        return np.nan
    try:
        return float(item)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers, but has values such as {str(item)!r}. Correct them, or "
            "drop those rows."
        ) from error


def training_rows(X: Matrix, y: Any, sample_weight: Any, v_fine: Any) -> Rows:
    """Return the arguments of ``fit`` as ``Rows``, checking shapes but not yet values."""
    y = numbers("y", y)
    count = X.shape[0]
    if y.shape[:1] != (count,):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {count} and {len(y) if y.ndim else 1}."
        )
    weight = per_row("sample_weight", sample_weight, count)
    v_fine = per_row("v_fine", v_fine, count)
    rows = Rows(X, y[:, None] if y.ndim == 1 else y, weight, v_fine)
    require_memory(
        rows.owned_bytes / 8,
        f"The model's own copy of {count:,} rows",
        "Pass read-only memory maps, as numpy.load(path, mmap_mode='r') gives, or Dask arrays.",
    )
    return rows
