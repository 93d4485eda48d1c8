"""A grid's axes, from the arguments that say where its nodes lie."""

from typing import Any, NamedTuple

import numpy as np

from .._data.columns import Columns
from .._data.time_kinds import AWARE, as_times
from .._geometry import Geometry
from .._input.times import read_times
from .._utils.typing import Array
from .directions import direction

_DEFAULT_NODES = 200  # along the longest side
_DEFAULT_NODES_IN_3D = 50
_ROUNDING = 1e-6  # of a number of spacings, so that the last node is not lost


class Axis(NamedTuple):
    """One dimension of a grid."""

    name: str
    label: Any  # the name of its column in X
    nodes: Array
    times: Array | None = None  # the nodes as the user counts time, if this is the time
    period: float | None = None  # of the nodes, if they are longitudes
    has_zone: bool = False  # whether the model's times had one

    @property
    def is_time(self) -> bool:
        return self.times is not None


def spatial_axes(axes: list[Axis]) -> list[Axis]:
    return [axis for axis in axes if not axis.is_time]


def shape_of(axes: list[Axis]) -> tuple[int, ...]:
    return tuple(len(axis.nodes) for axis in axes)


def time_axis(times: Any, columns: Columns, names: list[Any]) -> Axis | None:
    """Return a grid's time axis; by default at the last training time. None if there is no time."""
    if columns.time_kind is None:
        if times is not None:
            raise ValueError("This model has no time. Leave times out, or fit with time=.")
        return None
    values = columns.geometry.upper[-1:]
    if times is not None:
        values = read_times(times, columns.time_kind, "times").astype(float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"times must be one or more times, with none missing; got {times!r}.")
    label = names[columns.coordinates[-1]]
    has_zone = columns.time_kind == AWARE
    return Axis("time", label, values, as_times(values, columns.time_kind), has_zone=has_zone)


def region_limits(region: Any, dimension: int) -> Array:
    """Return a box as a row of (least, greatest) for each coordinate."""
    limits = np.asarray(region, dtype=float)
    if limits.size == 2 * dimension:
        limits = limits.reshape(dimension, 2)
        if np.isfinite(limits).all() and (limits[:, 0] <= limits[:, 1]).all():
            return limits
    raise ValueError(
        f"region must give the least and then the greatest value of each of the {dimension} "
        f"coordinates, as in (west, east, south, north); got {region!r}. Across the date line, "
        "let east exceed 180."
    )


def node_counts(
    limits: Array, spacing: Any, shape: Any, geometry: Geometry
) -> tuple[list[int], Array]:
    """Return the number of nodes along each coordinate, and the limits cut to whole spacings."""
    extent = limits[:, 1] - limits[:, 0]
    dimension = len(limits)
    if spacing is not None and shape is not None:
        raise ValueError("Give spacing or shape, not both.")
    if shape is not None:
        counts = np.atleast_1d(shape)[::-1]
        if counts.shape != (dimension,) or counts.dtype.kind not in "iu" or counts.min() < 1:
            raise ValueError(
                f"shape must be {dimension} positive integers, as in (ny, nx); got {shape!r}."
            )
        return counts.tolist(), limits
    if spacing is None:
        return _default_counts(extent, geometry), limits
    steps = np.atleast_1d(np.asarray(spacing, dtype=float))[::-1]
    if steps.shape not in ((1,), (dimension,)) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(
            f"spacing must be 1 or {dimension} positive numbers, as (dy, dx); got {spacing!r}."
        )
    intervals = np.floor(extent / steps + _ROUNDING)
    trimmed = np.column_stack([limits[:, 0], limits[:, 0] + intervals * steps])
    return [int(count) + 1 for count in intervals], trimmed


def _default_counts(extent: Array, geometry: Geometry) -> list[int]:
    """Return numbers of nodes that space equally the coordinates that share a unit."""
    most = _DEFAULT_NODES_IN_3D if len(extent) == 3 else _DEFAULT_NODES
    n_alike = geometry.space.dimension if geometry.space.has_alike_axes else 1
    longest = extent[:n_alike].max() or 1
    shares = np.where(extent > 0, 1.0, 0.0)
    shares[:n_alike] = extent[:n_alike] / longest
    return [int(count) for count in np.ceil(shares * (most - 1) + 1)]


def cell_bounds(axis: Axis, is_latitude: bool = False) -> Array:
    """Return the two edges of each node's cell, which lie midway between the nodes."""
    if len(axis.nodes) < 2:
        raise ValueError(
            f"There is only one cell along {axis.name!r}, so its width is unknown. Use more."
        )
    order = axis.nodes.argsort()
    nodes = axis.nodes[order]
    if axis.period and np.ptp(nodes) < axis.period:
        order, nodes = east_of_widest_gap(order, nodes, axis.period)
    steps = np.diff(nodes)
    halves = np.empty((len(nodes), 2))
    halves[order] = np.column_stack([-np.append(steps[0], steps), np.append(steps, steps[-1])]) / 2
    is_descending = np.median(np.diff(axis.nodes)) < 0
    bounds = axis.nodes[:, None] + (halves[:, ::-1] if is_descending else halves)
    return np.asarray(bounds.clip(-90, 90) if is_latitude else bounds)


def east_of_widest_gap(order: Array, longitudes: Array, period: float) -> tuple[Array, Array]:
    """Return the order of sorted longitudes and themselves, begun east of their widest gap."""
    gaps = np.diff(longitudes, append=longitudes[0] + period)
    start = (gaps.argmax() + 1) % len(gaps)
    return np.roll(order, -start), np.append(longitudes[start:], longitudes[:start] + period)


def horizontal_template(like: Any, labels: list[Any], subject: str = "like") -> Any:
    """Return a DataArray of zeros with a raster's labels along y and then x."""
    import xarray

    labelled = [name for name in getattr(like, "dims", ()) if name in like.coords]
    dimensions = {direction(like[name]): name for name in labelled}
    if "x" not in dimensions or "y" not in dimensions:
        dimensions = dict(zip("xy", labels, strict=True))
    if dimensions["x"] not in labelled or dimensions["y"] not in labelled:
        raise ValueError(
            f"{subject} must have labels along x and y, or lon and lat, as the DataArray that "
            "rioxarray.open_rasterio gives for a raster that is not rotated. Give it them with "
            "rename and assign_coords."
        )
    coords = {name: like[name].variable for name in (dimensions["y"], dimensions["x"])}
    cells = np.broadcast_to(0.0, [coordinate.size for coordinate in coords.values()])
    return xarray.DataArray(cells, coords, list(coords))
