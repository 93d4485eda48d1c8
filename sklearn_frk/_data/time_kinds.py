"""The kinds of times that a column may have held, and the way back from days to those."""

import numpy as np

from .._utils.typing import Array

NUMBERS = "numbers"
DURATIONS = "durations"
NAIVE = "datetimes without a time zone"
AWARE = "datetimes with a time zone"


def as_times(values: Array, kind: str) -> Array:
    """Convert numbers back to times of this kind, to the microsecond. Datetimes are in UTC."""
    if kind == NUMBERS:
        return values
    days, fraction = np.divmod(values, 1)
    spans = days.astype("timedelta64[D]") + np.rint(fraction * 864e8).astype("timedelta64[us]")
    times: Array = spans if kind == DURATIONS else np.datetime64(0, "us") + spans
    # Older releases of xarray hold nanoseconds only, which reach 292 years from 1970.
    return times.astype(f"{times.dtype.kind}8[ns]") if np.abs(days).max() < 1e5 else times


def as_text(*values: float, kind: str) -> list[str]:
    """Format numbers as the times that they stand for."""
    if kind in (NAIVE, AWARE):
        return [str(time) for time in as_times(np.array(values), kind).astype("datetime64[m]")]
    return [f"{value:.10g}" + " days" * (kind == DURATIONS) for value in values]
