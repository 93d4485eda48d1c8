"""Regular grids: their axes, and the xarray Dataset of a prediction on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.rows import CHUNK_ROWS, Rows
from .._geometry import Geometry, Sphere
from .._kriging.pointwise import chunk_floats
from .._kriging.posterior import Posterior
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.warning import warn
from .._utils.workers import slices
from . import georeference
from .grid_covariates import Axis, covariates_on_grid

_DEFAULT_NODES = 200  # along the longest side; a quarter of that in three dimensions
_CF_AXES = {"x": "X", "lon": "X", "y": "Y", "lat": "Y", "z": "Z", "time": "T"}


@dataclass(frozen=True)
class Grid:
    """The nodes of a grid for one model."""

    posterior: Posterior
    names: Sequence[Any]  # of the columns of X
    axes: list[Axis]  # in the reverse order of the coordinates, as the rows and columns of a map
    is_inside: Array | bool = True  # of the region, for each row and column

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        names: Sequence[Any],
        region: Any,
        spacing: Any,
        shape: Any,
        time: Axis | None,
        covariates: Any,
        polygons: Array | None,
    ) -> "Grid":
        """Validate the arguments of ``predict_grid``, and lay the nodes.

        A third coordinate that is given among the covariates is a surface to map, and not an axis.
        """
        if find_spec("xarray") is None:
            raise ImportError("predict_grid needs xarray: install it with `pip install xarray`.")
        columns = posterior.design.columns
        geometry, n_fields = columns.geometry, posterior.beta.shape[1]
        labels = [names[index] for index in columns.coordinates[: -1 if time else None]]
        if len(labels) == 3 and isinstance(covariates, Mapping) and labels[2] in covariates:
            labels.pop()
        whole, is_on_sphere = geometry.region[: len(labels)], isinstance(geometry.space, Sphere)
        if polygons is not None:
            region = np.vstack([georeference.bounds(polygons, is_on_sphere), whole[2:]])
        limits = _limits(whole if region is None else region, len(labels))
        geometry.check(limits.T, "region")
        counts, limits = _counts(limits, spacing, shape, _n_alike(geometry))
        sizes = [len(time.nodes), *counts[::-1]] if time else counts[::-1]
        count = math.prod(sizes)
        require_memory(
            count * (3 * len(names) + 4 * n_fields + 6) + chunk_floats(posterior, count),
            f"A grid of {' × '.join(f'{size:,}' for size in sizes)} nodes",
            "Use a wider spacing, or predict it in several regions.",
        )
        nodes = map(np.linspace, limits[:, 0], limits[:, 1], counts)
        axes = list(map(Axis, geometry.axis_names, labels, nodes))[::-1]
        axes[-1] = axes[-1]._replace(turn=360 if is_on_sphere else None)
        is_inside: Array | bool = True
        if polygons is not None:
            x, y = axes[-1].nodes, axes[-2].nodes
            is_inside = georeference.is_inside(polygons, x, y, is_on_sphere)
        return cls(posterior, names, [time, *axes] if time else axes, is_inside)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @property
    def layers(self) -> list[Any]:
        """The names of the columns of X that are not axes of the grid."""
        return [name for name in self.names if all(name != axis.label for axis in self.axes)]

    def rows(self, covariates: Any, max_distance: float | None) -> tuple[Array, Array]:
        """Return the rows of X at which to predict, and a mask of the nodes that they are."""
        columns = self.posterior.design.columns
        names = [*(axis.label for axis in self.axes), *self.layers]
        groups = [self.names[column] for column in columns.groups]
        values = [
            *np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij", sparse=True),
            *covariates_on_grid(covariates, self.layers, self.axes, columns, groups),
        ]
        X = np.empty((*self.shape, len(self.names)))
        for name, column in zip(names, values, strict=True):
            X[..., self.names.index(name)] = column
        X, shown = X.reshape(-1, len(self.names)), np.ones(math.prod(self.shape), dtype=bool)
        maps = shown.reshape(self.shape[0] if self.axes[0].times is not None else 1, -1)
        inside = np.broadcast_to(self.is_inside, self.shape).reshape(maps.shape)
        _keep(maps, inside, "no node lies inside region. Use a finer spacing.")
        for name in self.layers:  # a covariate's gaps, the sea for instance, stay blank
            if name in groups and isinstance(covariates, Mapping) and covariates[name] is None:
                continue  # a map for no level in particular
            reason = (
                f"covariates[{name!r}] has no value at any node that is left. Check that it covers "
                "the times and the region, which is (west, east, south, north), that it has its "
                "CRS, and that any valid_range is right."
            )
            _keep(maps, np.isfinite(X[:, self.names.index(name)]), reason)
        if max_distance is not None:
            is_near = shown.copy()
            is_near[shown] = _near_data(self.posterior, X[shown], max_distance)
            _keep(maps, is_near, "no node that is left is within max_distance of a site.")
        return X[shown], shown

    def local_variance(self, max_distance: float | None) -> Any:
        """Map the local variance as a DataArray. This needs no covariates."""
        posterior = self.posterior
        X, shown = self.rows(dict.fromkeys(self.layers, 0.0), max_distance)
        values = np.empty(len(X))
        for run in slices(len(X), CHUNK_ROWS):
            points = posterior.design.columns.points(Rows.to_predict(X[run]))
            values[run] = posterior.local_variance(points)
        return self.dataset(shown, values[:, None], values[:, None])["mean"].squeeze("field")

    def dataset(self, shown: Array, mean: Array, variance: Array) -> Any:
        """``mean`` and ``std`` by the CF conventions, from a column for each field.

        One column of variances may serve them all.
        """
        import xarray

        columns, mapping = self.posterior.design.columns, {}
        horizontal = dict(zip("XY", georeference.horizontal_axes(columns), strict=True))
        coords: dict[str, Any] = {axis.name: _coordinate(axis, horizontal) for axis in self.axes}
        if (crs := georeference.grid_mapping(columns)) is not None:
            coords["spatial_ref"], mapping = ((), np.int32(0), crs), {"grid_mapping": "spatial_ref"}

        def variable(values: Array, meaning: str) -> tuple[Any, ...]:
            full = np.full((len(shown), mean.shape[1]), np.nan)
            full[shown] = values
            dimensions = *(axis.name for axis in self.axes), "field"
            notes = {"long_name": meaning} | mapping
            return dimensions, full.reshape(*self.shape, -1), notes, {"_FillValue": np.nan}

        variables = {
            "mean": variable(mean, "kriging mean"),
            "std": variable(np.sqrt(variance), "kriging standard error"),
        }
        return xarray.Dataset(variables, coords, {"Conventions": "CF-1.8"})


def with_quantiles(dataset: Any, shown: Array, levels: Array, values: Array) -> Any:
    """Add quantiles of the nodes that are shown, given in shape (nodes, fields, levels)."""
    mean = dataset["mean"]
    full = np.full((len(levels), len(shown), mean.shape[-1]), np.nan)
    full[:, shown] = np.moveaxis(values, -1, 0)
    notes, dimensions = mean.attrs | {"long_name": "quantile"}, ("quantile", *mean.dims)
    variable = dimensions, full.reshape(-1, *mean.shape), notes, mean.encoding
    coordinate = "quantile", levels, {"long_name": "probability"}, {"_FillValue": None}
    return dataset.assign(quantiles=variable).assign_coords(quantile=coordinate)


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
        warn(f"The map is all NaN{when}: {reason}")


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


def _near_data(posterior: Posterior, X: Array, max_distance: float) -> Array:
    if not max_distance > 0:
        raise ValueError(f"max_distance must be positive; got {max_distance!r}.")
    site_index = posterior.training_rows("max_distance")
    columns = posterior.design.columns
    space = columns.geometry.space.unscaled()

    def places(rows: Array) -> Array:
        return space.embed(columns.in_space(rows))

    runs = site_index.chunks()
    sites = np.concatenate([places(site_index.take(site_index.order[run]).X) for run in runs])
    if columns.geometry.further:  # a tree of many equal points would be slow
        sites = np.unique(sites, axis=0)
    bound = float(space.chord(max_distance)) * (1 + 1e-12)
    chords, _ = KDTree(sites).query(places(X), distance_upper_bound=bound)
    return np.asarray(np.isfinite(chords))
