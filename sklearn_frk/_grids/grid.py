"""The nodes of a regular grid, and the rows of X at those that a map shows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.levels import level_codes
from .._data.rows import CHUNK_ROWS, read
from .._geometry import Sphere
from .._input.geometries import as_polygons
from .._kriging.pointwise import chunk_floats
from .._utils.memory import require_memory
from .._utils.typing import Array, Matrix
from .._utils.warning import warn
from .._utils.workers import slices
from ..exceptions import DataWarning
from . import georeference
from .axes import (
    Axis,
    cell_bounds,
    horizontal_template,
    node_counts,
    region_limits,
    shape_of,
    spatial_axes,
    time_axis,
)
from .cf_dataset import cf_dataset
from .covariates import covariates_on_grid
from .directions import are_degrees, is_northing_first
from .legends import are_codes
from .model_inputs import Inputs
from .positions import Sampling
from .probing import ANY_NUMBER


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
        columns = inputs.columns
        geometry = columns.geometry
        is_on_sphere = isinstance(geometry.space, Sphere)
        time = time_axis(times, columns, inputs.names)
        labels = _spatial_labels(inputs, covariates)
        training_box = geometry.region[: len(labels)]
        if columns.crs is None and not is_on_sphere:
            crs = georeference.shared_crs(_named_rasters(like, covariates), are_degrees(labels))
            columns = replace(columns, crs=crs)
            inputs = replace(inputs, columns=columns)
        polygons = as_polygons(region, columns)
        if like is not None:
            is_box = region is not None and polygons is None
            if is_box or spacing is not None or shape is not None:
                raise ValueError(
                    "like gives the cells, so leave out spacing, shape and any box as region."
                )
            return cls._like(inputs, like, labels, time)._within(polygons)

        if polygons is not None:
            region = np.vstack([georeference.bounds(polygons, is_on_sphere), training_box[2:]])
        elif region is None:
            if np.isnan(training_box).any():
                raise ValueError(
                    "The Pipeline does not change the coordinates linearly. Give region or like."
                )
            region = training_box
        limits = region_limits(region, len(labels))
        geometry.check(limits.T, "region")
        counts, limits = node_counts(limits, spacing, shape, geometry)
        _require_room(inputs, [len(time.nodes), *counts[::-1]] if time else counts[::-1])
        axes = [
            Axis(
                geometry.axis_names[index],
                labels[index],
                np.linspace(least, greatest, counts[index]),
            )
            for index, (least, greatest) in enumerate(limits)
        ]
        if is_on_sphere:
            axes[0] = axes[0]._replace(period=360)
        if time:
            axes.append(time)
        return cls(inputs, axes[::-1], crs=columns.crs)._within(polygons)

    @classmethod
    def _like(cls, inputs: Inputs, like: Any, labels: list[Any], time: Axis | None) -> "Grid":
        """Return the grid of a raster's cells, in its order and its CRS."""
        if len(labels) != 2:
            raise ValueError(
                "like needs a model with two coordinates in space. Give any third in covariates."
            )
        template = horizontal_template(like, labels)
        columns = inputs.columns
        crs = georeference.crs_of(like, "like")
        is_on_sphere = isinstance(columns.geometry.space, Sphere)
        is_in_models_crs = crs is None or georeference.is_models_crs(crs, columns)
        y, x = (template[name].values.astype(float) for name in template.dims)
        fitted_crs = georeference.model_crs(columns)
        if fitted_crs is not None:
            unit = georeference.unit_of(template, crs or fitted_crs)
            x = x * unit
            y = y * unit
        if is_northing_first(labels) and not is_on_sphere:
            labels = labels[::-1]
        is_geographic = is_on_sphere if is_in_models_crs else crs.is_geographic
        period = 360 if is_geographic else None
        axes = [Axis("y", labels[1], y), Axis("x", labels[0], x, period=period)]
        axes = [time, *axes] if time else axes
        _require_room(inputs, list(shape_of(axes)))
        wkt = columns.crs if is_in_models_crs else crs.to_wkt()
        return cls(inputs, axes, crs=wkt, template=template, template_crs=crs)

    def _within(self, polygons: Array | None) -> "Grid":
        """Return a copy that masks the nodes outside the polygons."""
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
        return shape_of(self.axes)

    @property
    def layers(self) -> list[Any]:
        """The names of the columns of X that are not axes of the grid."""
        return [name for name in self.names if all(name != axis.label for axis in self.axes)]

    def rows(self, covariates: Any, max_distance: float | None) -> tuple[Array, Array]:
        """Return the rows of X at which to predict, and a mask of the nodes that they are."""
        columns = self.inputs.columns
        if covariates is None or isinstance(covariates, Mapping):
            covariates = {**self.inputs.defaults, **(covariates or {})}
        groups = [self.names[column] for column in columns.groups]
        X = self._all_rows(covariates, groups)
        n_times = self.shape[0] if self.axes[0].is_time else 1
        shown = np.ones(len(X), dtype=bool)
        maps = shown.reshape(n_times, -1)  # a view, through which _keep changes shown
        is_inside = np.broadcast_to(self.is_inside, self.shape).ravel()
        is_placed = np.isfinite(X[:, columns.coordinates]).all(axis=1)
        _keep(maps, is_inside & is_placed, "no node lies inside region. Use a finer spacing.")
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
            is_near[shown] = _is_near_data(self.inputs, X[shown], max_distance)
            _keep(maps, is_near, "no node that is left is within max_distance of a site.")
        return X[shown], shown

    @property
    def bounds(self) -> list[Array]:
        """The edges of the cells along each axis of space."""
        axes = spatial_axes(self.axes)
        is_geographic = axes[-1].period is not None
        latitude = axes[-2] if is_geographic else None
        return [cell_bounds(axis, is_latitude=axis is latitude) for axis in axes]

    def cells(self, X: Array, shown: Array) -> tuple[Matrix, Array]:
        """Return the estimator's rows at the shown cells' centres, and a vector for each side."""
        fitted = self.inputs.fit._posterior.design.columns
        bounds = self.bounds
        indices = np.unravel_index(np.flatnonzero(shown), self.shape)[-len(bounds) :]
        edges = np.stack([own[index] for own, index in zip(bounds, indices, strict=True)], axis=1)
        centres = edges.mean(axis=2)

        def coordinates(axis: int, end: int) -> Array:
            points = centres.copy()
            points[:, axis] = edges[:, axis, end]
            return read(self._moved(X, points)[:, fitted.coordinates[: len(bounds)]], slice(None))

        sides = np.stack(
            [coordinates(axis, 1) - coordinates(axis, 0) for axis in range(len(bounds))], 1
        )
        if isinstance(fitted.geometry.space, Sphere) and self.crs != self.inputs.columns.crs:
            sides[:, :, 0] = (sides[:, :, 0] + 180) % 360 - 180
        return self._moved(X, centres), sides

    def _moved(self, X: Array, points: Array) -> Matrix:
        """Return the estimator's rows for those of X, at other points of the grid's space."""
        X = X.copy()
        X[:, [self.names.index(axis.label) for axis in spatial_axes(self.axes)]] = points
        return self.inputs.numbers(self._in_models_crs(X))

    def _all_rows(self, covariates: Any, groups: list[Any]) -> Array:
        """Return the row of X at every node, in the model's CRS."""
        columns = self.inputs.columns
        in_grids_crs = replace(columns, crs=self.crs)
        samplings = self._samplings(groups)
        layers = covariates_on_grid(covariates, self.layers, self.axes, in_grids_crs, samplings)
        nodes = np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij", sparse=True)
        names = [axis.label for axis in self.axes] + self.layers
        X = np.empty((*self.shape, len(self.names)))
        for name, values in zip(names, [*nodes, *layers], strict=True):
            X[..., self.names.index(name)] = self._within_categories(name, values)
        return self._in_models_crs(X.reshape(-1, len(self.names)))

    def _in_models_crs(self, X: Array) -> Array:
        """Transform the coordinates of some rows in place, from the grid's CRS."""
        columns = self.inputs.columns
        if self.crs != columns.crs:
            horizontal = columns.coordinates[:2]
            X[:, horizontal] = georeference.in_models_crs(X[:, horizontal], self.crs, columns)
        return X

    def _within_categories(self, name: Any, codes: Array) -> Array:
        """Return an input's codes, with NaN for any that the Pipeline's encoder does not know."""
        categories = self.inputs.categories.get(name)
        if categories is None:
            return codes
        is_known = np.isin(codes, level_codes(np.array(categories, dtype=object)))
        if not is_known.any() and not np.isnan(codes).all():
            raise ValueError(
                f"covariates[{name!r}] has none of the Pipeline's categories, such as "
                f"{categories[:5]}. Check their spelling and their type."
            )
        return np.where(is_known, codes, np.nan)

    def _samplings(self, groups: list[Any]) -> dict[Any, Sampling]:
        """Return how each layer is read. A group takes the value of its cell."""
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
        """Return the DataArray of a function of the estimator's rows that reads no covariate."""
        anything = {name: self.inputs.examples.get(name, ANY_NUMBER) for name in self.layers}
        X, shown = self.rows(anything, max_distance)
        values = np.empty(len(X))
        for run in slices(len(X), CHUNK_ROWS):
            values[run] = function(read(self.inputs.numbers(X[run]), slice(None)))
        return self.dataset(shown, values[:, None], values[:, None])["mean"].squeeze("field")

    def dataset(
        self, shown: Array, mean: Array, variance: Array, of: str = "", units: str | None = None
    ) -> Any:
        """Return the Dataset of ``mean`` and ``std``, from a column for each field.

        One column of variances may serve them all. ``of`` ends their long names.
        """
        crs = self.template_crs or georeference.model_crs(self.inputs.columns)
        labels = {axis.name: axis.label for axis in self.axes}
        if self.template is None and is_northing_first([labels.get("x"), labels.get("y")]):
            crs = None  # a GIS would take x for the easting
        variables = {
            "mean": (f"kriging mean{of}", mean),
            "std": (f"kriging standard error{of}", np.broadcast_to(np.sqrt(variance), mean.shape)),
        }
        return cf_dataset(self.axes, self.template, crs, shown, variables, units)


def _spatial_labels(inputs: Inputs, covariates: Any) -> list[Any]:
    """Return the names of the coordinates that are the grid's axes in space."""
    labels = [inputs.names[index] for index in inputs.columns.coordinates]
    if inputs.columns.time_kind is not None:
        labels.pop()
    if len(labels) == 3 and isinstance(covariates, Mapping) and labels[2] in covariates:
        labels.pop()
    return labels


def _named_rasters(like: Any, covariates: Any) -> dict[str, Any]:
    """Return every argument that may be a raster, by its name in messages."""
    rasters = {"like": like, "covariates": covariates}
    if isinstance(covariates, Mapping):
        rasters |= {f"covariates[{name!r}]": layer for name, layer in covariates.items()}
    return rasters


def _are_classes(seen: Array) -> bool:
    """Whether a covariate's values at the sites are codes, with on average two sites to each."""
    # At a few sites, heights in whole metres would also be a few whole numbers.
    return are_codes(seen) and 2 * len(np.unique(seen)) <= len(seen)


def _require_room(inputs: Inputs, sizes: list[int]) -> None:
    """Refuse a grid whose rows and predictions would not fit in memory."""
    posterior = inputs.fit._posterior
    count = math.prod(sizes)
    width = 3 * max(len(inputs.names), inputs.fit.n_features_in_) + 4 * posterior.beta.shape[1]
    require_memory(
        count * (width + 6) + chunk_floats(posterior, count),
        f"A grid of {' × '.join(f'{size:,}' for size in sizes)} nodes",
        "Use a wider spacing, or predict it in several regions.",
    )


def _keep(maps: Array, is_kept: Array, reason: str) -> None:
    """Mask nodes in place in ``maps``, a row for each time, and warn if a map becomes empty."""
    before = maps.any(axis=1).sum()
    maps &= is_kept.reshape(maps.shape)
    n_blank = before - maps.any(axis=1).sum()
    if n_blank:
        when = f" at {n_blank} of its {len(maps)} times" if len(maps) > 1 else ""
        warn(f"The map is all NaN{when}: {reason}", DataWarning)


def _is_near_data(inputs: Inputs, X: Array, max_distance: float) -> Array:
    """Whether each row lies within ``max_distance`` in space of some training site."""
    if not max_distance > 0:
        raise ValueError(f"max_distance must be positive; got {max_distance!r}.")
    posterior = inputs.unwrapped.estimator._posterior_of_all_sites
    site_index = posterior.training_rows("max_distance")
    fitted = posterior.design.columns
    columns = inputs.columns
    space = columns.geometry.space.unscaled()

    def places(run: slice) -> Array:
        coordinates = fitted.in_space(site_index.take(site_index.order[run]).X)
        return space.embed(inputs.coordinates(coordinates, "max_distance"))

    sites = np.concatenate(list(map(places, site_index.chunks())))
    if columns.geometry.further:  # a tree of many equal points would be slow
        sites = np.unique(sites, axis=0)
    bound = float(space.chord(max_distance)) * (1 + 1e-12)  # the tree's own bound is strict
    chords, _ = KDTree(sites).query(space.embed(columns.in_space(X)), distance_upper_bound=bound)
    return np.asarray(np.isfinite(chords))
