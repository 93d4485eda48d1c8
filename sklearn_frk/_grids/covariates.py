"""Covariates at the nodes of a grid, from numbers, labels, arrays or DataArrays."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._data.levels import level_codes
from .._utils.typing import Array
from .axes import Axis, shape_of, spatial_axes
from .legends import is_paired_with_legend, legend_of, raster_of, relabelled
from .packing import without_fill_codes
from .positions import Sampling
from .rasters import sampled


def covariates_on_grid(
    given: Any,
    names: Sequence[Any],
    axes: list[Axis],
    columns: Columns,
    samplings: Mapping[Any, Sampling],
) -> list[Array]:
    """Return each named covariate as an array that broadcasts to the grid, with NaN in the gaps."""
    by_name = _by_name(given, names, axes)
    if set(by_name) != set(names):
        raise ValueError(
            f"This model needs covariates {list(names)} on the grid, but got {list(by_name)}. "
            f"Pass covariates as a dict of numbers or arrays of shape {shape_of(axes)}. "
            "If a column was not meant as a covariate, drop it from X and fit again."
        )
    layout = columns.layout
    all_names = layout.names or range(len(layout.labels))
    levels = dict(zip(all_names, layout.labels, strict=False))
    layers = []
    for name in names:
        raster = raster_of(by_name[name])
        legend = _needed_legend(by_name[name], name, levels.get(name) or [])
        if legend:
            codes = np.array(list(legend), dtype=float)
            by_cell = Sampling(is_nearest=True, to_edges=True, seen=codes)
            layers.append(relabelled(_on_grid(raster, name, axes, columns, by_cell), legend, name))
        else:
            layers.append(_on_grid(raster, name, axes, columns, samplings[name]))
    return layers


def _needed_legend(layer: Any, name: Any, levels: list[Any]) -> Mapping[Any, Any]:
    """Return the legend by which a covariate's codes become the training ``levels``, if any."""
    is_text = [isinstance(level, str) for level in levels]
    legend = legend_of(layer) if is_paired_with_legend(layer) or any(is_text) else {}
    raster = raster_of(layer)
    is_numeric_raster = getattr(raster, "dims", ()) and raster.dtype.kind not in "OUS"
    if is_numeric_raster and levels and all(is_text) and not legend:
        raise ValueError(
            f"covariates[{name!r}] holds numbers, but the training rows held text. Pair the "
            "raster with the labels of its codes, as in (raster, {1: 'clay'})."
        )
    return legend


def _on_grid(
    values: Any, name: Any, axes: list[Axis], columns: Columns, sampling: Sampling
) -> Array:
    """Return one covariate as floats, from a number, a label, an array or a DataArray."""
    if getattr(values, "dims", ()):
        if sampling.is_nearest and values.dtype.kind in "OUS":
            values = values.copy(data=level_codes(values.values))
        return sampled(values, name, axes, columns, sampling)
    shape = shape_of(axes)
    if sampling.is_nearest:
        values = level_codes(values)
    elif isinstance(values, str | PathLike):
        raise ValueError(
            f"covariates[{name!r}] is a path. Open it first, with rioxarray.open_rasterio or "
            "xarray.open_dataarray."
        )
    elif np.shape(values) not in ((), shape, shape_of(spatial_axes(axes))):
        raise ValueError(
            f"covariates[{name!r}] has shape {np.shape(values)}, not the grid's {shape}."
        )
    numbers: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return without_fill_codes(numbers, sampling.seen, numbers) if numbers.ndim else numbers


def _by_name(given: Any, names: Sequence[Any], axes: list[Axis]) -> Mapping[Any, Any]:
    """Return the covariates by name, also if they are given as one DataArray or stacked array."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return given
    if hasattr(given, "dims") and len(names) == 1:
        return {names[0]: given}
    stacked: Array = np.ma.asarray(given, dtype=float)
    spatial_shape = shape_of(spatial_axes(axes))
    is_constant_in_time = stacked.shape in (spatial_shape, (*spatial_shape, len(names)))
    shape = spatial_shape if is_constant_in_time else shape_of(axes)
    full = (*shape, len(names))
    allowed = [full, (math.prod(shape), len(names))]
    if len(names) == 1:
        allowed.append(shape)
    if not names or stacked.shape not in allowed:
        raise ValueError(f"covariates as an array must have shape {full}; got {stacked.shape}.")
    return dict(zip(names, np.moveaxis(stacked.reshape(full), -1, 0), strict=True))
