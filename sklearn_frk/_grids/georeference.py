"""A grid's CRS by the CF conventions, its nodes in a raster's CRS, and its mask of polygons."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._geometry import Sphere
from .._utils.typing import Array
from .directions import direction
from .legends import raster_of

_WGS_84 = "EPSG:4326"
_LEAST_DEGREES_SAVED = 90  # for which a map of polygons is laid across the date line
_CRS_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}  # any of which marks a grid mapping
_PLANAR_AXES = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
_GEOGRAPHIC_AXES = [
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
]


def model_crs(columns: Columns) -> Any:
    """The model's ``pyproj.CRS``, or None. A sphere without a CRS is taken as WGS 84."""
    import pyproj

    if columns.crs is None and not isinstance(columns.geometry.space, Sphere):
        return None
    return pyproj.CRS(columns.crs or _WGS_84)


def horizontal_attributes(crs: Any) -> list[dict[str, str]]:
    """Return the CF attributes of the first two coordinates."""
    if crs is None:
        return _PLANAR_AXES
    if not crs.is_geographic:  # the CRS's own axes may be in any order, or point south and west
        return [axis | {"units": crs.cs_to_cf()[0]["units"]} for axis in _PLANAR_AXES]
    names = [axis["standard_name"] for axis in _GEOGRAPHIC_AXES]
    if crs.is_derived:  # a rotated pole
        return [{"standard_name": f"grid_{name}", "units": "degrees"} for name in names]
    period = _longitude_period(crs)
    if period != 360:
        return [{"standard_name": name, "units": f"{360 / period:g} degree"} for name in names]
    return _GEOGRAPHIC_AXES


def crs_of(raster: Any, subject: str) -> Any:
    """The ``pyproj.CRS`` that a DataArray or a Dataset states, or None if it states none."""
    import pyproj

    # rioxarray's .crs is None where a mapping is unreadable, absent or no longer named.
    variables = getattr(raster, "variables", raster.coords)
    layers = getattr(raster, "data_vars", {}).values() or [raster]
    named = {(layer.attrs | layer.encoding).get("grid_mapping") for layer in layers} - {None}
    held = {name for name, variable in variables.items() if _CRS_KEYS & variable.attrs.keys()}
    preferred = held & (named or {"spatial_ref"})
    mappings = preferred or held
    texts = [part.attrs["crs"] for part in (raster, *layers) if part.attrs.get("crs") is not None]
    remedy = "State its CRS with .rio.write_crs(...)."
    try:
        found = [pyproj.CRS.from_cf(variables[name].attrs) for name in sorted(mappings)]
        found = found or [pyproj.CRS(text) for text in texts]
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"{subject} has a CRS that cannot be read ({error}). {remedy}") from error
    if named and not found:
        raise ValueError(
            f"{subject} names the grid mapping {min(named)!r}, but does not hold it, so its CRS is "
            "unknown. Open its file with decode_coords='all', or use .rio.write_crs(...)."
        )
    if not _are_alike(found):
        raise ValueError(f"{subject} holds more than one CRS. Select one variable. {remedy}")
    return found[0] if found else None


def shared_crs(layers: Mapping[str, Any], is_in_degrees: bool) -> str | None:
    """The CRS, as WKT, that rasters lend to a planar model without one.

    Degrees can be lined up with any raster, as WGS 84. Other coordinates must be the rasters' own.
    """
    import pyproj

    systems = {}
    units = set()
    for subject, layer in layers.items():
        raster = raster_of(layer)
        crs = crs_of(raster, subject) if len(getattr(raster, "dims", ())) > 1 else None
        if crs is not None:
            systems[subject] = crs
            units.add(unit_of(raster, crs))
    if not systems:
        return None
    stated = list(systems.values())
    if is_in_degrees and not (_are_alike(stated) and _is_in_greenwich_degrees(stated[0])):
        return pyproj.CRS(_WGS_84).to_wkt()
    remedy = "Fit on a GeoDataFrame with a CRS, or bring the rasters to the model's coordinates."
    if not _are_alike(stated):
        listed = "; ".join(f"{subject} is in {crs.name}" for subject, crs in systems.items())
        raise ValueError(
            f"The rasters are in different CRSs, and the model has none: {listed}. {remedy}"
        )
    if len(units) > 1:
        raise ValueError(
            f"Only some of the rasters are labelled in km, and the model has no CRS. {remedy}"
        )
    return str(stated[0].to_wkt()) if units == {1} else None


def _are_alike(systems: list[Any]) -> bool:
    return all(crs.equals(systems[0], ignore_axis_order=True) for crs in systems[1:])


def unit_of(raster: Any, crs: Any) -> float:
    """Return the factor from a raster's labels to its CRS's unit: 1, unless they are in km."""
    labels = [raster[name] for name in raster.dims if name in raster.coords]
    horizontal = [label for label in labels if direction(label) in ("x", "y")] or labels
    units = [str(label.attrs.get("units")).lower() for label in horizontal]
    is_in_km = not crs.is_geographic and any(unit.startswith(("km", "kilomet")) for unit in units)
    return float(1000 / crs.axis_info[0].unit_conversion_factor) if is_in_km else 1.0


def is_models_crs(crs: Any, columns: Columns) -> bool:
    """Whether coordinates in a CRS are the model's own."""
    if columns.crs is not None:
        return bool(crs.equals(columns.crs, ignore_axis_order=True))
    if not isinstance(columns.geometry.space, Sphere):
        return True
    return _is_in_greenwich_degrees(crs)  # the model's datum is a guess, so any will do


def _is_in_greenwich_degrees(crs: Any) -> bool:
    is_in_degrees = crs.is_geographic and _longitude_period(crs) == 360
    return bool(is_in_degrees and not crs.is_derived and not crs.prime_meridian.longitude)


def in_models_crs(coordinates: Array, crs: Any, columns: Columns) -> Array:
    """Rows of (x, y) in the model's CRS. Those that have no place in it are infinite."""
    import pyproj

    transformer = pyproj.Transformer.from_crs(crs, model_crs(columns), always_xy=True)
    return np.column_stack(transformer.transform(*coordinates.T))


def nodes_in(crs: Any, columns: Columns, x: Array, y: Array) -> tuple[Array, Array, float | None]:
    """Return a grid's x and y in a raster's CRS, and the period of x if it is a longitude."""
    import pyproj

    period = _longitude_period(crs) if crs.is_geographic else None
    if not is_models_crs(crs, columns):
        transformer = pyproj.Transformer.from_crs(model_crs(columns), crs, always_xy=True)
        x, y = np.broadcast_arrays(x, y)
        moved = np.array(transformer.transform(x, y))
        x, y = np.where(np.isfinite(moved), moved, np.nan)
    return x, y, period


def in_pixels(raster: Any, x_name: Any, y_name: Any, x: Array, y: Array) -> tuple[Any, Any, Any]:
    """Return a raster labelled in pixels, and x and y in pixels, by its affine transform."""
    import rioxarray  # noqa: F401

    inverse = ~raster.rio.transform()

    def column(x: Array, y: Array) -> Array:
        return np.asarray(inverse.a * x + inverse.b * y + inverse.c)

    def row(x: Array, y: Array) -> Array:
        return np.asarray(inverse.d * x + inverse.e * y + inverse.f)

    labels = {name: np.arange(raster.sizes[name]) + 0.5 for name in (x_name, y_name)}
    if "xc" in raster.coords:  # the cells' centres, which unlike the transform follow any slicing
        xc, yc = (raster[name].transpose(y_name, x_name).values for name in ("xc", "yc"))
        labels = {x_name: column(xc[0], yc[0]), y_name: row(xc[:, 0], yc[:, 0])}
    return raster.assign_coords(labels), column(x, y), row(x, y)


def _longitude_period(crs: Any) -> float:
    """Return the period of longitude in the unit of a geographic CRS: 360 degrees, or 400 grads."""
    return float(np.round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6))


def bounds(polygons: Array, is_on_sphere: bool) -> Array:
    """Return [[west, east], [south, north]]. On the sphere, longitudes skip the widest gap."""
    import shapely

    west, south, east, north = shapely.bounds(polygons).T
    if is_on_sphere:
        order = west.argsort()
        west = west[order]
        east = east[order]
        # The gap to the east of each polygon. The last is that across the date line.
        gaps = np.append(west[1:], west[0] + 360) - np.maximum.accumulate(east)
        if gaps.max() > gaps[-1] + _LEAST_DEGREES_SAVED:
            before_gap = slice(gaps.argmax() + 1)
            west[before_gap] += 360
            east[before_gap] += 360
    return np.array([[west.min(), east.max()], [south.min(), north.max()]])


def is_inside(polygons: Array, nodes: Array, is_on_sphere: bool) -> Array:
    """Return a mask of the rows of (x, y) that lie inside polygons or on their boundary."""
    import shapely

    region = shapely.union_all(polygons)
    shapely.prepare(region)
    west, _, east, _ = region.bounds
    is_placed = np.isfinite(nodes).all(axis=1)
    x, y = nodes[is_placed].T
    n_turns = 1
    if is_on_sphere:
        x = x - 360 * np.floor((x - west) / 360)
        n_turns += int((east - west) // 360)
    inside = np.zeros(len(nodes), dtype=bool)
    for turn in range(n_turns):
        inside[is_placed] |= shapely.intersects_xy(region, x + 360 * turn, y)
    return inside
