"""Where a grid's nodes lie among a raster's labels, along one dimension."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array
from .._utils.warning import warn
from ..exceptions import DataWarning
from .axes import Axis, east_of_widest_gap

_MOST_STEPS_BRIDGED = 3
LABEL_ROUNDING = 2e-7  # of single precision, relative to the labels
_NODE_ROUNDING = 1e-6  # relative to the grid's extent
_EQUAL_GAPS = 1.01  # the greatest ratio of two gaps that count as equally wide


class Sampling(NamedTuple):
    """How a raster is read between and beyond the centres of its cells."""

    is_nearest: bool = False  # or else it is interpolated
    to_edges: bool = False  # whether the outer cells serve to their edges
    may_be_codes: bool = False  # whether the training values allow that it is a class raster
    seen: Array | None = None  # the covariate's values at training sites, if they are known


def node_positions(
    raster: Any, dimension: Any, axis: Axis, sampling: Sampling
) -> tuple[Array, Array]:
    """Return the order that sorts a raster's labels, and each node's fractional index in that.

    The index is NaN for a node beyond the labels.
    """
    if dimension not in raster.coords:
        size = raster.sizes[dimension]
        if size != axis.nodes.size:
            raise ValueError(
                f"A covariate has shape {raster.shape} and no labels along {dimension!r}, where "
                f"the grid has {axis.nodes.size} nodes. Give it labels with assign_coords."
            )
        return np.arange(size), np.arange(size, dtype=float).reshape(axis.nodes.shape)
    labels, nodes = _as_numbers(raster[dimension], axis)
    order = labels.argsort()
    labels = labels[order]
    steps = np.diff(np.unique(labels))
    tolerance = _tolerance(labels, nodes, steps)
    period = axis.period
    if period and np.ptp(labels) < period - tolerance:
        order, labels = _unwrapped_longitudes(order, labels, period)
    first = labels[0]
    last = labels[-1]
    if sampling.to_edges and not axis.is_time and len(steps):
        first = first - steps[0] / 2 - tolerance
        last = last + steps[-1] / 2 + tolerance
    if period:
        is_beyond = (nodes < first - tolerance) | (nodes > last + tolerance)
        turns = np.floor((nodes + tolerance - first) / period)
        nodes = np.where(is_beyond, nodes - period * turns, nodes)
    positions = np.interp(nodes, labels, np.arange(len(labels)))
    nearest = np.rint(np.nan_to_num(positions)).astype(np.intp)
    is_covered = (nodes >= first) & (nodes <= last)
    if axis.is_time and len(steps):
        is_covered &= _is_between_close_times(labels, nodes, axis)
    positions = np.where(is_covered, nearest if sampling.is_nearest else positions, np.nan)
    is_on_label = np.abs(nodes - labels[nearest]) <= tolerance
    return order, np.where(is_on_label, nearest, positions)


def _tolerance(labels: Array, nodes: Array, steps: Array) -> float:
    """Return the distance within which a node lies on a label: at most a quarter of a cell."""
    # Labels may have been stored in single precision, whatever their type is now.
    extent = 0 if np.isnan(nodes).all() else np.nanmax(nodes) - np.nanmin(nodes)
    rounding = LABEL_ROUNDING * np.abs(labels).max() + _NODE_ROUNDING * extent
    return float(min(rounding, steps.min(initial=np.inf) / 4))


def _unwrapped_longitudes(order: Array, labels: Array, period: float) -> tuple[Array, Array]:
    """Return sorted longitudes and their order, begun again east of their widest gap.

    If that is no wider than the others, they span the globe, and the first is repeated at the end.
    """
    order, labels = east_of_widest_gap(order, labels, period)
    gaps = np.diff(labels, append=labels[0] + period)
    if len(gaps) > 2 and gaps.max() <= _EQUAL_GAPS * np.sort(gaps)[-2]:
        order = np.append(order, order[0])
        labels = np.append(labels, labels[0] + period)
    return order, labels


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


def raster_labels(coordinate: Any, axis: Axis) -> Array:
    """Return a raster's labels. Its times are in UTC unless they have a zone, as CF prescribes."""
    if getattr(coordinate.to_index(), "tz", None) is None:
        return np.asarray(coordinate)
    if not axis.has_zone:
        raise ValueError(
            "A covariate's times have a time zone, and the model's have none. Fit on times with "
            "their zone, or give the raster local times without one."
        )
    return np.asarray(coordinate.to_index().tz_convert(None))


def _as_numbers(coordinate: Any, axis: Axis) -> tuple[Array, Array]:
    """Return a raster's labels and the grid's nodes as numbers on one scale."""
    labels = raster_labels(coordinate, axis)
    if axis.times is None or axis.times.dtype.kind == "f":
        if labels.dtype.kind not in "mMO":
            return labels.astype(float), axis.nodes
    elif labels.dtype.kind == axis.times.dtype.kind:
        day = np.timedelta64(1, "D")
        times = axis.times.reshape(axis.nodes.shape)
        return (labels - axis.times[0]) / day, (times - axis.times[0]) / day
    raise ValueError(
        f"A covariate's labels along {axis.name!r} have the type {type(labels[0]).__module__}."
        f"{type(labels[0]).__name__}, unlike the grid's. Convert them, or pass its .values to "
        "match by position."
    )
