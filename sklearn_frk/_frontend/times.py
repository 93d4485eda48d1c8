"""The column of times as numbers: days since 1970 in UTC, unless it holds numbers already."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.design import Columns
from .._kriging.grid_covariates import Axis
from .._utils.typing import Array
from .arrays import is_na, numbers

NUMBERS, DURATIONS = "numbers", "durations"
NAIVE, AWARE = "datetimes without a time zone", "datetimes with a time zone"
_DAY = np.timedelta64(1, "D")


def as_numbers(column: Any) -> tuple[Array, str]:
    """The values, with NaN where one is missing, and what kind they were."""
    dtype = getattr(column, "dtype", None) or getattr(column, "type", None)
    has_zone = bool(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))
    if has_zone and hasattr(dtype, "unit") and hasattr(dtype, "kind"):  # or pandas makes objects
        column = np.asarray(column, dtype=f"datetime64[{dtype.unit}]")  # type: ignore[union-attr]
    values = np.atleast_1d(column)
    if values.dtype == object:
        values, has_zone = _from_objects(values)
    if values.dtype.kind == "m":
        return values / _DAY, DURATIONS
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")  # whole days apart, so that no storage unit rounds
        since_midnight = (values.astype(np.promote_types(values.dtype, days.dtype)) - days) / _DAY
        return (days - np.datetime64(0, "D")) / _DAY + since_midnight, AWARE if has_zone else NAIVE
    try:
        return numbers("time", values).astype(float), NUMBERS
    except ValueError as error:
        raise ValueError(
            "The time column must hold numbers or datetimes. Parse text first, for instance with "
            "pandas.to_datetime."
        ) from error


def require_kind(found: str, fitted: str, name: str) -> None:
    """Refuse times that could be matched with those of the fit only by a guess."""
    if found != fitted:
        raise ValueError(
            f"The model was fitted to times that are {fitted}, but {name} holds {found}. Convert "
            "them to the same kind."
        )


def grid_axis(times: Any, columns: Columns, names: Sequence[Any]) -> Axis | None:
    """The times that a grid is wanted at; by default the last one of the training data."""
    if columns.time_kind is None:
        if times is not None:
            raise ValueError("This model has no time. Leave times out, or fit with time=.")
        return None
    values = columns.geometry.upper[-1:] if times is None else _requested(times, columns.time_kind)
    label = names[columns.coordinates[-1]]
    return Axis("time", label, values, _restored(values, columns.time_kind))


def _requested(times: Any, fitted: str) -> Array:
    """Datetimes without a zone, and text, count as UTC."""
    is_dated = fitted in (NAIVE, AWARE)
    if is_dated and np.asarray(times).dtype.kind == "U":
        times = np.asarray(times, dtype="datetime64[us]")
    values, found = as_numbers(times)
    require_kind(fitted if is_dated and found == NAIVE else found, fitted, "times")
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"times must be one or more times, with none missing; got {times!r}.")
    return values


def _restored(values: Array, kind: str) -> Array:
    """Numbers as times of a kind again, to the microsecond. Datetimes are in UTC."""
    if kind == NUMBERS:
        return values
    days, fraction = np.divmod(values, 1)
    spans = days.astype("timedelta64[D]") + np.rint(fraction * 864e8).astype("timedelta64[us]")
    times: Array = spans if kind == DURATIONS else np.datetime64(0, "us") + spans
    # Older releases of xarray hold nanoseconds only, which reach 292 years from 1970.
    return times.astype(f"{times.dtype.kind}8[ns]") if np.abs(days).max() < 1e5 else times


def _from_objects(values: Array) -> tuple[Array, bool]:
    """An array of NumPy's times if the objects are times, and whether they had a zone."""
    items = [item.to_timestamp() if hasattr(item, "to_timestamp") else item for item in values.flat]
    items = [None if is_na(item) else item for item in items]
    present = [item for item in items if item is not None]
    if present and all(isinstance(item, datetime.timedelta | np.timedelta64) for item in present):
        return np.array(items, dtype="timedelta64[us]"), False
    if not present or not all(isinstance(item, datetime.date | np.datetime64) for item in present):
        return values, False
    zones = {getattr(item, "tzinfo", None) is not None for item in present}
    if len(zones) > 1:
        raise ValueError("Some times have a time zone and some have none. Give them all one.")
    if has_zone := zones.pop():
        utc = datetime.timezone.utc
        items = [item and item.astimezone(utc).replace(tzinfo=None) for item in items]
    return np.array(items, dtype="datetime64[us]"), has_zone
