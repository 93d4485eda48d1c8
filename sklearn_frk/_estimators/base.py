"""What every estimator of the package has, whatever its likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._data.rows import Rows
from .._fitting.fit import fit
from .._geometry import Sphere
from .._geometry.outlines import Outlines
from .._grids.predict import GridMixin, name_of
from .._input import dask
from .._input.arguments import ConflictError, column_index
from .._input.arrays import finite_numbers, multipliers, probabilities, row_shape, thresholds
from .._input.features import column_names, column_of, features
from .._input.geometries import COORDINATE_NAMES, coordinate_labels, locate
from .._input.screening import (
    screen_for_prediction,
    warn_of_areal_covariates,
    warn_of_unseen_levels,
)
from .._input.training import read_table, read_training
from .._kriging.pointwise import require_room
from .._kriging.posterior import Posterior
from .._kriging.predictive import Predictive
from .._kriging.targets import PredictionRows
from .._model.observation.distributions import Distribution
from .._model.variogram import Variogram
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array, Matrix, Sparse
from .._utils.workers import Workers, single_blas_thread
from . import persistence
from .attributes import fitted_attributes, summary, variogram_of
from .covariance import FittedCovariance


class BaseFRK(GridMixin, BaseEstimator):
    """The base of the estimators that hold one posterior: input checks, prediction and pickling."""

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

    def predict_effect(self, X: Any, column: int | str, return_std: bool = False) -> Any:
        """Return one column's part of the linear predictor, with nothing of the spatial field.

        It is centred on the training rows, and is on the scale of any link or transform. For a
        "varying" column it is instead the slope at each row's place.

        Parameters
        ----------
        X : array-like, data frame or Dask collection of shape (N, n_features)
            Whole rows, as for ``predict``.
        column : int or str
            The name or the position of a covariate, or of any column in ``effects``.
        return_std : bool, default=False
            Whether to return the standard error.

        Returns
        -------
        effect : ndarray of shape (N,) or (N, n_fields)
            The effect, or the slope.
        std : ndarray of the same shape
            Only with ``return_std``.
        """
        position = self._effect_column(column, X)
        return self._predict(X, lambda at: at.effect(position)[: 1 + return_std])

    def _effect_column(self, column: int | str, X: Any = None) -> int:
        """The position of a column whose effect can be told apart from the rest."""
        check_is_fitted(self)
        names, columns = column_names(self), self._posterior.design.columns
        if not isinstance(column, str) and names[:2] == COORDINATE_NAMES and hasattr(X, "columns"):
            column = str(X.columns[column_index("column", column, list(X.columns))])
        position = column_index("column", column, names)
        if columns.learner is not None and position in columns.learner.inputs:
            raise ValueError(
                f"The regressor in `mean` reads the column {names[position]!r}, and holds an "
                "unknown part of its effect. Give it a kind in `effects`, to keep it from there."
            )
        if position not in (*columns.covariates, *dict(columns.effects)):
            raise ValueError(
                f"The column {names[position]!r} is a coordinate or the exposure, and has no "
                "effect of its own. Name a covariate, or give this column a kind in `effects`."
            )
        return position

    @property
    def covariance_(self) -> FittedCovariance:
        """All that was learnt apart from β, to give as the ``covariance`` of another fit."""
        check_is_fitted(self)
        names, columns = column_names(self), self._posterior.design.columns
        labels, model = coordinate_labels(names, columns.coordinates), self._posterior.model
        model = model.replace(observation=model.observation.transferable())
        return FittedCovariance(model, labels, [names[index] for index in columns.covariates])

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

    @single_blas_thread()
    def _fitted(self, X: Any, y: Any, sample_weight: Any, v_fine: Any = None) -> dict[str, Any]:
        """Fit, and return the new attributes without changing the estimator."""
        table = read_table(self, X)
        result = fit(*read_training(table, y, sample_weight, v_fine))
        field_shape = row_shape(y) if get_tags(self).target_tags.multi_output else ()
        fitted = fitted_attributes(result, field_shape, np.ndim(self.b) == 0) | table.noted
        fitted["_y_name"] = name_of(y)
        if not result.posterior.model.terms:
            given = self.covariance if isinstance(self.covariance, Variogram) else Variogram()
            fitted["variogram_"] = variogram_of(result.posterior.model, given)
        return fitted | ({"outliers_": result.outliers} if hasattr(self, "robust") else {})

    def _rows(self, X: Matrix, may_be_unexposed: bool = False) -> Rows:
        """Rows to predict, from a matrix of numbers, after a check of its values."""
        design = self._posterior.design
        rows = design.columns.with_learnt(Rows.to_predict(X))
        screen_for_prediction(rows, design, column_names(self), may_be_unexposed)
        return rows

    def _at(self, X: Any, v_fine: Any = None, v_noise: Any = None) -> Any:
        """The predictive distribution at the user's X, which is gathered if it is on Dask."""
        check_is_fitted(self)
        located = locate(X.compute() if dask.is_collection(X) else X, self)
        rows, columns = self._rows(features(located.X, self)), self._posterior.design.columns
        warn_of_unseen_levels(rows.X, columns, column_names(self), partial(column_of, located.X))
        if v_fine is not None:
            rows = replace(rows, v_fine=multipliers("v_fine", v_fine, len(rows)))
        if v_noise is not None:
            with np.errstate(divide="ignore"):
                rows = replace(rows, weight=1 / multipliers("v_noise", v_noise, len(rows)))
        return self._at_rows(rows, located.outlines)

    def _at_rows(self, rows: Rows, outlines: Outlines | None = None) -> Predictive:
        wanted = PredictionRows.of(self._posterior, rows, outlines)
        if wanted.supports is not None:
            height = None if wanted.terrain is None else wanted.terrain.column
            warn_of_areal_covariates(self._posterior.design.columns, height, column_names(self))
        return self._posterior.at(wanted, self._workers, self._field_shape)

    def _at_nodes(self, X: Matrix) -> Predictive:
        """The predictive distribution at the nodes of a grid, whose exposure may be zero."""
        return self._at_rows(self._rows(X, may_be_unexposed=True))

    @property
    def _first_fit(self) -> "BaseFRK":
        return self

    def _left_out(self) -> Any:
        """The distribution at each training row, given all the others."""
        check_is_fitted(self)
        return self._posterior.left_out(self._workers, self._field_shape)

    def _predict(self, X: Any, read: Callable[..., Any], n_levels: int = 0, **per_row: Any) -> Any:
        """Apply ``read`` to the predictive distribution at X, lazily if X is a Dask collection.

        ``read`` takes the distribution, and then y if that is among the arguments for each row.
        It returns so many quantiles or probabilities, if any, for each row.
        """
        if dask.is_collection(X):
            query = self._query(read, list(per_row))
            results = dask.predict_lazily(self, query, X, *per_row.values())
        else:
            self._require_room(X.shape[0] if len(getattr(X, "shape", ())) else 0, n_levels)
            results = _read_off(read, self, X, **per_row)
        return results if len(results) > 1 else results[0]

    def _require_room(self, n_rows: int, n_levels: int) -> None:
        """Refuse a prediction that is too large, before any work on it."""
        check_is_fitted(self)
        require_room(self._posterior, n_rows)
        require_room_for_quantiles(n_rows * math.prod(self._field_shape), n_levels)

    def _query(self, read: Callable[..., Any], names: list[str]) -> dask.Query:
        check_is_fitted(self)
        no_rows = self._at_rows(Rows.to_predict(np.empty((0, self.n_features_in_))))
        nothing = read(no_rows, *[no_rows.mean()] * ("y" in names))
        return dask.Query(partial(_read_off_in, get_config(), read), names, _as_tuple(nothing))

    def _scoring_arrays(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        """Return y, ``predict(X)`` and the weights, all in memory."""
        check_is_fitted(self)
        if dask.is_collection(X):
            query = self._query(self._point_prediction, [])
            given = {"y": y, "sample_weight": sample_weight}
            prediction, y, sample_weight = dask.gathered(self, query, X, **given)
        else:
            prediction = self.predict(X)
        return y, prediction, multipliers("sample_weight", sample_weight, len(prediction))

    def _quantiles(self, X: Any, quantiles: ArrayLike, include_noise: bool, **per_row: Any) -> Any:
        levels = probabilities("quantiles", quantiles)

        def read(predictive: Predictive) -> Array:
            return mean_response_or_readings(predictive, include_noise).quantile(levels)

        return self._predict(X, read, len(levels), **per_row)

    def _exceedance(self, X: Any, limits: ArrayLike, include_noise: bool, **per_row: Any) -> Any:
        values = thresholds("limits", limits)

        def read(predictive: Predictive) -> Array:
            return mean_response_or_readings(predictive, include_noise).exceedance(values)

        return self._predict(X, read, 3 * len(values), **per_row)

    @property
    def _point_prediction(self) -> Callable[[Any], Array]:
        """The function that reads ``predict(X)`` off the predictive distribution."""
        return methodcaller("mean")

    def _numeric_y(self, y: Any) -> Array:
        """Readings or labels, as the numbers that the observation model reads."""
        return finite_numbers("y", y)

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


@single_blas_thread()
def _read_off(
    read: Callable[..., Any], model: BaseFRK, X: Any, **per_row: Any
) -> tuple[Array, ...]:
    y = [model._numeric_y(per_row.pop("y"))] if "y" in per_row else []
    return _as_tuple(read(model._at(X, **per_row), *y))


def _read_off_in(config: dict[str, Any], *arguments: Any, **per_row: Any) -> tuple[Array, ...]:
    """As ``_read_off``, on a worker, under the caller's configuration of scikit-learn."""
    with config_context(**config):
        return _read_off(*arguments, **per_row)


def _as_tuple(results: Any) -> tuple[Array, ...]:
    return results if isinstance(results, tuple) else (results,)


def mean_or_moments(return_std: bool) -> Callable[[Predictive], Any]:
    """Return a function of a predictive distribution: its mean, or its mean and deviation."""
    return methodcaller("moments" if return_std else "mean")


def mean_response_or_readings(predictive: Predictive, include_noise: bool) -> Distribution:
    """The distribution of new readings, or that of the mean response."""
    return predictive.readings() if include_noise else predictive


def summarise_blocks(
    predictive: Predictive, weights: Sparse, return_std: bool, quantiles: Any
) -> Any:
    """Return the result of ``predict_blocks`` for these weighted sums of the rows."""
    if quantiles is None:
        return predictive.block_moments(weights) if return_std else predictive.block_mean(weights)
    if return_std:
        raise ConflictError("At most one of return_std and quantiles can be requested.")
    levels = probabilities("quantiles", quantiles)
    require_room_for_quantiles(weights.shape[0] * math.prod(predictive.field_shape), len(levels))
    mean, distribution = predictive.blocks(weights)
    return mean, distribution.quantile(levels)
