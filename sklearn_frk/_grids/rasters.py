"""A DataArray's values at a grid's nodes, whatever its CRS and the order of its dimensions."""

from typing import Any

import numpy as np

from .._data.columns import Columns
from .._utils.typing import Array
from . import georeference
from .axes import Axis, spatial_axes
from .directions import canonical_name, direction, is_northing_first
from .interpolation import interpolated
from .legends import are_codes
from .packing import decoded
from .positions import Sampling, node_positions, raster_labels


def sampled(
    raster: Any, name: Any, axes: list[Axis], columns: Columns, sampling: Sampling
) -> Array:
    """Return a DataArray's values at the nodes, in a shape that broadcasts to the grid's."""
    raster = _squeezed(raster, name, axes)
    nodes = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij", sparse=True)
    axes = [axis._replace(nodes=along) for axis, along in zip(axes, nodes, strict=True)]
    if not raster.ndim:
        axes = []
    elif "time" not in raster.dims and axes[0].label not in raster.dims:
        axes = spatial_axes(axes)
    elif raster.ndim == 1:  # one series for all places
        axes = axes[:1]
    if raster.ndim > 1 and len(axes) > 1 and axes[-2].name in ("y", "lat"):
        raster, axes = _in_one_crs(raster, name, axes, columns)
    raster = _in_grid_order(raster, axes, name)
    if sampling.may_be_codes and not sampling.is_nearest:
        cells = _read(raster, name, axes, sampling._replace(is_nearest=True, to_edges=True))
        if are_codes(cells):
            return cells
    return _read(raster, name, axes, sampling)


def _read(raster: Any, name: Any, axes: list[Axis], sampling: Sampling) -> Array:
    """Return the values at the nodes, of a raster whose dimensions are in the axes' order."""
    orders = []
    positions = []
    for dimension, axis in zip(raster.dims, axes, strict=True):
        order, position = node_positions(raster, dimension, axis, sampling)
        orders.append(order)
        positions.append(position)

    def cells(indices: list[Array]) -> Array:
        window = raster.isel(dict(zip(raster.dims, indices, strict=True)))
        return decoded(window, f"covariates[{name!r}]", sampling.seen)

    return interpolated(cells, orders, positions)


def _squeezed(raster: Any, name: Any, axes: list[Axis]) -> Any:
    """Drop the raster's non-spatial dimensions of length 1, such as a band or a single time."""
    spatial = {"x", "y", "z", *(canonical_name(axis.label) for axis in spatial_axes(axes))}
    single = [
        dimension
        for dimension in raster.dims
        if raster.sizes[dimension] == 1 and canonical_name(dimension) not in spatial
    ]
    for dimension in single:
        if axes[0].is_time and dimension in raster.coords:
            _refuse_another_time(raster[dimension], name, axes[0])
    return raster.squeeze(single)


def _refuse_another_time(coordinate: Any, name: Any, time: Axis) -> None:
    """Refuse a coordinate of length 1 that is a time, unless that is the grid's only time."""
    labels = raster_labels(coordinate, time)
    is_time = coordinate.name in ("time", time.label) or labels.dtype.kind == "M"
    if is_time and np.any(labels != time.times):
        raise ValueError(
            f"covariates[{name!r}] has the single time {labels[0]}, and the grid has others. "
            "If it does not change with time, say so with .squeeze()."
        )


def _in_one_crs(
    raster: Any, name: Any, axes: list[Axis], columns: Columns
) -> tuple[Any, list[Axis]]:
    """Return the raster, and the axes with their nodes transformed to its CRS if both have one."""
    if georeference.model_crs(columns) is None:
        return raster, axes
    crs = georeference.crs_of(raster, f"covariates[{name!r}]") or georeference.model_crs(columns)
    *others, y_axis, x_axis = axes
    if x_axis.period is None and is_northing_first([x_axis.label, y_axis.label]):
        x_axis = axes[-2]._replace(name="x")
        y_axis = axes[-1]._replace(name="y")
    x, y, period = georeference.nodes_in(crs, columns, x_axis.nodes, y_axis.nodes)
    found = {direction(raster[dimension]): dimension for dimension in raster.dims}
    if "x" not in found or "y" not in found:  # they may have the names of the model's columns
        found = {"x": x_axis.label, "y": y_axis.label}
    x_name = found["x"]
    y_name = found["y"]
    if x_name not in raster.dims or y_name not in raster.dims:
        return raster, axes  # _in_grid_order will raise
    if x_name in raster.coords and y_name in raster.coords:
        unit = georeference.unit_of(raster[x_name], crs)
        x = x / unit
        y = y / unit
    elif any("GeoTransform" in part.attrs for part in raster.coords.values()):
        raster, x, y = georeference.in_pixels(raster, x_name, y_name, x, y)
        period = None
    elif x is not x_axis.nodes:
        raise ValueError(
            f"covariates[{name!r}] is in another CRS than the model, but has no coordinates along "
            f"{x_name!r} and {y_name!r}. Give it them with assign_coords."
        )
    y_axis = y_axis._replace(label=y_name, nodes=y)
    x_axis = x_axis._replace(label=x_name, nodes=x, period=period)
    return raster, [*others, y_axis, x_axis]


def _in_grid_order(raster: Any, axes: list[Axis], name: Any) -> Any:
    """Transpose a DataArray to the grid's order of dimensions, which are matched by name."""
    names = tuple(axis.name for axis in axes)
    orders = _transposes_by_name(raster, axes)
    if not orders:
        raise ValueError(
            f"covariates[{name!r}] has the dimensions {raster.dims}, and the grid has {names}. "
            "Select or rename them, or pass its .values to match by position."
        )
    for ordered in orders:
        if _overlaps(ordered, axes) and (ordered.dims in (orders[0].dims, names)):
            return ordered
    if not axes[0].is_time and _overlaps(orders[0].T, axes):
        raise ValueError(
            f"covariates[{name!r}] meets the grid only if its dimensions {raster.dims} change "
            "places. Fit on a data frame whose columns have those names, or rename them."
        )
    return orders[0]


def _transposes_by_name(raster: Any, axes: list[Axis]) -> list[Any]:
    """Return the raster transposed by each way in which its names match the axes, surest first."""
    # A grid of this package says in long_name which column each of its dimensions is.
    long_names = [str(raster[name].attrs.get("long_name", name)) for name in raster.dims]
    canonical = [canonical_name(name) for name in raster.dims]
    labels = [str(axis.label) for axis in axes]
    comparisons = [
        (long_names, labels),
        (canonical, [canonical_name(label) for label in labels]),
        (canonical, [canonical_name(axis.name) for axis in axes]),
    ]
    return [
        raster.transpose(*(raster.dims[found.index(word)] for word in wanted))
        for found, wanted in comparisons
        if sorted(found) == sorted(set(wanted)) and len(found) == len(axes)
    ]


def _overlaps(raster: Any, axes: list[Axis]) -> bool:
    """Whether the raster covers some node along each dimension that has labels."""
    for dimension, axis in zip(raster.dims, axes, strict=True):
        if dimension in raster.coords:
            _, positions = node_positions(raster, dimension, axis, Sampling(to_edges=True))
            if not np.isfinite(positions).any():
                return False
    return True
