"""Covariates at the nodes of a grid, from numbers, arrays or DataArrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.typing import Array

_SYNONYMS = [{"x", "lon", "long", "longitude", "easting"}, {"y", "lat", "latitude", "northing"}]


def covariates_on_grid(given: Any, names: Sequence[Any], axes: dict[str, Array]) -> list[Array]:
    """A number or an array of the grid's shape for each name, with NaN in the gaps."""
    shape = tuple(map(len, axes.values()))
    by_name = _by_name(given, names, shape)
    if set(by_name) != set(names):
        raise ValueError(
            f"This model needs covariates {list(names)} on the grid, but got {list(by_name)}. "
            f"Pass covariates as a dict of numbers or arrays of shape {shape}."
        )
    layers: list[Array] = []
    for name in names:
        values = by_name[name]
        if getattr(values, "dims", ()):  # a DataArray
            values = _at_nodes(_renamed(values, list(axes), name), axes)
        if np.shape(values) not in ((), shape):
            raise ValueError(
                f"covariates[{name!r}] has shape {np.shape(values)}, not the grid's {shape}."
            )
        layers.append(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    return layers


def _by_name(given: Any, names: Sequence[Any], shape: tuple[int, ...]) -> Mapping[Any, Any]:
    if given is None or isinstance(given, Mapping):
        return {} if given is None else given
    if hasattr(given, "dims") and len(names) == 1:
        return {names[0]: given}
    stacked: Array = np.ma.asarray(given, dtype=float)
    full, flat = (*shape, len(names)), (np.prod(shape), len(names))
    if not names or stacked.shape not in (full, flat, shape if len(names) == 1 else full):
        raise ValueError(f"covariates as an array must have shape {full}; got {stacked.shape}.")
    return dict(zip(names, np.moveaxis(stacked.reshape(full), -1, 0), strict=True))


def _renamed(field: Any, axes: list[str], name: Any) -> Any:
    """A DataArray over the grid's dimensions. Taken by position, it might lie upside down."""
    meanings = {axis: axis for axis in axes}
    meanings |= {
        word: axis for axis in axes for words in _SYNONYMS if axis in words for word in words
    }
    found = [meanings.get(str(dimension).lower()) for dimension in field.dims]
    if len(found) != len(axes) or set(found) != set(axes):
        raise ValueError(
            f"covariates[{name!r}] has the dimensions {field.dims}, and the grid has "
            f"{tuple(axes)}. Select or rename them, or pass its .values to match by position."
        )
    # Scalar and two-dimensional coordinates might already bear those names.
    return field.reset_coords(drop=True).rename(dict(zip(field.dims, found, strict=True)))


def _at_nodes(field: Any, axes: dict[str, Array]) -> Any:
    """A DataArray at the nodes, interpolated along each axis whose labels are not the nodes."""
    for axis, nodes in axes.items():
        if axis not in field.coords:
            continue
        labels, slack = np.asarray(field[axis], dtype=float), 1e-6 * np.ptp(nodes)
        if labels.shape == nodes.shape and np.abs(labels - nodes).max() <= slack:
            continue
        if axis == "lon":  # in the labels' own convention, and across their seam if they go round
            nodes = nodes - 360 * np.floor((nodes - labels.min()) / 360)
            if 0 < 360 - np.ptp(labels) <= 1.01 * np.diff(np.sort(labels)).max(initial=0):
                field = field.isel(lon=[*range(len(labels)), labels.argmin()])
                field = field.assign_coords(lon=np.append(labels, labels.min() + 360))
        field = field.interp({axis: nodes})
    return field.transpose(*axes)
