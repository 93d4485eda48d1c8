"""``predict_grid``, for any estimator of the package, bare or at the end of a Pipeline."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from .._input.arguments import check_option
from .._input.arrays import probabilities, thresholds
from .._input.features import column_names
from .._input.prediction_checks import warn_of_unseen_levels
from .._utils.workers import single_blas_thread
from .cf_dataset import as_cell_means, described, with_field_labels, with_layers
from .grid import Grid
from .legends import labels_of
from .model_inputs import Inputs


@single_blas_thread()
def predict_grid(
    model: Any,
    region: Any = None,
    spacing: Any = None,
    shape: Any = None,
    covariates: Any = None,
    *,
    times: Any = None,
    max_distance: float | None = None,
    quantiles: ArrayLike | None = None,
    exceedance: ArrayLike | None = None,
    include_noise: bool = False,
    like: Any = None,
    support: str = "point",
) -> Any:
    """Krige onto a regular grid. This needs the extra ``grid``.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model that ends in an estimator of this package. The grid lies in its input
        coordinates, and ``covariates`` are named by its input columns.
    region : sequence of floats, polygon, GeoSeries or GeoDataFrame, default=None
        (west, east, south, north), or likewise for one or three coordinates. By default the
        bounding box of the training data. Given polygons, the grid spans them, and nodes
        outside them are NaN. A Shapely geometry is taken to be in the model's CRS.
    spacing : float or (dy, dx), default=None
        The distance between nodes, in the units of the coordinates.
    shape : (ny, nx), default=None
        The number of nodes, instead of ``spacing``. By default 200 along the longer side, or 50
        in a volume.
    covariates : dict or array of shape (ny, nx, n_covariates), default=None
        Needed if the model has covariates. A dict maps each one's name (its index, if X had no
        names) to a number, an array of the grid's shape, or a DataArray over (y, x) or (lat,
        lon), which is interpolated to the nodes, whatever its own CRS. Where
        one is NaN, so is the result. With time, each may have a time dimension first. A third
        coordinate may be given here too, such as the ground's height: the grid is then a map
        of that surface. An exposure is 1 unless it is given here, and may be 0. The first row
        of a plain array is the southernmost, which is the reverse of a GeoTIFF's order. A
        group takes a label. A raster of a group, or of codes, gives each node its cell's value,
        and ``(raster, {1: "clay"})`` gives the labels of its codes.
    times : time or array-like of times, default=None
        For a model with ``time``; by default the last time of the training data. ``region``,
        ``spacing`` and ``shape`` leave time out. If the training times had a zone, these must
        have one too.
    max_distance : float, default=None
        Nodes farther than this in space from every training site are NaN. In km on the sphere.
    quantiles : float or array-like of shape (n_quantiles,), default=None
        Probabilities whose quantiles are to be mapped too, as in ``predict_quantiles``.
    exceedance : float or array-like of shape (n_limits,), default=None
        Limits whose chance of being exceeded is to be mapped too, as in ``predict_exceedance``.
    include_noise : bool, default=False
        Whether those quantiles and chances are of a new reading. It does not change ``std``.
    like : DataArray or Dataset, default=None
        A raster whose cells, order and CRS the grid is to have, in place of ``spacing`` and
        ``shape``. ``region`` may then still be polygons.
    support : {"point", "cell"}, default="point"
        Whether every layer describes the value at a node, or the mean over the cell about it.
        Cells reach midway to the next nodes, and each has its node's covariates and time.

    Returns
    -------
    grid : xarray.Dataset
        ``mean`` and ``std``, over (y, x) or (lat, lon), with any ``time`` and ``z`` before
        those, and ``field`` after them for a 2-D y. Any ``quantiles`` have the dimension
        ``quantile`` first, and any ``exceedance`` has ``limit``. Times are in UTC. For a classifier
        they are those of the second class's probability. The grid carries the model's CRS, and
        without ``like`` its rows run from south to north. A north-up GeoTIFF is then written by
        ``grid["mean"].sortby(grid.rio.y_dim, ascending=False).rio.to_raster("mean.tif")``.
    """
    check_option("support", support, ("point", "cell"))
    inputs = Inputs.of(model, covariates, times)
    estimator = inputs.unwrapped.estimator
    fit = inputs.fit
    maps_only_moments = quantiles is None and exceedance is None
    if include_noise and (maps_only_moments or is_classifier(estimator)):
        raise ValueError(
            "On a grid, include_noise applies to the quantiles and the exceedance of a regressor. "
            "Give quantiles, such as [0.025, 0.975], or leave it out."
        )
    levels = np.zeros(0) if quantiles is None else probabilities("quantiles", quantiles)
    limits = np.zeros(0) if exceedance is None else thresholds("exceedance", exceedance)
    grid = Grid.of(inputs, region, spacing, shape, times, covariates, like)
    fit._require_room(math.prod(grid.shape), 2 * len(levels) + 4 * len(limits))
    X, shown = grid.rows(covariates, max_distance)
    bounds = grid.bounds if support == "cell" else []
    sides = None
    if bounds and len(X):
        X, sides = grid.cells(X, shown)
    else:
        X = inputs.numbers(X)
    given_labels = [label for labels in labels_of(covariates).values() for label in labels]
    warn_of_unseen_levels(
        X,
        estimator._posterior_of_all_sites.design.columns,
        column_names(fit),
        lambda _: given_labels,
    )

    predictive = estimator._at_nodes(X) if sides is None else estimator._over_cells(X, sides)
    n_fields = math.prod(estimator._field_shape)
    mean, std = (part.reshape(X.shape[0], n_fields) for part in predictive.moments())
    of_y = "" if estimator._y_name is None else f" of {estimator._y_name}"
    dataset = grid.dataset(shown, mean, std**2, of_y, estimator._y_units)
    if estimator._describes_readings:
        dataset["std"].attrs["long_name"] = f"standard deviation of a new reading{of_y}"
    distribution = predictive.readings() if include_noise else predictive
    if len(levels):
        found = distribution.quantile(levels)
        axis = ("quantile", levels)
        dataset = with_layers(dataset, shown, "quantiles", f"quantile{of_y}", axis, found)
    if len(limits):
        found = distribution.exceedance(limits)
        long_name = f"probability of exceedance{of_y}"
        dataset = with_layers(dataset, shown, "exceedance", long_name, ("limit", limits), found)
        if estimator._y_units is not None:
            dataset["exceedance"].attrs["units"] = "1"
            dataset["limit"].attrs["units"] = estimator._y_units
    field_labels = getattr(estimator, "_labels", None)
    if field_labels is not None:
        dataset = with_field_labels(dataset, field_labels)
    dataset = described(as_cell_means(dataset, bounds) if bounds else dataset, model)
    return dataset if estimator._field_shape else dataset.squeeze("field")


class GridMixin:
    """``predict_grid`` as a method, for an estimator with ``_at_nodes``."""

    _y_name: str | None = None
    _y_units: str | None = None
    _describes_readings = False  # whether every layer includes the noise

    @property
    def _reference_fit(self) -> Any:
        """The fit that defines the columns of X: this estimator, or a part of a composition."""
        return self

    @property
    def _posterior_of_all_sites(self) -> Any:
        """The posterior that has seen every training site and level."""
        return self._reference_fit._posterior

    def predict_grid(
        self,
        region: Any = None,
        spacing: Any = None,
        shape: Any = None,
        covariates: Any = None,
        *,
        times: Any = None,
        max_distance: float | None = None,
        quantiles: ArrayLike | None = None,
        exceedance: ArrayLike | None = None,
        include_noise: bool = False,
        like: Any = None,
        support: str = "point",
    ) -> Any:
        """Krige onto a regular grid. This needs the extra ``grid``.

        Parameters
        ----------
        region, spacing, shape, like, max_distance
            Where the nodes lie, as in `sklearn_frk.predict_grid`.
        support
            Whether to map the values at the nodes, or the means over their cells.
        covariates, times
            The values of the other columns of X there.
        quantiles, exceedance, include_noise
            What to map beside the mean and its standard error. In a stacked model all of these
            describe a new reading, whatever ``include_noise`` is.

        Returns
        -------
        grid : xarray.Dataset
            ``mean``, ``std``, and any ``quantiles`` and ``exceedance``.
        """
        return predict_grid(
            self,
            region,
            spacing,
            shape,
            covariates,
            times=times,
            max_distance=max_distance,
            quantiles=quantiles,
            exceedance=exceedance,
            include_noise=include_noise,
            like=like,
            support=support,
        )


def name_and_units(y: Any) -> dict[str, str | None]:
    """Return the name and the units of y, as the attributes that ``GridMixin`` reads."""
    units = getattr(y, "attrs", {}).get("units")
    return {"_y_name": name_of(y), "_y_units": units if isinstance(units, str) else None}


def name_of(y: Any) -> str | None:
    """The name of a Series, or of a frame's only column."""
    names = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
    is_array = hasattr(y, "chunks") and not hasattr(y, "dims")  # Dask names those itself
    if is_array or len(names) != 1 or not isinstance(names[0], str):
        return None
    return names[0] or None
