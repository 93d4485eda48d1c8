"""Regular grids: their axes, and the xarray Dataset of a prediction on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.rows import read
from .._utils.memory import require_memory
from .._utils.typing import Array
from .._utils.workers import Workers
from .grid_covariates import covariates_on_grid
from .pointwise import krige
from .posterior import Posterior
from .targets import points_of

_DEFAULT_NODES = 200  # along the longest side; a quarter of that in three dimensions


def predict_grid(
    posterior: Posterior,
    names: Sequence[Any],
    region: Any,
    spacing: Any,
    shape: Any,
    covariates: Any,
    max_distance: float | None,
    workers: Workers,
) -> Any:
    """A Dataset of ``mean`` and ``std``, with a last dimension for the fields."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "predict_grid needs xarray: install it with `pip install xarray`."
        ) from error

    columns = posterior.design.columns
    geometry, n_fields = columns.geometry, posterior.beta.shape[1]
    limits = _limits(geometry.region if region is None else region, geometry.dimension)
    counts, limits = _counts(limits, spacing, shape)
    require_memory(
        np.prod(counts, dtype=float) * (len(names) + 2 * n_fields + 6),
        f"A grid of {' × '.join(f'{count:,}' for count in counts[::-1])} nodes",
        "Use a wider spacing, or predict it in several regions.",
    )
    # Dimensions run in the reverse order of the coordinates, as the rows and columns of a map do.
    nodes = list(map(np.linspace, limits[:, 0], limits[:, 1], counts))
    axes = dict(zip(geometry.axis_names[: len(nodes)][::-1], nodes[::-1], strict=True))
    layers = [
        *np.meshgrid(*axes.values(), indexing="ij", sparse=True)[::-1],
        *covariates_on_grid(covariates, [names[index] for index in columns.covariates], axes),
    ]
    X = np.empty((*counts[::-1], len(names)))
    for column, values in zip([*columns.coordinates, *columns.covariates], layers, strict=True):
        X[..., column] = values
    X = X.reshape(-1, len(names))
    geometry.check(X[:, columns.coordinates], "region")

    # A covariate's gaps, the sea for instance, stay blank.
    shown = np.asarray(np.isfinite(X).all(axis=1))
    if max_distance is not None:
        shown[shown] = _near_data(posterior, X[shown], max_distance)
    mean, std = np.full((2, len(X), n_fields), np.nan)
    mean[shown], variance = krige(posterior, X[shown], np.ones(shown.sum()), workers)
    std[shown] = np.sqrt(variance)[:, None]

    def variable(values: Array, meaning: str) -> tuple[Any, ...]:
        return (*axes, "field"), values.reshape(*counts[::-1], n_fields), {"long_name": meaning}

    units = {"lon": {"units": "degrees_east"}, "lat": {"units": "degrees_north"}}
    return xarray.Dataset(
        {"mean": variable(mean, "kriging mean"), "std": variable(std, "kriging standard error")},
        coords={name: (name, axis, units.get(name, {})) for name, axis in axes.items()},
    )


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


def _counts(limits: Array, spacing: Any, shape: Any) -> tuple[list[int], Array]:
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
        return np.ceil(extent / (extent.max() or 1) * (nodes - 1) + 1).astype(int).tolist(), limits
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
    sites = columns.geometry.embed(
        read(site_index.rows.X[:, columns.coordinates], site_index.order)
    )
    bound = float(columns.geometry.chord(max_distance)) * (1 + 1e-12)
    chords, _ = KDTree(sites).query(points_of(posterior, X), distance_upper_bound=bound)
    return np.asarray(np.isfinite(chords))
