"""A raster's dimensions, its CRS, and the table of its cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.columns import Columns
from .._data.levels import level_codes
from .._data.time_kinds import AWARE, as_times
from .._geometry import Plane, Sphere
from .._grids import georeference
from .._grids.axes import Axis, cell_bounds, horizontal_template
from .._grids.covariates import covariates_on_grid
from .._grids.directions import are_degrees, direction
from .._grids.legends import labels_of
from .._grids.packing import decoded
from .._grids.positions import Sampling
from .._input.times import kind_of, read_times
from .._utils.typing import Array
from .alignment import aligned_covariates, aligned_errors, plain_times

TIME = "time"


@dataclass(frozen=True)
class Raster:
    """A DataArray over any time, y and x in that order, with any errors and covariates."""

    values: Any
    std: Any  # a DataArray of the same shape, or None
    covariates: dict[Any, Any]
    crs: Any  # a pyproj.CRS, or None

    @classmethod
    def of(cls, raster: Any, std: Any, covariates: Any) -> "Raster":
        """Check a user's raster, and drop its dimensions of length 1."""
        import pyproj

        if len(getattr(raster, "data_vars", ())) == 1:
            (raster,) = raster.data_vars.values()
        if not hasattr(raster, "dims") or hasattr(raster, "data_vars"):
            raise TypeError(
                f"raster must be one xarray.DataArray; got a {type(raster).__name__}. Open a file "
                "with rioxarray.open_rasterio or xarray.open_dataarray, or select a variable."
            )
        horizontal = horizontal_template(raster, ["x", "y"], "raster").dims
        crs = georeference.crs_of(raster, "raster")
        if crs is None and _is_in_degrees(raster, horizontal):
            crs = pyproj.CRS("EPSG:4326")
        if crs is None:
            _refuse_curved_grid(raster)
        values = _in_order(raster, horizontal)
        errors = None if std is None else aligned_errors(std, raster, values)
        return cls(values, errors, aligned_covariates(covariates, raster, horizontal), crs)

    @property
    def has_time(self) -> bool:
        return bool(self.values.ndim == 3)

    @property
    def coordinate_names(self) -> list[str]:
        is_geographic = self.crs is not None and self.crs.is_geographic
        return ["lon", "lat"] if is_geographic else ["x", "y"]

    @property
    def axes(self) -> list[Axis]:
        """The axes in the order of the values, with x and y in the unit of the CRS."""
        y, x = (self.values[name].values.astype(float) for name in self.values.dims[-2:])
        unit = 1.0 if self.crs is None else georeference.unit_of(self.values, self.crs)
        east, north = self.coordinate_names
        period = 360 if east == "lon" else None
        axes = [Axis("y", north, unit * y), Axis("x", east, unit * x, period=period)]
        if not self.has_time:
            return axes
        kind = kind_of(self._times)
        nodes = read_times(self._times, kind, "raster").astype(float)
        label = self.values.dims[0]
        return [Axis(TIME, label, nodes, as_times(nodes, kind), has_zone=kind == AWARE), *axes]

    @property
    def _times(self) -> Any:
        return plain_times(self.values.indexes[self.values.dims[0]])

    def readings(self) -> tuple[Array, Array | None]:
        """The values and any errors. A value is NaN in a hole, and where its error is unknown."""
        values = decoded(self.values, "raster", None)
        values[~np.isfinite(values)] = np.nan
        if self.std is None:
            return values, None
        std = decoded(self.std, "std", None)
        values[~np.isfinite(std)] = np.nan
        n_exact = np.count_nonzero(std[~np.isnan(values)] <= 0)
        if n_exact:
            raise ValueError(
                f"std is zero or negative in {n_exact:,} cells that have a reading. Give those "
                "their true error, or blank them with std.where(std > 0)."
            )
        return values, std

    def layers(self) -> dict[Any, Array]:
        """Each covariate in every cell, with NaN in its gaps and a code for any label."""
        names = list(self.covariates)
        taken = {*self.coordinate_names, TIME, "geometry"}.intersection(names)
        if taken:
            raise ValueError(
                f"The covariate {min(taken)!r} has the name of a coordinate. Rename it."
            )
        labelled = labels_of(self.covariates)
        samplings = {
            name: Sampling(is_nearest=name in labelled, to_edges=True, may_be_codes=True)
            for name in names
        }
        layers = covariates_on_grid(self.covariates, names, self.axes, self._columns, samplings)
        shape = self.values.shape
        return {name: np.broadcast_to(own, shape) for name, own in zip(names, layers, strict=True)}

    @property
    def _columns(self) -> Columns:
        """As much of a model's columns as says in which CRS the cells lie."""
        box = np.zeros(2), np.ones(2)
        geometry = Sphere(0.0, *box) if self.coordinate_names[0] == "lon" else Plane(*box)
        wkt = None if self.crs is None else self.crs.to_wkt()
        return Columns(geometry, np.arange(2), np.arange(0), trend=None, crs=wkt)

    def table(self, is_chosen: Array, layers: dict[Any, Array]) -> Any:
        """A data frame of the chosen cells' centres, any time, and the covariates."""
        import pandas

        *time, y, x = self.axes
        *step, row, column = np.nonzero(is_chosen)
        columns = {x.label: x.nodes[column], y.label: y.nodes[row]}
        if time:
            columns[TIME] = self._times[step[0]]
        labelled = labels_of(self.covariates)
        for name, layer in layers.items():
            columns[name] = layer[is_chosen]
            if name in labelled:
                codes = pandas.Index(level_codes(np.array(labelled[name], dtype=object)))
                positions = codes.get_indexer(columns[name])
                columns[name] = pandas.Categorical.from_codes(positions, labelled[name])
        return pandas.DataFrame(columns, copy=False)

    def boxes(self, is_chosen: Array) -> Array:
        """The chosen cells as Shapely's polygons."""
        import shapely

        y, x = self.axes[-2:]
        row, column = np.nonzero(is_chosen)[-2:]
        west, east = cell_bounds(x)[column].T
        south, north = cell_bounds(y, is_latitude=x.period is not None)[row].T
        return np.asarray(shapely.box(west, south, east, north))


def has_every_layer(layers: dict[Any, Array]) -> Array | bool:
    """Whether all the covariates have a value in each cell."""
    is_known: Array | bool = True
    for layer in layers.values():
        is_known = is_known & np.isfinite(layer)
    return is_known


def _is_in_degrees(raster: Any, horizontal: tuple[Any, ...]) -> bool:
    """Whether the names or the CF attributes say that y and x are latitude and longitude."""
    attributes = raster[horizontal[1]].attrs
    if attributes.get("standard_name") == "grid_longitude":  # about a rotated pole
        return False
    says_so = attributes.get("standard_name") == "longitude"
    says_so |= str(attributes.get("units")).lower().startswith("degree")
    return says_so or are_degrees(list(horizontal[::-1]))


def _refuse_curved_grid(raster: Any) -> None:
    """Refuse a raster that only its arrays of longitudes and latitudes place on the globe."""
    names = [name for name, coordinate in raster.coords.items() if coordinate.ndim == 2]
    if {"x", "y"} <= {direction(raster[name]) for name in names}:
        raise ValueError(
            f"The raster has no CRS, and its cells are placed by the 2-D coordinates {names}. "
            "State the CRS of its axes with .rio.write_crs(...), or fit on its .to_dataframe()."
        )


def _in_order(raster: Any, horizontal: tuple[Any, ...]) -> Any:
    """The raster over any time, y and x. Refuse one with a further dimension."""
    others = [name for name in raster.dims if name not in horizontal]
    times = [name for name in others if _is_time(raster, name)][:1]
    raster = raster.squeeze(
        [name for name in others if raster.sizes[name] == 1 and name not in times]
    )
    for name in raster.dims:
        if name not in (*times, *horizontal):
            raise ValueError(
                f"The raster has {raster.sizes[name]} layers along {name!r}, which is no time. "
                f"Take one at a time, as in raster.isel({name}=0)."
            )
    return raster.transpose(*times, *horizontal)


def _is_time(raster: Any, name: Any) -> bool:
    if name not in raster.indexes:
        return False
    index = raster.indexes[name]
    return str(name).lower() == TIME or index.dtype.kind in "Mm" or hasattr(index, "calendar")
