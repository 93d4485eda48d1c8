"""``raster_to_rows``, in memory and on Dask."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._grids.packing import units_of
from .._input.arguments import check_option
from .layout import Raster, has_every_layer

_Y = "_y"
_WEIGHT = "_weight"


def raster_to_rows(
    raster: Any, std: Any = None, covariates: Any = None, support: str = "point"
) -> tuple[Any, Any, Any]:
    """Turn a raster into the arguments of ``fit``. This needs the extra ``geo``.

    Parameters
    ----------
    raster : xarray.DataArray
        Over (y, x) or (lat, lon), and optionally a time. Cells that are NaN, nodata, outside the
        valid range, or a large fill code such as −9999 give no row.
    std : float, array or DataArray, default=None
        The standard deviation of each cell's error, on the raster's own cells.
    covariates : dict, Dataset or DataArray, default=None
        Rasters by name, which are read at the cells' centres as in `predict_grid`. A cell in which
        one has no value gives no row.
    support : {"point", "cell"}, default="point"
        Whether a value is a reading at its cell's centre, or the mean over its cell.

    Returns
    -------
    X : geopandas.GeoDataFrame
        The points or the cells in the raster's CRS, then any column ``"time"``, then the
        covariates. The rows of several rasters can be joined by ``pandas.concat``. A raster in Dask
        chunks gives a Dask data frame, with the columns ``x`` and ``y`` or ``lon`` and ``lat``.
    y : pandas.Series
        The values, with the raster's name and units.
    weight : pandas.Series
        1 / std², or 1. With ``noise_variance=1``, the errors are then taken as given.
    """
    check_option("support", support, ("point", "cell"))
    checked = Raster.of(raster, std, covariates)
    if checked.values.chunks is None:
        X, y, weight = _in_memory(checked, support)
    elif support == "point":
        X, y, weight = _on_dask(checked)
    else:
        raise ValueError(
            "A fit on Dask takes only points, so support='cell' needs the raster in memory. Use "
            "raster.compute(), or support='point'."
        )
    y = y.rename(checked.values.name)
    units = units_of(checked.values)
    if units is not None:
        y.attrs = {"units": units}
    return X, y, weight.rename("weight")


def _in_memory(raster: Raster, support: str) -> tuple[Any, Any, Any]:
    import geopandas

    table, is_read = _table(raster)
    if not len(table):
        raise ValueError(
            "The raster has no cell with a reading and all its covariates. Check its nodata value "
            "and its valid range, and that the covariates cover it."
        )
    x, y = (table.pop(name) for name in raster.coordinate_names)
    shapes = raster.boxes(is_read) if support == "cell" else geopandas.points_from_xy(x, y)
    values = table.pop(_Y)
    weight = table.pop(_WEIGHT)
    table.insert(0, "geometry", geopandas.GeoSeries(shapes, crs=raster.crs))
    return geopandas.GeoDataFrame(table), values, weight


def _table(raster: Raster) -> tuple[Any, Any]:
    """The rows with their values and weights, and the mask of their cells."""
    values, std = raster.readings()
    layers = raster.layers()
    is_read = ~np.isnan(values) & has_every_layer(layers)
    table = raster.table(is_read, layers)
    table[_Y] = values[is_read]
    table[_WEIGHT] = 1.0 if std is None else std[is_read] ** -2
    return table, is_read


def _on_dask(raster: Raster) -> tuple[Any, Any, Any]:
    """The rows as a partition for each chunk."""
    import dask
    import dask.dataframe
    from dask.array.core import slices_from_chunks

    def chunk(index: tuple[slice, ...]) -> tuple[Any, Any]:
        return raster.values[index], None if raster.std is None else raster.std[index]

    def task(values: Any, std: Any) -> Any:
        # A computed DataArray has lost the encoding that says how its file was packed.
        encodings = values.encoding, None if std is None else std.encoding
        return dask.delayed(_chunk_table)(values, std, encodings, raster.covariates, raster.crs)

    tasks = [task(*chunk(index)) for index in slices_from_chunks(raster.values.chunks)]
    corner = chunk((slice(1),) * raster.values.ndim)
    meta, _ = _table(replace(raster, values=corner[0], std=corner[1]))
    table = dask.dataframe.from_delayed(tasks, meta=meta[:0])
    return table.drop(columns=[_Y, _WEIGHT]), table[_Y], table[_WEIGHT]


def _chunk_table(values: Any, std: Any, encodings: Any, covariates: Any, crs: Any) -> Any:
    values.encoding = encodings[0]
    if std is not None:
        std.encoding = encodings[1]
    return _table(Raster(values, std, covariates, crs))[0]
