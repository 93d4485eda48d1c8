"""The column of times as numbers: days since 1970 in UTC, unless it holds numbers already."""

import datetime
import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._data.levels import is_missing
from .._data.time_kinds import AWARE, DURATIONS, NAIVE, NUMBERS
from .._utils.typing import Array
from .arrays import numbers

_DAY = np.timedelta64(1, "D")
_ISO_8601 = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)(?:[T ]?(\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d*)?))?)?"
    r" ?(?:(?P<utc>Z)|(?P<offset>[+-]\d\d):?(\d\d)?)?)?"
)
_YEAR = r"(1[89]|2[01])\d\d"
_DATES_AS_DIGITS = [
    re.compile(rf"{_YEAR}(0[1-9]|1[0-2])(([0-2]\d|3[01])([0-5]\d){{,3}})?"),  # 202403, 20240331
    re.compile(rf"{_YEAR}([0-2]\d\d|3[0-6]\d)"),  # 2024091, with the day of the year
    re.compile(r"[1-3]?\d[0-3]\d(19|20)\d\d"),  # 31032024, 3312024
]
_SHORT_DATE = re.compile(r"\d\d?(0[1-9]|1[0-2])([0-2]\d|3[01])")  # 240331, or any number by chance
_FEWEST_SHORT_DATES = 10
_REMEDY = "Parse them first, for instance with pandas.to_datetime."


def kind_of(column: Any) -> str:
    """Return the kind of the times in a training column: NUMBERS, DURATIONS, NAIVE or AWARE."""
    values, kind = _as_numbers(column, may_parse=False)
    if kind == NUMBERS and _are_dates_as_digits(values):
        raise ValueError(
            f"The time column holds dates as digits, such as {np.nanmax(values):.0f}, which as "
            "numbers jump at the end of each day, month or year. Parse them first with "
            "pandas.to_datetime, with their format. Shift any that are not dates."
        )
    return kind


def have_a_zone(column: Any) -> bool:
    """Whether a data frame's column is of a type of datetimes with a time zone."""
    series = nw.from_native(column, series_only=True, pass_through=True)
    dtype = series.dtype if isinstance(series, nw.Series) else None
    return isinstance(dtype, nw.Datetime) and dtype.time_zone is not None


def instants(column: Any) -> Array:
    """Datetimes, or their text in ISO 8601, as days since 1970. Those without a zone are in UTC."""
    return _as_numbers(column, may_parse=True)[0]


def read_times(column: Any, fitted: str, name: str) -> Array:
    """Return times as numbers, and check that they are of the kind that the model was fitted to."""
    values, found = _as_numbers(column, may_parse=fitted in (NAIVE, AWARE))
    if found == fitted or np.isnan(values).all():
        return values
    problem = f"The model was fitted to times that are {fitted}, but {name} holds {found}."
    if (fitted, found) == (AWARE, NAIVE):
        raise ValueError(
            f"{problem} Give them their zone, as in '2024-03-10 19:00-07:00' or with pandas's "
            "tz_localize. The times of a grid are in UTC."
        )
    raise ValueError(f"{problem} Convert them to the same kind.")


def _as_numbers(column: Any, may_parse: bool) -> tuple[Array, str]:
    """Return the times as numbers, with NaN where one is missing, and their kind."""
    has_zone = have_a_zone(column)
    if has_zone:
        column = nw.from_native(column, series_only=True).to_numpy()  # in UTC
    values = np.atleast_1d(column)
    if values.dtype.kind in "OU":
        values, has_zone = _from_objects(values, may_parse)
    if values.dtype.kind == "m":
        return values / _DAY, DURATIONS
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")  # split off, so that no unit of storage rounds them
        since_midnight = (values.astype(np.promote_types(values.dtype, days.dtype)) - days) / _DAY
        return (days - np.datetime64(0, "D")) / _DAY + since_midnight, AWARE if has_zone else NAIVE
    try:
        return numbers("time", values), NUMBERS
    except ValueError as error:
        raise ValueError(f"Times must be numbers or datetimes, and not text. {_REMEDY}") from error


def _from_objects(values: Array, may_parse: bool) -> tuple[Array, bool]:
    """Return objects as NumPy times if they are times, and whether they had a time zone."""
    items = [item.to_timestamp() if hasattr(item, "to_timestamp") else item for item in values.flat]
    items = [_parsed(item) if may_parse and isinstance(item, str) else item for item in items]
    items = [None if is_missing(item) else item for item in items]
    present = [item for item in items if item is not None]
    if present and type(present[0]).__module__.startswith("cftime"):
        raise ValueError(
            "The times are cftime dates, whose calendar may be a model's own. Convert them to "
            "numbers with cftime.date2num, or to datetimes with xarray's convert_calendar."
        )
    if present and all(isinstance(item, datetime.timedelta | np.timedelta64) for item in present):
        return np.array(items, dtype="timedelta64[us]"), False
    if not present or not all(isinstance(item, datetime.date | np.datetime64) for item in present):
        return values, False
    zones = {getattr(item, "tzinfo", None) is not None for item in present}
    if len(zones) > 1:
        raise ValueError("Some times have a time zone and some have none. Give them all one.")
    has_zone = zones.pop()
    if has_zone:
        utc = datetime.timezone.utc
        items = [
            None if item is None else item.astimezone(utc).replace(tzinfo=None) for item in items
        ]
    return np.array(items, dtype="datetime64[us]"), has_zone


def _parsed(text: str) -> Any:
    """Parse a time in ISO 8601, with or without its dashes and colons."""
    text = text.strip()
    match = _ISO_8601.fullmatch(text)
    try:
        if match is None:
            # NumPy reads a month or a year, but would take any run of digits for a year.
            return np.datetime64(re.sub(r"^(\d{4})(\d+)", r"\1-\2", text))
        year, month, day, hour, minute, second, _, zone_hours, zone_minutes = match.groups("00")
        if match["offset"]:
            zone = f"{zone_hours}:{zone_minutes}"
        elif match["utc"]:
            zone = "+00:00"
        else:
            zone = ""
        whole = datetime.datetime.fromisoformat(f"{year}-{month}-{day}T{hour}:{minute}{zone}")
        return whole + datetime.timedelta(seconds=float(second))
    except ValueError as error:
        raise ValueError(f"Times such as {text!r} are not in ISO 8601. {_REMEDY}") from error


def _are_dates_as_digits(values: Array) -> bool:
    """Whether numbers all read as dates of one form, such as 20240331."""
    days = np.floor(values)
    greatest = f"{np.fmax.reduce(days):.15g}" if len(days) else ""
    if not any(form.fullmatch(greatest) for form in [*_DATES_AS_DIGITS, _SHORT_DATE]):
        return False  # without sorting a long column
    written = [f"{day:.15g}" for day in np.unique(days[~np.isnan(days)])]
    # Short dates show only by many days in several months.
    spans_months = len(written) >= _FEWEST_SHORT_DATES and written[0][:-2] != written[-1][:-2]
    forms = [*_DATES_AS_DIGITS, _SHORT_DATE] if spans_months else _DATES_AS_DIGITS
    return any(all(map(form.fullmatch, written)) for form in forms)
