"""Input with a geometry column, which is replaced by two columns of coordinates and a CRS."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.columns import Columns
from .._geometry.outlines import Outlines
from .._geometry.sphere import EARTH_RADIUS, Sphere
from .._utils.typing import Array
from .arguments import column_index
from .coordinates import coordinates_by_name
from .features import column_names
from .shapes import centres_and_outlines, checked_parts, refuse_rows, reprojected

COORDINATE_NAMES = ["geometry.x", "geometry.y"]
_RADIUS_RTOL = 0.01  # within which an ellipsoid is taken for the Earth's


class Located(NamedTuple):
    """X with the geometries replaced by their centres, and the geometries' outlines and CRS."""

    X: Any
    outlines: Outlines | None = None  # None if every row is a point
    crs: str | None = None  # as WKT
    labels: Any = None  # of the rows, for messages


class SplitTable(NamedTuple):
    """A table with its geometries taken out."""

    series: Any  # a GeoSeries
    others: Any  # a frame of the other columns
    names: list[Any]  # of all the columns


def locate_training(X: Any, parameters: dict[str, Any]) -> tuple[Located, dict[str, Any]]:
    """Return X located, and the parameters with column names and ``metric="auto"`` resolved."""
    found = split_off_geometry(X)
    if found is None:
        return Located(X), parameters | coordinates_by_name(X, parameters)
    series, others, names = found
    crs = series.crs
    metric = parameters["metric"]
    if isinstance(metric, str) and metric == "auto":
        metric = "great_circle" if crs is not None and crs.is_geographic else "euclidean"
    is_on_sphere = metric == "great_circle"
    if is_on_sphere and crs is not None:
        _require_earth(crs)
        if crs.axis_info[0].unit_name.lower() != "degree":
            series = reprojected(series, "EPSG:4326", "X", is_on_sphere)
    centres, outlines = centres_and_outlines(np.asarray(series.array), series.index, is_on_sphere)

    resolved = _columns_by_name(parameters, names, series.name)
    table = _with_centres(others.rename(columns=str), centres, [0, 1], COORDINATE_NAMES)
    wkt = None if crs is None else series.crs.to_wkt()
    return Located(table, outlines, wkt, series.index), parameters | resolved | {"metric": metric}


def _columns_by_name(parameters: dict[str, Any], names: list[Any], geometry: Any) -> dict[str, Any]:
    """Return the parameters that choose columns, with names that outlast the geometry's removal."""

    def named(parameter: str, column: Any) -> str:
        return str(names[column_index(parameter, column, names)])

    resolved: dict[str, Any] = {
        name: named(name, parameters[name])
        for name in ("time", "exposure")
        if parameters.get(name) is not None
    }
    effects = parameters.get("effects")
    if isinstance(effects, Mapping):
        resolved["effects"] = {named("effects", column): kind for column, kind in effects.items()}
    coords = parameters["coords"]
    chosen = np.ravel(np.array([] if coords is None else coords, dtype=object))
    first, *further = [named("coords", column) for column in chosen] or [str(geometry)]
    if first != str(geometry):
        raise ValueError(
            f"The geometry gives the coordinates, but coords is {coords!r}. Leave it out, or add a "
            f"third coordinate with coords=[{geometry!r}, 'depth'], or drop the geometry."
        )
    return resolved | {"coords": COORDINATE_NAMES + further}


def locate(X: Any, model: Any) -> Located:
    """Return X located for prediction: in the fitted model's CRS, and with its columns."""
    found = split_off_geometry(X)
    names = column_names(model)
    if found is None:
        lacks_centres = hasattr(X, "columns") and COORDINATE_NAMES[0] not in X.columns
        if names[:2] == COORDINATE_NAMES and lacks_centres:
            raise ValueError(
                "This model was fitted on geometries, and X has none. Make it a GeoDataFrame, for "
                "instance with geopandas.points_from_xy."
            )
        return Located(X)
    columns = model._posterior.design.columns
    series = _in_crs_of(columns, found.series, "X")
    is_on_sphere = model.metric_ == "great_circle"
    centres, outlines = centres_and_outlines(np.asarray(series.array), series.index, is_on_sphere)
    positions = columns.coordinates[:2].tolist()
    table = _with_centres(
        found.others.rename(columns=str), centres, positions, [names[index] for index in positions]
    )
    if not isinstance(names[0], str):
        table.columns = range(table.shape[1])
    return Located(table, outlines, columns.crs, series.index)


def as_polygons(region: Any, columns: Columns) -> Array | None:
    """Return a region's polygons in the model's coordinates, or None if it is no geometry."""
    found = split_off_geometry(region)
    if found is not None:
        series = _in_crs_of(columns, found.series, "region")
        geometries = np.asarray(series.array)
        labels = series.index
    elif hasattr(region, "geom_type"):  # Shapely's, which has no CRS, so the model's is meant
        _require_plane(columns, "region")
        geometries = np.array([region])
        labels = np.zeros(1, dtype=int)
    else:
        return None
    import shapely

    if not len(geometries) or not np.all(shapely.get_dimensions(geometries) == 2):
        raise ValueError("A region must be made of polygons. Widen lines or points with buffer().")
    refuse_rows(shapely.is_empty(geometries), labels, "of region are empty", "Drop them.")
    parts, _, _ = checked_parts(geometries, labels, isinstance(columns.geometry.space, Sphere))
    return parts


def split_off_geometry(X: Any) -> SplitTable | None:
    """Return X's geometries and its other columns, or None if it has no geometries."""
    if _is_geometry(X) and not hasattr(X, "compute"):
        import geopandas

        X = geopandas.GeoSeries(X).to_frame(getattr(X, "name", None) or "geometry")
    if not hasattr(X, "isetitem"):  # not a pandas DataFrame
        return None
    names = [name for name, column in X.items() if _is_geometry(column)]
    if not names:
        return None
    import geopandas

    if len(names) > 1:
        raise ValueError(f"X has several geometry columns, {names}. Drop all but one.")
    series = geopandas.GeoSeries(X[names[0]], name=names[0])
    if not len(series):
        raise ValueError("The table of geometries has no rows, and at least one is needed.")
    remedy = "Drop them, for instance with frame[~(frame.geometry.isna() | frame.is_empty)]."
    refuse_rows(series.isna().to_numpy(), series.index, "have a missing geometry", remedy)
    refuse_rows(series.is_empty.to_numpy(), series.index, "have an empty geometry", remedy)
    return SplitTable(series, X.drop(columns=names), list(X.columns))


def _is_geometry(column: Any) -> bool:
    return getattr(getattr(column, "dtype", None), "name", None) == "geometry"


def _with_centres(others: Any, centres: Array, positions: list[int], names: list[Any]) -> Any:
    """Return the frame with the centres' two coordinates inserted at these positions."""
    table = others.drop(columns=names, errors="ignore")
    for position, name, values in sorted(zip(positions, names, centres.T, strict=True)):
        table.insert(min(position, table.shape[1]), name, values)
    return table


def _require_plane(columns: Columns, name: str) -> None:
    if columns.geometry.space.dimension < 2:
        raise ValueError(f"{name} holds geometries, but the model has only one coordinate.")


def _in_crs_of(columns: Columns, series: Any, name: str) -> Any:
    """Return a GeoSeries in the model's CRS. Refuse it if only one of the two has a CRS."""
    from pyproj import CRS

    _require_plane(columns, name)
    crs = None if columns.crs is None else CRS(columns.crs)
    is_on_sphere = isinstance(columns.geometry.space, Sphere)
    if crs is None and is_on_sphere and series.crs is not None:
        crs = CRS(4326)  # as its grids say
    if crs is None and series.crs is not None:
        raise ValueError(
            f"{name} has the CRS {series.crs.name!r}, but the model was fitted without one, so no "
            "row can be transformed. Fit on a GeoDataFrame that has a CRS; or, if the coordinates "
            f"already agree, use {name}.set_crs(None, allow_override=True)."
        )
    if crs is not None and series.crs is None:
        raise ValueError(
            f"{name} has no CRS, but the model was fitted in {crs.name!r}, so no row can be "
            f"placed. Say what its coordinates are with {name}.set_crs(...)."
        )
    if crs is None or series.crs == crs:
        return series
    return reprojected(series, crs, name, is_on_sphere)


def _require_earth(crs: Any) -> None:
    radius = crs.ellipsoid.semi_major_metre / 1000 if crs.ellipsoid else EARTH_RADIUS
    if abs(radius / EARTH_RADIUS - 1) > _RADIUS_RTOL:
        raise ValueError(
            f"The CRS {crs.name!r} is not of the Earth, but great-circle distances are in km of "
            "the Earth. Use a projected CRS with metric='euclidean'. Or give longitudes and "
            "latitudes without a CRS, by set_crs(None, allow_override=True), with "
            f"metric='great_circle': the unit of distance is then {radius / EARTH_RADIUS:.4g} km."
        )


def coordinate_labels(names: Sequence[Any], coordinates: Array) -> tuple[str, ...]:
    """Return the names of the coordinates if the user has named them, or else ()."""
    labels = tuple(names[index] for index in coordinates)
    return labels if isinstance(labels[0], str) and labels[0] != COORDINATE_NAMES[0] else ()
