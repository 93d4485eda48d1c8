"""What every estimator of the package has, whatever its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._fitting.fit import fit
from .._geometry import Sphere
from .._grids.grid import Grid, with_quantiles
from .._input import dask
from .._input.arrays import multipliers, probabilities, row_shape
from .._input.features import column_names, features
from .._input.geometries import as_polygons, coordinate_labels, locate
from .._input.screening import screen_places
from .._input.times import grid_axis
from .._input.training import observations_of, read_table
from .._kriging.places import Places
from .._kriging.posterior import Posterior
from .._model.variogram import Variogram
from .._utils.typing import Array, Matrix
from .._utils.workers import Workers, single_blas_thread
from . import advice, persistence
from .attributes import fitted_attributes, variogram_of
from .covariance import FittedCovariance
from .summary import summary


class BaseFRK(BaseEstimator, ABC):
    """An estimator whose fit is one posterior, which it reports, checks input against and saves."""

    b: Any
    covariance: Any
    n_jobs: int | None
    verbose: bool
    _posterior: Posterior
    _field_shape: tuple[int, ...]  # of a row of y

    def summary(self) -> str:
        """Describe the fit, in your units.

        Returns
        -------
        text : str
            Coefficients with standard errors, variances, b, ranges, anisotropy, likelihood and
            convergence. An azimuth is in degrees clockwise from north, or from the y axis.
        """
        check_is_fitted(self)
        return summary(self, self._posterior, column_names(self))

    @single_blas_thread()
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
        include_noise: bool = False,
    ) -> Any:
        """Krige onto a regular grid. This needs xarray.

        Parameters
        ----------
        region : sequence of floats, polygon, GeoSeries or GeoDataFrame, default=None
            (west, east, south, north), or likewise for one or three coordinates. By default the
            bounding box of the training data. Given polygons, the grid spans them, and nodes
            outside them are NaN. A Shapely geometry is taken to be in the model's CRS.
        spacing : float or (dy, dx), default=None
            The distance between nodes, in the units of the coordinates.
        shape : (ny, nx), default=None
            The number of nodes, instead of ``spacing``. By default 200 along the longer side.
        covariates : dict or array of shape (ny, nx, n_covariates), default=None
            Needed if the model has covariates. A dict maps each one's name (its index, if X had no
            names) to a number, an array of the grid's shape, or a DataArray over (y, x) or (lat,
            lon), which is interpolated to the nodes, whatever its own CRS. Where
            one is NaN, so is the result. With time, each may have a time dimension first. A third
            coordinate may be given here too, such as the ground's height: the grid is then a map
            of that surface. An exposure is 1 unless it is given here, and may be 0. The first row
            of a plain array is the southernmost, which is the reverse of a GeoTIFF's order.
        times : time or array-like of times, default=None
            For a model with ``time``; by default the last time of the training data. ``region``,
            ``spacing`` and ``shape`` leave time out. If the training times had a zone, give these
            one too: without it they are taken to be in UTC, with a warning.
        max_distance : float, default=None
            Nodes farther than this in space from every training site are NaN. In km on the sphere.
        quantiles : float or array-like of shape (n_quantiles,), default=None
            Probabilities whose quantiles are to be mapped too, as in ``predict_quantiles``.
        include_noise : bool, default=False
            Whether those quantiles are of a new reading. It does not change ``std``.

        Returns
        -------
        grid : xarray.Dataset
            ``mean`` and ``std``, over (y, x) or (lat, lon), with any ``time`` and ``z`` before
            those, and ``field`` after them for a 2-D y. Any ``quantiles`` have the dimension
            ``quantile`` first. Datetimes are in UTC. For a classifier
            they are those of the second class's probability. The grid carries the model's CRS, and
            its rows run from south to north. So with rioxarray, a north-up GeoTIFF is written by
            ``grid["mean"].sortby(grid.rio.y_dim, ascending=False).rio.to_raster("mean.tif")``.
        """
        check_is_fitted(self)
        if include_noise and (quantiles is None or is_classifier(self)):
            raise ValueError(
                "On a grid, include_noise applies to the quantiles of a regressor. Give quantiles, "
                "such as [0.025, 0.975], or leave it out."
            )
        levels = None if quantiles is None else probabilities("quantiles", quantiles)
        covariates = self._with_default_layers(covariates)
        nodes = self._grid(region, spacing, shape, times, covariates)
        X, shown = nodes.rows(covariates, max_distance)
        X = self._screened(X, may_be_unexposed=True)
        mean, variance = self._moments(Places(X))
        dataset = nodes.dataset(shown, mean, variance[:, None])
        if levels is not None:
            values = self._quantiles_at(Places(X), levels, include_noise)
            dataset = with_quantiles(dataset, shown, levels, values)
        return dataset if self._field_shape else dataset.squeeze("field")

    @property
    def covariance_(self) -> FittedCovariance:
        """All that was learnt apart from β, to give as the ``covariance`` of another fit."""
        check_is_fitted(self)
        names, columns = column_names(self), self._posterior.design.columns
        labels = coordinate_labels(names, columns.coordinates)
        covariates = [names[index] for index in columns.covariates if index < len(names)]
        return FittedCovariance(self._posterior.model, labels, covariates)

    @property
    def K_(self) -> Array:
        """The covariance of η as a dense matrix, built on request."""
        check_is_fitted(self)
        with single_blas_thread():
            return self._posterior.dense_K()

    @property
    def metric_(self) -> str:
        """The metric of the fit: "euclidean" or "great_circle"."""
        check_is_fitted(self)
        is_on_sphere = isinstance(self._posterior.design.columns.geometry.space, Sphere)
        return "great_circle" if is_on_sphere else "euclidean"

    @property
    def crs_(self) -> Any:
        """The ``pyproj.CRS`` of the coordinates; None unless X had geometries with one."""
        check_is_fitted(self)
        if (wkt := self._posterior.design.columns.crs) is None:
            return None
        import pyproj

        return pyproj.CRS(wkt)

    @property
    def _implied_parameters(self) -> dict[str, Any]:
        """The parameters that the estimator fixes, and does not offer."""
        return {}

    @property
    def _workers(self) -> Workers:
        return Workers(self.n_jobs, bool(self.verbose))

    @abstractmethod
    def _moments(self, places: Places) -> tuple[Array, Array]:
        """The mean of what is mapped, with a column for each field, and its variance."""

    @abstractmethod
    def _quantiles_at(self, places: Places, levels: Array, include_noise: bool) -> Array:
        """Give quantiles of what is mapped, in shape (places, fields, levels)."""

    @single_blas_thread()
    def _fitted(self, X: Any, y: Any, sample_weight: Any, v_fine: Any = None) -> dict[str, Any]:
        """All that a fit adds to the estimator, which is not changed."""
        table = read_table(self, X)
        observations, settings = observations_of(table, y, sample_weight, v_fine)
        result = fit(observations, settings)
        advice.on_fit(result, observations, settings)
        field_shape = row_shape(y) if get_tags(self).target_tags.multi_output else ()
        fitted = fitted_attributes(result, field_shape, np.ndim(self.b) == 0) | table.noted
        if (transform := result.posterior.design.columns.transform) is not None:
            fitted["power_"] = transform.power
        if not result.posterior.model.terms:
            given = self.covariance if isinstance(self.covariance, Variogram) else Variogram()
            fitted["variogram_"] = variogram_of(result.posterior.model, given)
        return fitted | ({"outliers_": observations.outliers} if hasattr(self, "robust") else {})

    def _with_default_layers(self, covariates: Any) -> Any:
        exposure = self._posterior.design.columns.exposure
        is_named = covariates is None or isinstance(covariates, Mapping)
        if exposure is None or not is_named:
            return covariates
        return {column_names(self)[exposure]: 1.0, **(covariates or {})}

    def _places(self, X: Any) -> Places:
        check_is_fitted(self)
        located = locate(X.compute() if dask.is_collection(X) else X, self)
        X = self._screened(features(located.X, self))
        return Places.of(self._posterior, X, located.outlines)

    def _screened(self, X: Matrix, may_be_unexposed: bool = False) -> Matrix:
        """Check rows of numbers, and give them the column of any learner."""
        design = self._posterior.design
        X, names = design.columns.completed(X), [*column_names(self), "learner"]
        screen_places(X, design, names[: X.shape[1]], may_be_unexposed)
        return X

    def _beside_predictions(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        """y, ``predict(X)`` and the weights in memory, for a score."""
        if dask.is_collection(X):
            y, prediction, sample_weight = dask.gathered(self, X, y, sample_weight)
        else:
            prediction = self.predict(X)
        return y, prediction, multipliers("sample_weight", sample_weight, len(prediction))

    def _grid(self, region: Any, spacing: Any, shape: Any, times: Any, covariates: Any) -> Grid:
        check_is_fitted(self)
        names = column_names(self)
        time = grid_axis(times, self._posterior.design.columns, names)
        polygons = as_polygons(region, self)
        return Grid.of(self._posterior, names, region, spacing, shape, time, covariates, polygons)

    def _store(self, fitted: dict[str, Any]) -> None:
        """Replace all that an earlier fit left, at once."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fitted)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __dir__(self) -> list[str]:
        # Whatever lists attributes, as a notebook does, also reads them, and K_ is costly.
        return [name for name in object.__dir__(self) if name != "K_" and hasattr(self, name)]

    def __getstate__(self) -> dict[str, Any]:
        return persistence.save(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(persistence.restore(state))
