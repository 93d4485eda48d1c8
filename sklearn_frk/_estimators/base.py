"""What every estimator with one posterior has, whatever its likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from sklearn import clone, config_context, get_config
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._data.row_folds import RowFolds
from .._data.rows import Rows
from .._fitting.fit import fit
from .._fitting.held_out import at_held_out_places, normal_data, site_folds
from .._geometry import Sphere
from .._geometry.outlines import Outlines
from .._grids.predict import name_and_units
from .._input import dask
from .._input.arguments import column_index
from .._input.arrays import multipliers, row_shape
from .._input.features import column_names, features
from .._input.frames import column_of
from .._input.geometries import COORDINATE_NAMES, coordinate_labels, locate
from .._input.prediction_checks import (
    screen_for_prediction,
    warn_of_areal_covariates,
    warn_of_unseen_levels,
)
from .._input.training import read_table, read_training
from .._kriging.cell_means import predictive_over_cells
from .._kriging.compact import compacted
from .._kriging.distributions import predictive_at, predictive_left_out
from .._kriging.posterior import Posterior
from .._kriging.predictive import Predictive
from .._kriging.targets import PredictionRows
from .._model.variogram import Variogram
from .._report.attributes import fitted_attributes
from .._report.fitted_variogram import variogram_of
from .._report.summary import algorithm_name, summary
from .._utils.typing import Array, Matrix
from .._utils.workers import Workers, single_blas_thread
from .covariance import FittedCovariance
from .predictor import FieldPredictor, LeaveOneOutPredictor, as_tuple, read_off

_N_HELD_OUT_FOLDS = 10


class BaseFRK(FieldPredictor, LeaveOneOutPredictor):
    """The base of the estimators that hold one posterior: input checks, prediction and pickling."""

    b: Any
    covariance: Any
    n_jobs: int | None
    verbose: bool
    _posterior: Posterior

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

    def compact(self) -> "BaseFRK":
        """Return a copy that holds no reading and no site, to be shared or deployed.

        It predicts from the knots alone, and its errors allow for the detail that it has lost. This
        is no formal guarantee of privacy: a fine mesh still shows much of the data.

        Returns
        -------
        model : estimator
            A fitted estimator of the same class. What needs the rows, as ``loo_predict`` does,
            raises an error.
        """
        check_is_fitted(self)
        other: BaseFRK = clone(self)
        other._store(vars(self) | {"_posterior": compacted(self._posterior)})
        return other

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

        def read(predictive: Predictive) -> Any:
            effect, std = predictive.effect(position)
            return (effect, std) if return_std else effect

        return self._predict(X, read)

    def _effect_column(self, column: int | str, X: Any = None) -> int:
        """The position of a column whose effect can be told apart from the rest."""
        check_is_fitted(self)
        names = column_names(self)
        columns = self._posterior.design.columns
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
        names = column_names(self)
        columns = self._posterior.design.columns
        labels = coordinate_labels(names, columns.coordinates)
        model = self._posterior.model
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
        wkt = self._posterior.design.columns.crs
        if wkt is None:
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
    def _fitted(
        self, X: Any, y: Any, sample_weight: Any, v_fine: Any = None, masks: Any = (None, None)
    ) -> dict[str, Any]:
        """Fit, and return the new attributes without changing the estimator."""
        table = read_table(self, X)
        training, settings = read_training(table, y, sample_weight, v_fine, masks)
        result = fit(training, settings)
        field_shape = row_shape(y) if get_tags(self).target_tags.multi_output else ()
        fitted = fitted_attributes(result, field_shape, np.ndim(self.b) == 0) | table.noted
        fitted |= name_and_units(y)
        fitted["_algorithm"] = algorithm_name(
            settings.covariance, settings.estimate_b, settings.family
        )
        if not result.posterior.model.knots.resolutions:
            given = self.covariance if isinstance(self.covariance, Variogram) else Variogram()
            fitted["variogram_"] = variogram_of(result.posterior.model, given)
        if hasattr(self, "robust"):
            fitted.setdefault("power_", None)
        if result.posterior.model.observation.is_normal:
            fitted["outliers_"] = result.outliers
        return fitted

    def _rows(self, X: Matrix, may_be_unexposed: bool = False, warns: bool = True) -> Rows:
        """Rows to predict, from a matrix of numbers, after a check of its values."""
        design = self._posterior.design
        rows = design.columns.with_learner_prediction(Rows.to_predict(X))
        screen_for_prediction(rows, design, column_names(self), may_be_unexposed, warns=warns)
        return rows

    def _at(self, X: Any, v_fine: Any = None, v_noise: Any = None) -> Any:
        """The predictive distribution at the user's X, which is gathered if it is on Dask."""
        check_is_fitted(self)
        located = locate(X.compute() if dask.is_collection(X) else X, self)
        rows = self._rows(features(located.X, self))
        columns = self._posterior.design.columns
        warn_of_unseen_levels(rows.X, columns, column_names(self), partial(column_of, located.X))
        if v_fine is not None:
            rows = replace(rows, v_fine=multipliers("v_fine", v_fine, len(rows)))
        if v_noise is not None:
            with np.errstate(divide="ignore"):
                rows = replace(rows, weight=1 / multipliers("v_noise", v_noise, len(rows)))
        return self._at_rows(rows, located.outlines, has_own_weights=v_noise is not None)

    def _at_rows(
        self, rows: Rows, outlines: Outlines | None = None, has_own_weights: bool = False
    ) -> Predictive:
        wanted = PredictionRows.of(self._posterior, rows, outlines)
        if wanted.supports is not None:
            height = None if wanted.terrain is None else wanted.terrain.column
            warn_of_areal_covariates(self._posterior.design.columns, height, column_names(self))
        return predictive_at(
            self._posterior, wanted, self._workers, self._field_shape, has_own_weights
        )

    def _at_nodes(self, X: Matrix) -> Predictive:
        """The predictive distribution at the nodes of a grid, whose exposure may be zero."""
        return self._at_rows(self._rows(X, may_be_unexposed=True))

    def _over_cells(self, X: Matrix, sides: Array) -> Predictive:
        """That of the means over a grid's cells, which have these centres and sides."""
        rows = self._rows(X, may_be_unexposed=True)
        return predictive_over_cells(self._posterior, rows, sides, self._workers, self._field_shape)

    def _held_out(self, rows: Rows) -> tuple[Predictive, RowFolds] | None:
        """The distribution at some training rows from ten folds of places, and those folds."""
        data = normal_data(self._posterior, self._workers)
        folds = site_folds(data, 2 * _N_HELD_OUT_FOLDS)
        if folds is None:
            return None
        folds = folds.with_single_places()  # this halves their number
        f = at_held_out_places(self._posterior.model, data, folds, rows)
        return self._at_rows(rows).given(f._replace(mean=f.mean[:, None])), folds

    def _left_out(self) -> Any:
        """The distribution at each training row, given all the others."""
        check_is_fitted(self)
        return predictive_left_out(self._posterior, self._workers, self._field_shape)

    def _predict(self, X: Any, read: Callable[..., Any], n_levels: int = 0, **per_row: Any) -> Any:
        """As for any estimator, but lazily if X is a Dask collection."""
        if not dask.is_collection(X):
            return super()._predict(X, read, n_levels, **per_row)
        results = dask.predict_lazily(self, self._query(read, list(per_row)), X, *per_row.values())
        return results if len(results) > 1 else results[0]

    def _query(self, read: Callable[..., Any], names: list[str]) -> dask.Query:
        """``read`` as a task for each partition, whose further arguments have these names."""
        check_is_fitted(self)
        no_rows = self._at_rows(Rows.to_predict(np.empty((0, self.n_features_in_))))
        nothing = read(no_rows, no_rows.mean()) if "y" in names else read(no_rows)
        return dask.Query(partial(_read_off_in, get_config(), read), names, as_tuple(nothing))

    def _scoring_arrays(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        check_is_fitted(self)
        if not dask.is_collection(X):
            return super()._scoring_arrays(X, y, sample_weight)
        query = self._query(self._point_prediction, [])
        prediction, y, sample_weight = dask.gathered(
            self, query, X, y=y, sample_weight=sample_weight
        )
        return y, prediction, multipliers("sample_weight", sample_weight, len(prediction))

    @property
    def _point_prediction(self) -> Callable[[Any], Array]:
        """The function that reads ``predict(X)`` off the predictive distribution."""
        return methodcaller("mean")

    def __dir__(self) -> list[str]:
        # Whatever lists attributes, as a notebook does, also reads them, and K_ is costly.
        return [name for name in object.__dir__(self) if name != "K_" and hasattr(self, name)]


def _read_off_in(config: dict[str, Any], *arguments: Any, **per_row: Any) -> tuple[Array, ...]:
    """As ``read_off``, on a worker, under the caller's configuration of scikit-learn."""
    with config_context(**config):
        return read_off(*arguments, **per_row)
