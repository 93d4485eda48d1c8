"""A grid's CRS by the CF conventions, its nodes in a raster's CRS, and its mask of polygons."""

import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._geometry import Sphere
from .._utils.typing import Array
from .._utils.warning import warn

_WGS_84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
}
_CRS_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}  # any of which marks a grid mapping
_PLANAR_AXES = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
_GEOGRAPHIC_AXES = [
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
]


def grid_mapping(columns: Columns) -> dict[str, Any] | None:
    """Return the CF attributes of the model's CRS. Degrees without a CRS are taken as WGS 84."""
    if columns.crs is None:
        return _WGS_84 if isinstance(columns.geometry.space, Sphere) else None
    import pyproj

    return dict(pyproj.CRS(columns.crs).to_cf())


def horizontal_axes(columns: Columns) -> list[dict[str, str]]:
    """Return the CF attributes of the first two coordinates."""
    if columns.crs is None:
        return _GEOGRAPHIC_AXES if isinstance(columns.geometry.space, Sphere) else _PLANAR_AXES
    import pyproj

    crs = pyproj.CRS(columns.crs)
    if not crs.is_geographic:  # the CRS's own axes may be in any order, or point south and west
        return [axis | {"units": crs.cs_to_cf()[0]["units"]} for axis in _PLANAR_AXES]
    names = [axis["standard_name"] for axis in _GEOGRAPHIC_AXES]
    if crs.is_derived:  # a rotated pole
        return [{"standard_name": f"grid_{name}", "units": "degrees"} for name in names]
    if (period := _longitude_period(crs)) != 360:
        return [{"standard_name": name, "units": f"{360 / period:g} degree"} for name in names]
    return _GEOGRAPHIC_AXES


def crs_of(raster: Any, name: Any) -> Any:
    """Return the ``pyproj.CRS`` that a DataArray states in any way rioxarray reads, or None."""
    named = raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping"))
    # Arithmetic drops the mapping's name from the encoding, but leaves the coordinate.
    keys = sorted(raster.coords, key=lambda key: key != (named or "spatial_ref"))
    mappings = [raster[key].attrs for key in keys if _CRS_KEYS & raster[key].attrs.keys()]
    attributes = mappings[0] if mappings else {}
    text = attributes.get("crs_wkt") or attributes.get("spatial_ref") or raster.attrs.get("crs")
    problem = f"names the grid mapping {named!r}, but does not hold it" if named else None
    if attributes or text is not None:
        if find_spec("pyproj") is None:  # then the model has no CRS, and is in degrees
            if str(text or attributes.get("grid_mapping_name")).startswith(("GEO", "latitude")):
                return None
            raise ImportError(f"covariates[{name!r}] has a CRS. To read it, `pip install pyproj`.")
        import pyproj

        try:
            return pyproj.CRS.from_cf(attributes) if attributes else pyproj.CRS(text)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            problem = f"has a CRS that cannot be read ({error})"
    if problem:
        warn(
            f"covariates[{name!r}] {problem}, so it is taken to be in the model's CRS. Open its "
            "file with decode_coords='all', or state its CRS with .rio.write_crs(...)."
        )
    return None


def shared_crs(layers: list[Any], is_in_degrees: bool) -> str | None:
    """The CRS, as WKT, of the rasters that state one, if they agree and are in its units.

    Coordinates in degrees are taken to be in WGS 84 if a raster is projected.
    """
    rasters = [own for own in map(raster_of, layers) if hasattr(own, "coords")]
    if find_spec("pyproj") is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a CRS that cannot be read is no loss here
        stated = [(own, crs) for own in rasters if (crs := crs_of(own, "")) is not None]
    if is_in_degrees and not all(crs.is_geographic for _, crs in stated):
        return str(_WGS_84["crs_wkt"])
    if not stated or any(unit_of(own, crs) != 1 for own, crs in stated):
        return None
    if all(crs.equals(stated[0][1], ignore_axis_order=True) for _, crs in stated):
        return str(stated[0][1].to_wkt())
    warn(
        "The rasters are in different CRSs, and the model has none, so they cannot be lined up. "
        "Fit on a GeoDataFrame with a CRS, or reproject the rasters to that of the coordinates."
    )
    return None


def raster_of(layer: Any) -> Any:
    """A covariate, without any labels that its codes were paired with."""
    is_pair = isinstance(layer, tuple) and len(layer) == 2 and isinstance(layer[1], Mapping)
    return layer[0] if is_pair else layer


def unit_of(raster: Any, crs: Any) -> float:
    """The length in its CRS of a unit of a raster's labels, which may be in km."""
    units = (str(raster[name].attrs.get("units")) for name in raster.dims if name in raster.coords)
    is_in_km = not crs.is_geographic and any(own.startswith(("km", "kilomet")) for own in units)
    return float(1000 / crs.axis_info[0].unit_conversion_factor) if is_in_km else 1.0


def is_models(crs: Any, columns: Columns) -> bool:
    """Whether coordinates in a CRS are the model's own."""
    if columns.crs is not None:
        return bool(crs.equals(columns.crs, ignore_axis_order=True))
    if not isinstance(columns.geometry.space, Sphere):
        return True
    # The model's datum is a guess, so any degrees from Greenwich will do.
    is_in_degrees = crs.is_geographic and _longitude_period(crs) == 360
    return bool(is_in_degrees and not crs.is_derived and not crs.prime_meridian.longitude)


def in_models_crs(coordinates: Array, crs: Any, columns: Columns) -> Array:
    """Rows of (x, y) in the model's CRS. Those that have no place in it are infinite."""
    import pyproj

    transformer = pyproj.Transformer.from_crs(crs, columns.crs or 4326, always_xy=True)
    return np.column_stack(transformer.transform(*coordinates.T))


def transformed(polygons: Array, source: Any, target: Any) -> Array:
    """Polygons in another CRS, with their edges cut up so that they keep their course."""
    import geopandas

    series = geopandas.GeoSeries(polygons, crs=source)
    longest = np.ptp(series.total_bounds.reshape(2, 2), axis=0).max() / 200
    return np.asarray(series.segmentize(longest).to_crs(target).array)


def nodes_in(crs: Any, columns: Columns, x: Array, y: Array) -> tuple[Array, Array, float | None]:
    """Return a grid's x and y in a raster's CRS, and the period of x if it is a longitude."""
    import pyproj

    period = _longitude_period(crs) if crs.is_geographic else None
    if not is_models(crs, columns):
        transformer = pyproj.Transformer.from_crs(columns.crs or 4326, crs, always_xy=True)
        x, y = np.broadcast_arrays(x, y)
        moved = np.array(transformer.transform(x, y))
        x, y = np.where(np.isfinite(moved), moved, np.nan)
    return x, y, period


def in_pixels(raster: Any, x_name: Any, y_name: Any, x: Array, y: Array) -> tuple[Any, Any, Any]:
    """Return a raster labelled in pixels, and x and y in pixels, by its affine transform."""
    import rioxarray  # noqa: F401

    a, b, c, d, e, f = (~raster.rio.transform())[:6]
    labels = {name: np.arange(raster.sizes[name]) + 0.5 for name in (x_name, y_name)}
    if "xc" in raster.coords:  # the cells' centres, which unlike the transform follow any slicing
        xc, yc = (raster[name].transpose(y_name, x_name).values for name in ("xc", "yc"))
        labels = {x_name: a * xc[0] + b * yc[0] + c, y_name: d * xc[:, 0] + e * yc[:, 0] + f}
    return raster.assign_coords(labels), a * x + b * y + c, d * x + e * y + f


def _longitude_period(crs: Any) -> float:
    """Return the period of longitude in the unit of a geographic CRS: 360 degrees, or 400 grads."""
    return float(np.round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6))


def bounds(polygons: Array, is_on_sphere: bool) -> Array:
    """Return [[west, east], [south, north]]. On the sphere, longitudes skip the widest gap."""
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
    """Return a mask, in shape (y, x), of the nodes inside polygons or on their boundary."""
    import shapely

    inside = np.zeros((len(y), len(x)), dtype=bool)
    for polygon, (west, south, east, north) in zip(polygons, shapely.bounds(polygons), strict=True):
        own = x - 360 * np.floor((x - west) / 360) if is_on_sphere else x
        rows, columns = np.ix_((y >= south) & (y <= north), (own >= west) & (own <= east))
        shapely.prepare(polygon)
        inside[rows, columns] |= shapely.intersects_xy(polygon, own[columns], y[rows])
    return inside
