"""Covariates at the nodes of a grid, from numbers, arrays or DataArrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import Columns
from .._data.levels import distinct_labels, level_codes
from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import DataWarning
from . import georeference
from .directions import canonical_name, direction, is_northing_first
from .packing import attribute_numbers, decoded, without_fill_codes

_MOST_CODES = 64
_MOST_STEPS_BRIDGED = 3
_CELLS_AT_ONCE, _NODES_AT_ONCE = 2**24, 2**20
_CellReader = Callable[[list[Array]], Array]  # from the indices along each dimension


class Axis(NamedTuple):
    """One dimension of a grid."""

    name: str
    label: Any  # of its column in X
    nodes: Array
    times: Array | None = None  # the nodes as the user counts time, if this is the time
    turn: float | None = None  # the period of the nodes, if they are longitudes
    has_zone: bool = False  # whether the model's times had one


class Sampling(NamedTuple):
    """How a raster is read between and beyond the centres of its cells."""

    is_nearest: bool = False  # or else it is interpolated
    to_edges: bool = False  # whether the outer cells serve to their edges
    may_be_codes: bool = False  # whether the training values allow that it is a class raster
    seen: Array | None = None  # the covariate's values at training sites, if they are known


def covariates_on_grid(
    given: Any,
    names: Sequence[Any],
    axes: list[Axis],
    columns: Columns,
    samplings: Mapping[Any, Sampling],
) -> list[Array]:
    """Return each named covariate as an array that broadcasts to the grid, with NaN in the gaps."""
    shape = tuple(len(axis.nodes) for axis in axes)
    spatial_shape = shape[axes[0].times is not None :]
    by_name = _by_name(given, names, shape, spatial_shape)
    if set(by_name) != set(names):
        raise ValueError(
            f"This model needs covariates {list(names)} on the grid, but got {list(by_name)}. "
            f"Pass covariates as a dict of numbers or arrays of shape {shape}."
        )
    layers: list[Array] = []
    layout = columns.layout
    all_names = layout.names or range(len(layout.labels))
    levels = dict(zip(all_names, layout.labels, strict=False))
    for name in names:
        layer = by_name[name]
        is_text = [isinstance(level, str) for level in levels.get(name) or ()]
        is_paired = georeference.raster_of(layer) is not layer
        legend = legend_of(layer) if is_paired or any(is_text) else {}
        sampling = samplings[name]
        if legend:
            sampling = Sampling(True, True, seen=np.array([*legend], dtype=float))
        values = georeference.raster_of(layer)
        is_numeric_raster = getattr(values, "dims", ()) and values.dtype.kind not in "OUS"
        if is_numeric_raster and is_text and all(is_text) and not legend:
            raise ValueError(
                f"covariates[{name!r}] holds numbers, but the training rows held text. Pair the "
                "raster with the labels of its codes, as in (raster, {1: 'clay'})."
            )
        values = _on_grid(values, name, axes, columns, sampling)
        if legend:
            values = _relabelled(values, legend, name)
        layers.append(values)
    return layers


def _on_grid(
    values: Any, name: Any, axes: list[Axis], columns: Columns, sampling: Sampling
) -> Array:
    """One covariate as floats, from a number, a label, an array or a DataArray."""
    if getattr(values, "dims", ()):
        if sampling.is_nearest and values.dtype.kind in "OUS":
            values = values.copy(data=level_codes(values.values))
        return _sampled(values, name, axes, columns, sampling)
    shape = tuple(len(axis.nodes) for axis in axes)
    if sampling.is_nearest:
        values = level_codes(values)
    elif isinstance(values, str | PathLike):
        raise ValueError(
            f"covariates[{name!r}] is a path. Open it first, with rioxarray.open_rasterio or "
            "xarray.open_dataarray."
        )
    elif np.shape(values) not in ((), shape, shape[axes[0].times is not None :]):
        raise ValueError(
            f"covariates[{name!r}] has shape {np.shape(values)}, not the grid's {shape}."
        )
    numbers: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return without_fill_codes(numbers, sampling.seen, numbers) if numbers.ndim else numbers


def legend_of(layer: Any) -> Mapping[Any, Any]:
    """The label of each code of a class raster: as paired with it, or from its CF flags."""
    if georeference.raster_of(layer) is not layer:
        return dict(layer[1])
    notes = getattr(layer, "attrs", {})
    if not {"flag_values", "flag_meanings"} <= notes.keys():
        return {}
    codes = attribute_numbers(notes["flag_values"])
    return dict(zip(codes, notes["flag_meanings"].split(), strict=False))


def labels_of(covariates: Any) -> dict[Any, list[Any]]:
    """By name, the text that some covariates hold, or that their codes were paired with."""
    labels = {}
    for name, layer in covariates.items() if isinstance(covariates, Mapping) else ():
        if georeference.raster_of(layer) is not layer:
            labels[name] = distinct_labels(legend_of(layer).values())
        elif isinstance(layer, str) or getattr(getattr(layer, "dtype", None), "kind", "f") in "OUS":
            labels[name] = distinct_labels(np.ravel(layer).tolist())
    return labels


def _relabelled(values: Array, legend: Mapping[Any, Any], name: Any) -> Array:
    """The codes of the labels that a raster's values stand for."""
    distinct, which = np.unique(values, return_inverse=True)
    if unknown := [own for own in distinct.tolist() if own not in legend and own == own]:
        warn(
            f"covariates[{name!r}] has codes without a label, such as {unknown[:5]}. They are NaN.",
            DataWarning,
        )
    labels = np.array([legend.get(own) for own in distinct.tolist()], dtype=object)
    return np.asarray(level_codes(labels)[which].reshape(values.shape))


def horizontal_template(like: Any, labels: list[Any]) -> Any:
    """An empty DataArray with a raster's labels along y and then x."""
    import xarray

    found = {
        direction(like[name]): name for name in getattr(like, "dims", ()) if name in like.coords
    }
    if not {"x", "y"} <= found.keys():
        found = dict(zip("xy", labels, strict=True))
    if not {found["x"], found["y"]} <= {*getattr(like, "dims", ())} & {
        *getattr(like, "coords", ())
    }:
        raise ValueError(
            "like must be a DataArray or a Dataset with labels along x and y, or lon and lat, as "
            "rioxarray.open_rasterio gives for a raster that is not rotated."
        )
    coords = {name: like[name].variable for name in (found["y"], found["x"])}
    cells = np.broadcast_to(0.0, [own.size for own in coords.values()])
    return xarray.DataArray(cells, coords, list(coords))


def _sampled(
    raster: Any, name: Any, axes: list[Axis], columns: Columns, sampling: Sampling
) -> Array:
    """Return a DataArray's values at the nodes, in a shape that broadcasts to the grid's."""
    raster = _squeezed(raster, name, axes)
    nodes = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij", sparse=True)
    axes = [axis._replace(nodes=own) for axis, own in zip(axes, nodes, strict=True)]
    if not raster.ndim:
        axes = []
    elif not {"time", axes[0].label} & set(raster.dims):
        axes = axes[axes[0].times is not None :]
    elif raster.ndim == 1:  # one series for all places
        axes = axes[:1]
    if min(raster.ndim, len(axes)) > 1 and axes[-2].name in ("y", "lat"):
        raster, axes = _in_one_crs(raster, name, axes, columns)
    raster = _in_grid_order(raster, axes, name)
    if sampling.may_be_codes and not sampling.is_nearest:
        cells = _read(raster, name, axes, sampling._replace(is_nearest=True, to_edges=True))
        if are_codes(cells):
            return cells
    return _read(raster, name, axes, sampling)


def _read(raster: Any, name: Any, axes: list[Axis], sampling: Sampling) -> Array:
    """The values at the nodes, of a raster whose dimensions are in the order of the axes."""
    along = [_positions(raster, *pair, sampling) for pair in zip(raster.dims, axes, strict=True)]

    def cells(indices: list[Array]) -> Array:
        window = raster.isel(dict(zip(raster.dims, indices, strict=True)))
        return decoded(window, name, sampling.seen)

    return _interpolated(cells, [order for order, _ in along], [at for _, at in along])


def are_codes(values: Array) -> bool:
    """Whether values are a few different whole numbers, as the codes of classes are."""
    values = values[np.isfinite(values)]
    return not np.any(values % 1) and len(np.unique(values)) <= _MOST_CODES


def _squeezed(raster: Any, name: Any, axes: list[Axis]) -> Any:
    """Drop the raster's non-spatial dimensions of length 1, such as a band or a single time."""
    time, space = axes[0], axes[axes[0].times is not None :]
    kept = {*"xyz", *(canonical_name(axis.label) for axis in space)}
    lone = [d for d in raster.dims if raster.sizes[d] == 1 and canonical_name(d) not in kept]
    for dimension in {*lone} & {*raster.coords} if time.times is not None else ():
        labels = _labels(raster[dimension], time)
        is_time = dimension in ("time", time.label) or labels.dtype.kind == "M"
        if is_time and np.any(labels != time.times):
            raise ValueError(
                f"covariates[{name!r}] has the single time {labels[0]}, and the grid has others. "
                "If it does not change with time, say so with .squeeze()."
            )
    return raster.squeeze(lone)


def _in_one_crs(
    raster: Any, name: Any, axes: list[Axis], columns: Columns
) -> tuple[Any, list[Axis]]:
    """Return the raster, and the axes with their nodes transformed to its CRS if both have one."""
    if georeference.model_crs(columns) is None:
        return raster, axes
    crs = georeference.crs_of(raster, f"covariates[{name!r}]") or georeference.model_crs(columns)
    *others, y_axis, x_axis = axes
    if x_axis.turn is None and is_northing_first([x_axis.label, y_axis.label]):
        x_axis = axes[-2]._replace(name="x")
        y_axis = axes[-1]._replace(name="y")
    x, y, turn = georeference.nodes_in(crs, columns, x_axis.nodes, y_axis.nodes)
    found = {direction(raster[dimension]): dimension for dimension in raster.dims}
    if not {"x", "y"} <= found.keys():  # they may yet have the names of the model's columns
        found = {"x": x_axis.label, "y": y_axis.label}
    x_name, y_name = found["x"], found["y"]
    if x_name not in raster.dims or y_name not in raster.dims:
        return raster, axes  # _in_grid_order will raise
    if x_name in raster.coords and y_name in raster.coords:
        x, y = (nodes / georeference.unit_of(raster[x_name], crs) for nodes in (x, y))
    elif any("GeoTransform" in part.attrs for part in raster.coords.values()):
        raster, x, y = georeference.in_pixels(raster, x_name, y_name, x, y)
        turn = None
    elif x is not x_axis.nodes:
        raise ValueError(
            f"covariates[{name!r}] is in another CRS than the model, but has no coordinates along "
            f"{x_name!r} and {y_name!r}. Give it them with assign_coords."
        )
    y_axis = y_axis._replace(label=y_name, nodes=y)
    x_axis = x_axis._replace(label=x_name, nodes=x, turn=turn)
    return raster, [*others, y_axis, x_axis]


def _by_name(
    given: Any, names: Sequence[Any], shape: tuple[int, ...], spatial_shape: tuple[int, ...]
) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return {} if given is None else given
    if hasattr(given, "dims") and len(names) == 1:
        return {names[0]: given}
    stacked: Array = np.ma.asarray(given, dtype=float)
    if stacked.shape in (spatial_shape, (*spatial_shape, len(names))):
        shape = spatial_shape
    full, flat = (*shape, len(names)), (np.prod(shape), len(names))
    if not names or stacked.shape not in (full, flat, shape if len(names) == 1 else full):
        raise ValueError(f"covariates as an array must have shape {full}; got {stacked.shape}.")
    return dict(zip(names, np.moveaxis(stacked.reshape(full), -1, 0), strict=True))


def _in_grid_order(raster: Any, axes: list[Axis], name: Any) -> Any:
    """Transpose a DataArray to the grid's order of dimensions, which are matched by name."""
    # A grid of this package says in long_name which column each of its dimensions is.
    own = [str(raster[d].attrs.get("long_name", d)) for d in raster.dims]
    canonical, labels = list(map(canonical_name, raster.dims)), [str(axis.label) for axis in axes]
    names, orders = tuple(axis.name for axis in axes), []
    for found, wanted in [
        (own, labels),
        *((canonical, [*map(canonical_name, to)]) for to in (labels, names)),
    ]:
        if sorted(found) == sorted(set(wanted)) and len(found) == len(axes):
            orders.append(raster.transpose(*(raster.dims[found.index(word)] for word in wanted)))
    if not orders:
        raise ValueError(
            f"covariates[{name!r}] has the dimensions {raster.dims}, and the grid has {names}. "
            "Select or rename them, or pass its .values to match by position."
        )
    for ordered in orders:
        if _overlaps(ordered, axes) and (ordered.dims in (orders[0].dims, names)):
            return ordered
    if axes[0].times is None and _overlaps(orders[0].T, axes):
        raise ValueError(
            f"covariates[{name!r}] meets the grid only if its dimensions {raster.dims} change "
            "places. Fit on a data frame whose columns have those names, or rename them."
        )
    return orders[0]


def _overlaps(raster: Any, axes: list[Axis]) -> bool:
    return all(
        dimension not in raster.coords
        or np.isfinite(_positions(raster, dimension, axis, Sampling(to_edges=True))[1]).any()
        for dimension, axis in zip(raster.dims, axes, strict=True)
    )


def _interpolated(read: _CellReader, orders: list[Array], positions: list[Array]) -> Array:
    """Interpolate a raster multilinearly, with NaN beyond its labels and next to missing cells."""
    shape = np.broadcast_shapes(*(at.shape for at in positions))
    if any(np.isnan(at).all() for at in positions):
        return np.full(shape, np.nan)
    if math.prod(shape) > _NODES_AT_ONCE:
        return _interpolated_in_halves(read, orders, positions, shape)
    needed, sides = [], []
    for order, at in zip(orders, positions, strict=True):
        known = np.nan_to_num(at, nan=np.nanmin(at))
        beside = np.array([np.floor(known), np.ceil(known)], dtype=np.intp)
        cells, which = np.unique(order[beside], return_inverse=True)
        needed.append(cells)
        sides.append(which.reshape(2, *at.shape))
    # The raster may be large and on disk, and GDAL reads the whole window round what is needed.
    if math.prod(shape) > 1 and math.prod(np.ptp(cells) + 1.0 for cells in needed) > _CELLS_AT_ONCE:
        return _interpolated_in_halves(read, orders, positions, shape)
    values = read(needed)

    def blend(*corner: Array) -> Array:
        if (index := len(corner)) == len(orders):
            return np.asarray(values[corner])
        below, above = (blend(*corner, side) for side in sides[index])
        return np.asarray(below + positions[index] % 1 * (above - below))

    return blend()


def _interpolated_in_halves(
    read: _CellReader, orders: list[Array], positions: list[Array], shape: tuple[int, ...]
) -> Array:
    axis = int(np.argmax(shape))
    cut = [np.array_split(at, 2, axis) if at.shape[axis] > 1 else [at, at] for at in positions]
    halves = [_interpolated(read, orders, list(half)) for half in zip(*cut, strict=True)]
    return np.concatenate(halves, axis)


def _positions(raster: Any, dimension: Any, axis: Axis, sampling: Sampling) -> tuple[Array, Array]:
    """Return the order that sorts a raster's labels, and each node's fractional index in that.

    The index is NaN for a node beyond the labels.
    """
    if dimension not in raster.coords:
        if (size := raster.sizes[dimension]) != axis.nodes.size:
            raise ValueError(
                f"A covariate has shape {raster.shape} and no labels along {dimension!r}, where "
                f"the grid has {axis.nodes.size} nodes. Give it labels with assign_coords."
            )
        return np.arange(size), np.arange(size, dtype=float).reshape(axis.nodes.shape)
    labels, nodes = _as_numbers(raster[dimension], axis)
    order, turn = labels.argsort(), axis.turn
    labels = labels[order]
    # Labels may have been stored in single precision, whatever their type is now.
    steps = np.diff(np.unique(labels))
    extent = 0 if np.isnan(nodes).all() else np.nanmax(nodes) - np.nanmin(nodes)
    tolerance = min(2e-7 * np.abs(labels).max() + 1e-6 * extent, steps.min(initial=np.inf) / 4)
    if turn and np.ptp(labels) < turn - tolerance:
        # Start east of the widest gap, and close the circle if that is no wider than the others.
        gaps = np.diff(labels, append=labels[0] + turn)
        start = (gaps.argmax() + 1) % len(gaps)
        order, labels = np.roll(order, -start), np.append(labels[start:], labels[:start] + turn)
        if len(gaps) > 2 and gaps.max() <= 1.01 * np.sort(gaps)[-2]:
            order, labels = np.append(order, order[0]), np.append(labels, labels[0] + turn)
    first, last = labels[[0, -1]]
    if sampling.to_edges and axis.times is None and len(steps):
        first, last = first - steps[0] / 2 - tolerance, last + steps[-1] / 2 + tolerance
    if turn:
        beyond = (nodes < first - tolerance) | (nodes > last + tolerance)
        nodes = nodes - turn * beyond * np.floor((nodes + tolerance - first) / turn)
    positions = np.interp(nodes, labels, np.arange(len(labels)))
    nearest = np.rint(np.nan_to_num(positions)).astype(np.intp)
    is_served = (nodes >= first) & (nodes <= last)
    if axis.times is not None and len(steps):
        is_served &= _is_between_close_times(labels, nodes, axis)
    positions = np.where(is_served, nearest if sampling.is_nearest else positions, np.nan)
    return order, np.where(np.abs(nodes - labels[nearest]) <= tolerance, nearest, positions)


def _is_between_close_times(labels: Array, nodes: Array, axis: Axis) -> Array:
    """Whether each time lies in an interval of at most three of a raster's usual steps."""
    steps = np.diff(labels)
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    after = labels.searchsorted(nodes).clip(1, len(steps))
    is_daily = axis.times is not None and axis.times.dtype.kind == "M" and usual == 1
    if is_daily and np.allclose((nodes - labels[0]) % 1, 0.5):
        warn(
            "A daily raster is stamped twelve hours from the grid's times, so each time gets the "
            "mean of two days. If a stamp stands for its whole day, move it with "
            "raster.assign_coords(time=raster.time.dt.floor('D')).",
            DataWarning,
        )
    return np.asarray(steps[after - 1] <= _MOST_STEPS_BRIDGED * usual)


def _labels(coordinate: Any, axis: Axis) -> Array:
    """A raster's labels. Its times are in UTC unless they have a zone, as CF prescribes."""
    if getattr(coordinate.dtype, "tz", None) is None:
        return np.asarray(coordinate)
    if not axis.has_zone:
        raise ValueError(
            "A covariate's times have a time zone, and the model's have none. Fit on times with "
            "their zone, or give the raster local times without one."
        )
    return np.asarray(coordinate.to_index().tz_convert(None))


def _as_numbers(coordinate: Any, axis: Axis) -> tuple[Array, Array]:
    """Return a raster's labels and the grid's nodes as numbers on one scale."""
    labels = _labels(coordinate, axis)
    if axis.times is None or axis.times.dtype.kind == "f":
        if labels.dtype.kind not in "mMO":
            return labels.astype(float), axis.nodes
    elif labels.dtype.kind == axis.times.dtype.kind:
        day, times = np.timedelta64(1, "D"), axis.times.reshape(axis.nodes.shape)
        return (labels - axis.times[0]) / day, (times - axis.times[0]) / day
    raise ValueError(
        f"A covariate's labels along {axis.name!r} have the type {type(labels[0]).__module__}."
        f"{type(labels[0]).__name__}, unlike the grid's. Convert them, or pass its .values to "
        "match by position."
    )
