"""A grid on the Earth: its CRS by the CF conventions, rasters in another CRS, and its mask."""

from typing import Any

import numpy as np

from .._data.design import Columns
from .._geometry import Sphere
from .._utils.typing import Array

_WGS_84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}


def grid_mapping(columns: Columns) -> dict[str, Any] | None:
    """The attributes of a CRS. Longitudes and latitudes without one are taken to be WGS 84."""
    if columns.crs is None:
        return _WGS_84 if isinstance(columns.geometry.space, Sphere) else None
    import pyproj

    return dict(pyproj.CRS(columns.crs).to_cf())


def is_in_other_crs(raster: Any, columns: Columns) -> bool:
    """Whether a DataArray says that its coordinates are not the grid's."""
    notes = [part.attrs for part in raster.coords.values()]
    own = next(
        (note[key] for note in notes for key in ("crs_wkt", "spatial_ref") if key in note), None
    )
    mapping = grid_mapping(columns)
    if own is None or mapping is None or own == mapping["crs_wkt"]:
        return False
    if columns.crs is None:  # its datum is a guess, so any longitude and latitude will do
        return not str(own).startswith("GEO")
    import pyproj

    return not pyproj.CRS(own).equals(columns.crs, ignore_axis_order=True)


def reprojected(raster: Any, columns: Columns, x: Array, y: Array) -> Any:
    """A raster of floats at the nodes of a grid, by bilinear resampling, with NaN beyond it."""
    try:
        import rioxarray  # noqa: F401
        from affine import Affine
        from rasterio.enums import Resampling
    except ImportError as error:
        raise ImportError(
            "A covariate is in another CRS than the model, and reprojecting it needs rioxarray: "
            "install it with `pip install rioxarray`."
        ) from error

    mapping = grid_mapping(columns)
    assert mapping is not None
    dx, dy = (np.ptp(nodes) / max(len(nodes) - 1, 1) or 1e-6 for nodes in (x, y))
    raster = raster.transpose(..., raster.rio.y_dim, raster.rio.x_dim).rio.write_nodata(np.nan)
    warped = raster.rio.reproject(
        mapping["crs_wkt"],
        shape=(len(y), len(x)),
        transform=Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2),
        resampling=Resampling.bilinear,
    )
    return warped.drop_vars(["x", "y"])


def bounds(polygons: Array, is_on_sphere: bool) -> Array:
    """West and east, then south and north; on the sphere, leaving out the widest gap."""
    import shapely

    west, south, east, north = shapely.bounds(polygons).T
    if is_on_sphere:
        order = west.argsort()
        west, reached = west[order], np.maximum.accumulate(east[order])
        gaps = np.append(west[1:], west[0] + 360) - reached
        turns = 360 * (np.arange(len(west)) <= gaps.argmax()) * (gaps.max() > gaps[-1] + 90)
        west, east = west + turns, east[order] + turns
    return np.array([[west.min(), east.max()], [south.min(), north.max()]])


def is_inside(polygons: Array, x: Array, y: Array, is_on_sphere: bool) -> Array:
    """For each node of a grid, in shape (y, x). A node on the boundary is inside."""
    import shapely

    inside = np.zeros((len(y), len(x)), dtype=bool)
    for polygon, (west, south, east, north) in zip(polygons, shapely.bounds(polygons), strict=True):
        own = x - 360 * np.floor((x - west) / 360) if is_on_sphere else x
        rows, columns = np.ix_((y >= south) & (y <= north), (own >= west) & (own <= east))
        shapely.prepare(polygon)
        inside[rows, columns] |= shapely.intersects_xy(polygon, own[columns], y[rows])
    return inside
