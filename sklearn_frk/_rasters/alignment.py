"""A raster's errors and covariates, labelled as the raster is."""

from typing import Any

import numpy as np

from .._grids.legends import is_paired_with_legend
from .._grids.positions import LABEL_ROUNDING

_MICROSECONDS_PER_DAY = 864e8


def plain_times(index: Any) -> Any:
    """An index of times as it is, or as days since 1970 if it has a climate model's calendar."""
    return index.asi8 / _MICROSECONDS_PER_DAY if hasattr(index, "calendar") else index


def aligned_covariates(covariates: Any, raster: Any, horizontal: tuple[Any, ...]) -> dict[Any, Any]:
    """The covariates by name, with labels on plain arrays and with plain times."""
    if covariates is None:
        return {}
    if hasattr(covariates, "dims") and not hasattr(covariates, "keys"):
        covariates = {covariates.name or "covariate": covariates}

    def aligned(layer: Any, name: Any) -> Any:
        if is_paired_with_legend(layer):
            return aligned(layer[0], name), layer[1]
        if not np.ndim(layer):
            return layer
        layer = _labelled(layer, f"covariates[{name!r}]", raster, horizontal)
        calendars = {name: own for name, own in layer.indexes.items() if hasattr(own, "calendar")}
        return layer.assign_coords({name: plain_times(own) for name, own in calendars.items()})

    return {name: aligned(layer, name) for name, layer in covariates.items()}


def aligned_errors(std: Any, raster: Any, values: Any) -> Any:
    """The errors as a DataArray over the cells of ``values``, which is the raster in order."""
    import xarray

    std = _labelled(std, "std", raster, values.dims[-2:])
    std = std.squeeze(
        [name for name in std.dims if name not in values.dims and std.sizes[name] == 1]
    )
    for name in values.dims[-2:]:
        if name in std.indexes and _are_equal_but_for_rounding(std[name], values[name]):
            std = std.assign_coords({name: values[name].variable})
    try:
        std, _ = xarray.align(std, values, join="exact")
        spread = std.broadcast_like(values).transpose(*values.dims)
    except ValueError as error:
        raise ValueError(
            "std must lie on the raster's own cells. Bring it there with "
            ".rio.reproject_match(raster), or .reindex_like(raster, method='nearest')."
        ) from error
    spread.encoding = std.encoding
    return spread


def _labelled(layer: Any, subject: str, raster: Any, horizontal: tuple[Any, ...]) -> Any:
    """A DataArray as it is, or a plain array with the raster's labels, in the raster's order."""
    import xarray

    if hasattr(layer, "dims"):
        return layer
    long = [name for name in raster.dims if name in horizontal or raster.sizes[name] > 1]
    flat = [name for name in raster.dims if name in horizontal]
    for names in (raster.dims, long, flat, ()):
        if np.shape(layer) == tuple(raster.sizes[name] for name in names):
            coords = {name: raster[name].variable for name in names if name in raster.coords}
            return xarray.DataArray(layer, coords, names)
    raise ValueError(f"{subject} has the shape {np.shape(layer)}, not the raster's {raster.shape}.")


def _are_equal_but_for_rounding(labels: Any, others: Any) -> bool:
    if labels.shape != others.shape:
        return False
    rounding = LABEL_ROUNDING * np.abs(others.values).max()
    return bool(np.abs(labels.values - others.values).max() <= rounding)
