"""Rows of numbers, turned back into the table that a Pipeline's first step takes."""

from dataclasses import replace
from typing import Any

from .._data import time_kinds
from .._data.columns import Columns
from .._data.table_layout import Layout
from .._input.geometries import COORDINATE_NAMES
from .._utils.typing import Array


def input_table(columns: Columns, X: Array) -> Any:
    """Return the rows as an array or a frame, with labels, dates and points for their numbers."""
    layout = columns.layout
    if layout.names is None:
        return layout.table(X)
    if columns.time_kind in (None, time_kinds.NUMBERS):
        table = layout.table(X)
    else:
        table = _dated_table(layout, X, columns.coordinates[-1], str(columns.time_kind))
    if layout.names[:2] != COORDINATE_NAMES:
        return table
    import geopandas

    points = geopandas.points_from_xy(*X[:, :2].T, crs=columns.crs)
    table = table.assign(geometry=points)[layout.names[2:]]
    return geopandas.GeoDataFrame(table, geometry="geometry")


def _dated_table(layout: Layout, X: Array, time: int, kind: str) -> Any:
    """A pandas frame whose column at ``time`` holds times, in their own zone if they had one."""
    import pandas

    dtypes = list(layout.dtypes)
    dtypes[time] = "float64"
    table = replace(layout, dtypes=dtypes).table(X)
    stamps = pandas.Series(time_kinds.as_times(X[:, time], kind))
    if kind == time_kinds.AWARE:
        zone = pandas.Series(dtype=layout.dtypes[time]).dt.tz
        stamps = stamps.dt.tz_localize("UTC").dt.tz_convert(zone)
    table[table.columns[time]] = stamps
    return table
