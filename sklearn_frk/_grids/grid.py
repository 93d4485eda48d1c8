"""Regular grids: their axes, and the xarray Dataset of a prediction on them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.columns import Columns
from .._data.levels import level_codes
from .._data.rows import CHUNK_ROWS, read
from .._data.time_kinds import AWARE, as_times
from .._geometry import Geometry, Sphere
from .._input.geometries import as_polygons
from .._input.times import read_times
from .._kriging.pointwise import chunk_floats
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.warning import warn
from .._utils.workers import slices
from ..exceptions import DataWarning
from . import georeference
from .directions import are_degrees, is_northing_first
from .model_inputs import Inputs
from .rasters import (
    Axis,
    Sampling,
    are_codes,
    covariates_on_grid,
    horizontal_template,
)

_DEFAULT_NODES = 200  # along the longest side; a quarter of that in three dimensions
_CF_AXES = {"x": "X", "lon": "X", "y": "Y", "lat": "Y", "z": "Z", "time": "T"}


@dataclass(frozen=True)
class Grid:
    """The nodes of a grid for one model."""

    inputs: Inputs
    axes: list[Axis]  # in the reverse order of the coordinates, as the rows and columns of a map
    is_inside: Array | bool = True  # of the region, for each row and column
    crs: str | None = None  # of the axes, as WKT
    template: Any = None  # the raster whose cells the nodes are, if they are
    template_crs: Any = None  # as that raster states it

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        region: Any,
        spacing: Any,
        shape: Any,
        times: Any,
        covariates: Any,
        like: Any = None,
    ) -> "Grid":
        """Validate the arguments of ``predict_grid``, and lay the nodes.

        A third coordinate that is given among the covariates is a surface to map, and not an axis.
        """
        if not (find_spec("xarray") and find_spec("pyproj")):
            raise ImportError("predict_grid needs xarray and pyproj: `pip install xarray pyproj`.")
        columns, names = inputs.columns, inputs.names
        time = _time_axis(times, columns, names)
        geometry = columns.geometry
        labels = [names[index] for index in columns.coordinates[: -1 if time else None]]
        if len(labels) == 3 and isinstance(covariates, Mapping) and labels[2] in covariates:
            labels.pop()
        whole, is_on_sphere = geometry.region[: len(labels)], isinstance(geometry.space, Sphere)
        if columns.crs is None and not is_on_sphere:
            rasters = {"like": like, "covariates": covariates}
            if isinstance(covariates, Mapping):
                rasters |= {f"covariates[{name!r}]": own for name, own in covariates.items()}
            crs = georeference.shared_crs(rasters, are_degrees(labels))
            columns = replace(columns, crs=crs)
            inputs = replace(inputs, columns=columns)
        if (polygons := as_polygons(region, columns)) is not None:
            region = np.vstack([georeference.bounds(polygons, is_on_sphere), whole[2:]])
        if like is not None:
            if (
                spacing is not None
                or shape is not None
                or (region is not None and polygons is None)
            ):
                raise ValueError(
                    "like gives the cells, so leave out spacing, shape and any box as region."
                )
            return cls._like(inputs, like, labels, time)._within(polygons)
        if region is None and np.isnan(whole).any():
            raise ValueError(
                "The Pipeline does not change the coordinates linearly. Give region or like."
            )
        limits = _limits(whole if region is None else region, len(labels))
        geometry.check(limits.T, "region")
        counts, limits = _counts(limits, spacing, shape, _n_alike(geometry))
        _require_room(inputs, [len(time.nodes), *counts[::-1]] if time else counts[::-1])
        nodes = map(np.linspace, limits[:, 0], limits[:, 1], counts)
        axes = list(map(Axis, geometry.axis_names, labels, nodes))[::-1]
        axes[-1] = axes[-1]._replace(turn=360 if is_on_sphere else None)
        return cls(inputs, [time, *axes] if time else axes, crs=columns.crs)._within(polygons)

    @classmethod
    def _like(cls, inputs: Inputs, like: Any, labels: list[Any], time: Axis | None) -> "Grid":
        """The grid of a raster's cells, in its order and its CRS."""
        if len(labels) != 2:
            raise ValueError(
                "like needs a model with two coordinates in space. Give any third in covariates."
            )
        template, columns = horizontal_template(like, labels), inputs.columns
        crs = georeference.crs_of(like, "like")
        is_on_sphere = isinstance(columns.geometry.space, Sphere)
        is_own = crs is None or georeference.is_models(crs, columns)
        y, x = (template[name].values.astype(float) for name in template.dims)
        if (fitted_crs := georeference.model_crs(columns)) is not None:
            unit = georeference.unit_of(template, crs or fitted_crs)
            x = x * unit
            y = y * unit
        if is_northing_first(labels) and not is_on_sphere:
            labels = labels[::-1]
        turn = 360 if (is_on_sphere if is_own else crs.is_geographic) else None
        axes = [Axis("y", labels[1], y), Axis("x", labels[0], x, turn=turn)]
        axes = [time, *axes] if time else axes
        _require_room(inputs, [len(axis.nodes) for axis in axes])
        return cls(inputs, axes, True, columns.crs if is_own else crs.to_wkt(), template, crs)

    def _within(self, polygons: Array | None) -> "Grid":
        if polygons is None:
            return self
        columns = self.inputs.columns
        nodes = np.dstack(np.meshgrid(self.axes[-1].nodes, self.axes[-2].nodes)).reshape(-1, 2)
        if self.crs != columns.crs:
            nodes = georeference.in_models_crs(nodes, self.crs, columns)
        inside = georeference.is_inside(polygons, nodes, isinstance(columns.geometry.space, Sphere))
        return replace(self, is_inside=inside.reshape(self.shape[-2:]))

    @property
    def names(self) -> list[Any]:
        return self.inputs.names

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def layers(self) -> list[Any]:
        """The names of the columns of X that are not axes of the grid."""
        return [name for name in self.names if all(name != axis.label for axis in self.axes)]

    def rows(self, covariates: Any, max_distance: float | None) -> tuple[Array, Array]:
        """Return the rows of X at which to predict, and a mask of the nodes that they are."""
        columns = self.inputs.columns
        if covariates is None or isinstance(covariates, Mapping):
            covariates = {**self.inputs.optional, **(covariates or {})}
        names = [*(axis.label for axis in self.axes), *self.layers]
        groups = [self.names[column] for column in columns.groups]
        values = [
            *np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij", sparse=True),
            *covariates_on_grid(
                covariates,
                self.layers,
                self.axes,
                replace(columns, crs=self.crs),
                self._samplings(groups),
            ),
        ]
        X = np.empty((*self.shape, len(self.names)))
        for name, column in zip(names, values, strict=True):
            X[..., self.names.index(name)] = self._within_categories(name, column)
        X, shown = X.reshape(-1, len(self.names)), np.ones(math.prod(self.shape), dtype=bool)
        if self.crs != columns.crs:
            X[:, columns.coordinates[:2]] = georeference.in_models_crs(
                X[:, columns.coordinates[:2]], self.crs, columns
            )
        maps = shown.reshape(self.shape[0] if self.axes[0].times is not None else 1, -1)
        inside = np.broadcast_to(self.is_inside, self.shape).reshape(maps.shape)
        inside = inside & np.isfinite(X[:, columns.coordinates]).all(axis=1).reshape(maps.shape)
        _keep(maps, inside, "no node lies inside region. Use a finer spacing.")
        for name in self.layers:  # a covariate's gaps, the sea for instance, stay blank
            if name in groups and isinstance(covariates, Mapping) and covariates[name] is None:
                continue  # a map for no level in particular
            reason = (
                f"covariates[{name!r}] has no value at any node that is left. Check that it covers "
                "the times and the region, which is (west, east, south, north), that it has its "
                "CRS, that its times have no long gap there, and that any valid_range is right."
            )
            _keep(maps, np.isfinite(X[:, self.names.index(name)]), reason)
        if max_distance is not None:
            is_near = shown.copy()
            is_near[shown] = _near_data(self.inputs, X[shown], max_distance)
            _keep(maps, is_near, "no node that is left is within max_distance of a site.")
        return X[shown], shown

    def _within_categories(self, name: Any, codes: Array) -> Array:
        """An input's codes, with NaN for those that the Pipeline's encoder has not learnt."""
        if (categories := self.inputs.categories.get(name)) is None:
            return codes
        is_known = np.isin(codes, level_codes(np.array(categories, dtype=object)))
        if not is_known.any() and not np.isnan(codes).all():
            raise ValueError(
                f"covariates[{name!r}] has none of the Pipeline's categories, such as "
                f"{categories[:5]}. Check their spelling and their type."
            )
        return np.where(is_known, codes, np.nan)

    def _samplings(self, groups: list[Any]) -> dict[Any, Sampling]:
        """How each layer is read. A group takes the value of its cell."""
        samplings = {}
        for name in self.layers:
            seen = self.inputs.training_values(name)
            samplings[name] = Sampling(
                is_nearest=name in groups,
                to_edges=name in groups or self.template is not None,
                may_be_codes=seen is None or _are_classes(seen),
                seen=seen,
            )
        return samplings

    def at_places(self, function: Callable[[Array], Array], max_distance: float | None) -> Any:
        """Map a function of the estimator's rows, which reads only their coordinates."""
        anything = {name: self.inputs.examples.get(name, 1.0) for name in self.layers}
        X, shown = self.rows(anything, max_distance)
        values = np.empty(len(X))
        for run in slices(len(X), CHUNK_ROWS):
            values[run] = function(read(self.inputs.numbers(X[run]), slice(None)))
        return self.dataset(shown, values[:, None], values[:, None])["mean"].squeeze("field")

    def dataset(
        self, shown: Array, mean: Array, variance: Array, of: str = "", units: str | None = None
    ) -> Any:
        """``mean`` and ``std`` by the CF conventions, from a column for each field.

        One column of variances may serve them all. ``of`` ends their long names.
        """
        import xarray

        crs = self.template_crs or georeference.model_crs(self.inputs.columns)
        labels = {axis.name: axis.label for axis in self.axes}
        if self.template is None and is_northing_first([labels.get("x"), labels.get("y")]):
            crs = None  # a GIS would take x for the easting
        shared = {} if units is None else {"units": units}
        horizontal = dict(zip("XY", georeference.horizontal_axes(crs), strict=True))
        coords: dict[str, Any] = {axis.name: _coordinate(axis, horizontal) for axis in self.axes}
        dimensions = [axis.name for axis in self.axes]
        if self.template is not None:
            for name, own in zip(("y", "x"), self.template.dims, strict=True):
                _, _, notes, encoding = coords.pop(name)
                cells = self.template[own]
                notes = notes | cells.attrs
                notes.pop("bounds", None)  # it names a variable that the map lacks
                coords[own] = own, cells.values, notes, encoding
            dimensions[-2:] = self.template.dims
        if crs is not None:
            coords["spatial_ref"] = (), np.int32(0), crs.to_cf()
            shared["grid_mapping"] = "spatial_ref"

        def variable(values: Array, meaning: str) -> tuple[Any, ...]:
            full = np.full((len(shown), mean.shape[1]), np.nan)
            full[shown] = values
            notes = {"long_name": meaning + of} | shared
            return (
                (*dimensions, "field"),
                full.reshape(*self.shape, -1),
                notes,
                {"_FillValue": np.nan},
            )

        variables = {
            "mean": variable(mean, "kriging mean"),
            "std": variable(np.sqrt(variance), "kriging standard error"),
        }
        return xarray.Dataset(variables, coords, {"Conventions": "CF-1.8"})


def with_layers(
    dataset: Any, shown: Array, name: str, meaning: str, axis: tuple[str, Array], values: Array
) -> Any:
    """Add a variable with a further axis, from values in shape (nodes shown, fields, that axis)."""
    mean, (dimension, labels) = dataset["mean"], axis
    full = np.full((len(labels), len(shown), mean.shape[-1]), np.nan)
    full[:, shown] = np.moveaxis(values.reshape(len(values), mean.shape[-1], len(labels)), -1, 0)
    notes, full = mean.attrs | {"long_name": meaning}, full.reshape(-1, *mean.shape)
    coordinate = dimension, labels, {"long_name": dimension}, {"_FillValue": None}
    variable = (dimension, *mean.dims), full, notes, mean.encoding
    return dataset.assign({name: variable}).assign_coords({dimension: coordinate})


def _time_axis(times: Any, columns: Columns, names: list[Any]) -> Axis | None:
    """Return a grid's time axis; by default at the last training time. None if there is no time."""
    if columns.time_kind is None:
        if times is not None:
            raise ValueError("This model has no time. Leave times out, or fit with time=.")
        return None
    values = columns.geometry.upper[-1:]
    if times is not None:
        values = read_times(times, columns.time_kind, "times").astype(float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"times must be one or more times, with none missing; got {times!r}.")
    label = names[columns.coordinates[-1]]
    has_zone = columns.time_kind == AWARE
    return Axis("time", label, values, as_times(values, columns.time_kind), has_zone=has_zone)


def _are_classes(seen: Array) -> bool:
    """Whether the sites' values are codes that they share, unlike a few sites' whole heights."""
    return are_codes(seen) and 2 * len(np.unique(seen)) <= len(seen)


def _require_room(inputs: Inputs, sizes: list[int]) -> None:
    posterior, count = inputs.fit._posterior, math.prod(sizes)
    width = 3 * max(len(inputs.names), inputs.fit.n_features_in_) + 4 * posterior.beta.shape[1]
    require_memory(
        count * (width + 6) + chunk_floats(posterior, count),
        f"A grid of {' × '.join(f'{size:,}' for size in sizes)} nodes",
        "Use a wider spacing, or predict it in several regions.",
    )


def with_field_labels(dataset: Any, labels: list[Any]) -> Any:
    """Label the fields. Text is written as characters, since CF allows an axis only numbers."""
    values = np.array(labels)
    stored = {"U": "S1", "O": "S1", "i": "int32"}.get(values.dtype.kind, values.dtype)
    encoding = {"dtype": stored, "_FillValue": None}
    return dataset.assign_coords(field=("field", values, {"long_name": "variable"}, encoding))


def _keep(maps: Array, is_kept: Array, reason: str) -> None:
    """Mask nodes in place in ``maps``, a row for each time, and warn if a map becomes empty."""
    before = maps.any(axis=1).sum()
    maps &= is_kept.reshape(maps.shape)
    if n_blank := before - maps.any(axis=1).sum():
        when = f" at {n_blank} of its {len(maps)} times" * (len(maps) > 1)
        warn(f"The map is all NaN{when}: {reason}", DataWarning)


def _coordinate(axis: Axis, horizontal: dict[str, dict[str, str]]) -> tuple[Any, ...]:
    """An axis as xarray takes it. CF-1.8 allows it neither a fill value nor 64-bit integers."""
    values, letter = axis.nodes if axis.times is None else axis.times, _CF_AXES[axis.name]
    notes = {"axis": letter} | horizontal.get(letter, {})
    if values.dtype.kind == "M":
        notes["standard_name"] = "time"
    if isinstance(axis.label, str):
        notes["long_name"] = axis.label
    return axis.name, values, notes, {"_FillValue": None, "dtype": "float64"}


def _n_alike(geometry: Geometry) -> int:
    """How many of the first coordinates share a unit."""
    return geometry.space.dimension if geometry.space.has_alike_axes else 1


def _limits(region: Any, dimension: int) -> Array:
    limits = np.asarray(region, dtype=float)
    if limits.size == 2 * dimension:
        limits = limits.reshape(dimension, 2)
        if np.isfinite(limits).all() and (limits[:, 0] <= limits[:, 1]).all():
            return limits
    raise ValueError(
        f"region must give the least and then the greatest value of each of the {dimension} "
        f"coordinates, as in (west, east, south, north); got {region!r}. Across the date line, "
        "let east exceed 180."
    )


def _counts(limits: Array, spacing: Any, shape: Any, n_alike: int) -> tuple[list[int], Array]:
    """Nodes along each coordinate, and limits trimmed to a whole number of spacings."""
    extent, dimension = limits[:, 1] - limits[:, 0], len(limits)
    if spacing is not None and shape is not None:
        raise ValueError("Give spacing or shape, not both.")
    if shape is not None:
        counts = np.atleast_1d(shape)[::-1]
        if counts.shape != (dimension,) or counts.dtype.kind not in "iu" or counts.min() < 1:
            raise ValueError(
                f"shape must be {dimension} positive integers, as in (ny, nx); got {shape!r}."
            )
        return counts.tolist(), limits
    if spacing is None:
        nodes = _DEFAULT_NODES // (4 if dimension == 3 else 1)
        shares = np.append(extent[:n_alike] / (extent[:n_alike].max() or 1), extent[n_alike:] > 0)
        return np.ceil(shares * (nodes - 1) + 1).astype(int).tolist(), limits
    steps = np.atleast_1d(np.asarray(spacing, dtype=float))[::-1]
    if steps.shape not in ((1,), (dimension,)) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(
            f"spacing must be 1 or {dimension} positive numbers, as (dy, dx); got {spacing!r}."
        )
    intervals = np.floor(extent / steps + 1e-9)
    trimmed = np.column_stack([limits[:, 0], limits[:, 0] + intervals * steps])
    return [int(count) + 1 for count in intervals], trimmed


def _near_data(inputs: Inputs, X: Array, max_distance: float) -> Array:
    if not max_distance > 0:
        raise ValueError(f"max_distance must be positive; got {max_distance!r}.")
    posterior, columns = inputs.unwrapped.estimator._surveyed, inputs.columns
    site_index, fitted = posterior.training_rows("max_distance"), posterior.design.columns
    space = columns.geometry.space.unscaled()

    def places(run: slice) -> Array:
        coordinates = fitted.in_space(site_index.take(site_index.order[run]).X)
        return space.embed(inputs.coordinates(coordinates, "max_distance"))

    sites = np.concatenate(list(map(places, site_index.chunks())))
    if columns.geometry.further:  # a tree of many equal points would be slow
        sites = np.unique(sites, axis=0)
    bound = float(space.chord(max_distance)) * (1 + 1e-12)
    chords, _ = KDTree(sites).query(space.embed(columns.in_space(X)), distance_upper_bound=bound)
    return np.asarray(np.isfinite(chords))
