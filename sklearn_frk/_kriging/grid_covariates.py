"""Covariates at the nodes of a grid, from numbers, arrays or DataArrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.design import Columns
from .._utils.typing import Array
from . import georeference

_SYNONYMS = {
    "x": {"lon", "long", "lng", "longitude", "easting", "east"},
    "y": {"lat", "latitude", "northing", "north"},
}


class Axis(NamedTuple):
    """One dimension of a grid."""

    name: str
    label: Any  # of its column in X
    nodes: Array
    times: Array | None = None  # the nodes as the user counts time, if this is the time


def covariates_on_grid(
    given: Any, names: Sequence[Any], axes: list[Axis], columns: Columns
) -> list[Array]:
    """For each name, values that broadcast to the grid's shape, with NaN in the gaps."""
    shape = tuple(len(axis.nodes) for axis in axes)
    lasting = axes[axes[0].times is not None :]  # what a layer that never changes lies over
    by_name = _by_name(given, names, shape, shape[-len(lasting) :])
    if set(by_name) != set(names):
        raise ValueError(
            f"This model needs covariates {list(names)} on the grid, but got {list(by_name)}. "
            f"Pass covariates as a dict of numbers or arrays of shape {shape}."
        )
    layers: list[Array] = []
    for name in names:
        values = by_name[name]
        if getattr(values, "dims", ()):  # a DataArray
            if values.ndim > 1 and georeference.is_in_other_crs(values, columns):
                values = _reprojected(values, axes, columns)
            is_timed = {"time", axes[0].label} & set(values.dims)
            over = axes[: values.ndim if values.ndim == 1 else None] if is_timed else lasting
            values = _at_nodes(_in_grid_order(values, over, name), over)
            if len(over) == 1 < len(axes) and over is not lasting:  # one series for all places
                values = np.broadcast_to(values, shape[::-1]).T
        if np.shape(values) not in ((), shape, shape[-len(lasting) :]):
            raise ValueError(
                f"covariates[{name!r}] has shape {np.shape(values)}, not the grid's {shape}."
            )
        layers.append(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    return layers


def _reprojected(raster: Any, axes: list[Axis], columns: Columns) -> Any:
    """Decoded first, since resampling would blend fill values with readings."""
    decoded = raster.copy(data=_decoded(raster))
    decoded.attrs = {key: raster.attrs[key] for key in raster.attrs.keys() & {"grid_mapping"}}
    decoded.encoding = {
        key: raster.encoding[key] for key in raster.encoding.keys() & {"grid_mapping"}
    }
    warped = georeference.reprojected(decoded, columns, axes[-1].nodes, axes[-2].nodes)
    return warped.rename({"x": axes[-1].name, "y": axes[-2].name})


def _by_name(
    given: Any, names: Sequence[Any], shape: tuple[int, ...], lasting: tuple[int, ...]
) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return {} if given is None else given
    if hasattr(given, "dims") and len(names) == 1:
        return {names[0]: given}
    stacked: Array = np.ma.asarray(given, dtype=float)
    if stacked.shape in (lasting, (*lasting, len(names))):
        shape = lasting
    full, flat = (*shape, len(names)), (np.prod(shape), len(names))
    if not names or stacked.shape not in (full, flat, shape if len(names) == 1 else full):
        raise ValueError(f"covariates as an array must have shape {full}; got {stacked.shape}.")
    return dict(zip(names, np.moveaxis(stacked.reshape(full), -1, 0), strict=True))


def _in_grid_order(raster: Any, axes: list[Axis], name: Any) -> Any:
    """A DataArray with the grid's dimensions first to last. Position alone would be a guess."""
    if raster.ndim > len(axes):  # a GeoTIFF's only band, or a single time
        lone = [d for d in raster.dims if raster.sizes[d] == 1 and _meaning(d) not in list("xyz")]
        raster = raster.squeeze(lone)
    # A grid of this package says in long_name which column each of its dimensions is.
    own = [str(raster[d].attrs.get("long_name", d)) for d in raster.dims]
    words, labels = list(map(_meaning, raster.dims)), [str(axis.label) for axis in axes]
    names, orders = tuple(axis.name for axis in axes), []
    for found, wanted in [
        (own, labels),
        *((words, [*map(_meaning, to)]) for to in (labels, names)),
    ]:
        if sorted(found) == sorted(set(wanted)) and len(found) == len(axes):
            orders.append(raster.transpose(*(raster.dims[found.index(word)] for word in wanted)))
    if not orders:
        raise ValueError(
            f"covariates[{name!r}] has the dimensions {raster.dims}, and the grid has {names}. "
            "Select or rename them, or pass its .values to match by position."
        )
    for ordered in orders:
        if _meets(ordered, axes) and (ordered.dims in (orders[0].dims, names)):
            return ordered
    if axes[0].times is None and _meets(orders[0].T, axes):
        raise ValueError(
            f"covariates[{name!r}] meets the grid only if its dimensions {raster.dims} change "
            "places. Fit on a data frame whose columns have those names, or rename them."
        )
    return orders[0]


def _meaning(name: Any) -> str:
    word = str(name).lower()
    return next((axis for axis, words in _SYNONYMS.items() if word in words), word)


def _meets(raster: Any, axes: list[Axis]) -> bool:
    return all(
        dimension not in raster.coords or np.isfinite(_positions(raster[dimension], axis)[1]).any()
        for dimension, axis in zip(raster.dims, axes, strict=True)
    )


def _at_nodes(raster: Any, axes: list[Axis]) -> Array:
    """Linear interpolation along each axis that has labels, with NaN beyond them and at no data."""
    shares = {}
    for index, (dimension, axis) in enumerate(zip(raster.dims, axes, strict=True)):
        if dimension in raster.coords:
            order, positions = _positions(raster[dimension], axis)
            known = np.nan_to_num(positions)
            sides = np.concatenate([np.floor(known), np.ceil(known)]).astype(np.intp)
            # Only what is needed is read, since the raster may be large and on disk.
            needed, sides = np.unique(order[sides], return_inverse=True)
            raster, shares[index] = raster.isel({dimension: needed}), (sides, positions % 1)
    values = _decoded(raster)
    for index, (sides, share) in shares.items():
        below, above = (np.moveaxis(values, index, -1)[..., side] for side in np.split(sides, 2))
        values = np.moveaxis(below + share * (above - below), -1, index)
    return values


def _positions(coordinate: Any, axis: Axis) -> tuple[Array, Array]:
    """The labels' rising order, and each node's fractional place in it, or NaN beyond its ends."""
    labels, nodes = _as_numbers(np.asarray(coordinate), axis)
    # Labels may have been stored in single precision, whatever their type is now.
    steps = np.diff(np.unique(labels))
    slack = min(2e-7 * np.abs(labels).max() + 1e-6 * np.ptp(nodes), steps.min(initial=np.inf) / 4)
    order = labels.argsort()
    labels = labels[order]
    if axis.name == "lon" and np.ptp(labels) < 360 - slack:
        # Start east of the widest gap, and close the circle if that is no wider than the others.
        gaps = np.diff(labels, append=labels[0] + 360)
        start = (gaps.argmax() + 1) % len(gaps)
        order, labels = np.roll(order, -start), np.append(labels[start:], labels[:start] + 360)
        if len(gaps) > 2 and gaps.max() <= 1.01 * np.sort(gaps)[-2]:
            order, labels = np.append(order, order[0]), np.append(labels, labels[0] + 360)
    if axis.name == "lon":
        beyond = (nodes < labels[0] - slack) | (nodes > labels[-1] + slack)
        nodes = nodes - 360 * beyond * np.floor((nodes + slack - labels[0]) / 360)
    positions = np.interp(nodes, labels, np.arange(len(labels)))
    nearest = np.rint(positions).astype(np.intp)
    positions[(nodes < labels[0]) | (nodes > labels[-1])] = np.nan
    return order, np.where(np.abs(nodes - labels[nearest]) <= slack, nearest, positions)


def _as_numbers(labels: Array, axis: Axis) -> tuple[Array, Array]:
    """A raster's labels, and the grid's nodes, on one scale."""
    if axis.times is None or axis.times.dtype.kind == "f":
        if labels.dtype.kind not in "mMO":
            return labels.astype(float), axis.nodes
    elif labels.dtype.kind == axis.times.dtype.kind:
        day = np.timedelta64(1, "D")
        return (labels - axis.times[0]) / day, (axis.times - axis.times[0]) / day
    raise ValueError(
        f"A covariate's labels along {axis.name!r} have the type {labels.dtype}, unlike the "
        "grid's. Convert them, or pass its .values to match by position."
    )


def _decoded(raster: Any) -> Array:
    """The values in their own units, where the reader has left fill values or packing in them."""
    stored, attributes = np.asarray(raster), raster.attrs
    values = stored.astype(float)
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        for fill in np.ravel(np.array(attributes.get(key, ()), dtype=float)):
            values[np.isclose(values, fill, rtol=1e-7 * (stored.dtype.kind == "f"), atol=0)] = (
                np.nan
            )
    least, most = attributes.get("valid_range", (-np.inf, np.inf))
    if str(attributes.get("_Unsigned")).lower() == "true":
        values[values < 0] += 2.0 ** (8 * stored.itemsize)
    elif stored.dtype.kind in "iu":  # a reader that unpacks leaves these limits in packed units
        least, most = attributes.get("valid_min", least), attributes.get("valid_max", most)
        values[(values < least) | (values > most)] = np.nan
    return np.asarray(values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0))
