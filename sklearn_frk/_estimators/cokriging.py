"""CokrigingRegressor: a chain of fits, from the best known variable to the least."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.validation import check_is_fitted

from .._data.rows import Rows, read, row_identities
from .._data.table_layout import Layout
from .._grids.predict import GridMixin, name_and_units
from .._input.arrays import multipliers, numbers, refuse
from .._input.features import column_names, features
from .._input.frames import column_of
from .._input.geometries import locate
from .._input.prediction_checks import screen_for_prediction, warn_of_unseen_levels
from .._input.training import require_y
from .._kriging.pointwise import krige
from .._model.variogram import Variogram
from .._observation.distributions import StudentT
from .._saved.state import restore, save
from .._utils.typing import Array, Matrix
from .._utils.warning import warn
from .._utils.workers import single_blas_thread
from ..exceptions import ExtrapolationWarning
from .predictor import require_in_memory
from .regressor import FRKRegressor

_FEWEST_READINGS = 10


class CokrigingRegressor(RegressorMixin, GridMixin, BaseEstimator):
    """Kriging of several variables, in which the well known ones inform the others.

    The variables are fitted in turn, from the most readings to the fewest, and each has all the
    earlier ones as covariates. An earlier variable gives two: its kriging mean, and what its
    reading adds to that, where a training row with the same X has one.

    Parameters
    ----------
    estimator : FRKRegressor, default=None
        It is cloned for each variable, and says what the columns of X are. None is the default one.

    Attributes
    ----------
    order_ : ndarray of shape (n_variables,)
        The columns of y, in the order in which they were fitted.
    estimators_ : list of FRKRegressor
        The fits, in that order. Each takes X as numbers, and then those two for each earlier one.
    n_features_in_, feature_names_in_
        As in `FRKRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_frk import CokrigingRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (500, 2))
    >>> Y = np.outer(np.sin(X[:, 0]) * np.cos(X[:, 1]), [1, 3]) + rng.normal(0, 0.1, (500, 2))
    >>> Y[30:, 1] = np.nan  # the second variable is costly
    >>> CokrigingRegressor().fit(X, Y).predict([[np.pi / 2, np.pi]]).round().tolist()
    [[-1.0, -3.0]]
    """

    __metadata_request__predict: ClassVar = {"return_std": True, "include_noise": True}
    order_: Array
    estimators_: list[FRKRegressor]
    _readings: list[tuple[Array, Array]]  # for each fit, sorted hashes of X and the mean y at each
    _labels: list[Any] | None  # of the columns of y
    _field_shape: tuple[int, ...]

    def __init__(self, estimator: FRKRegressor | None = None) -> None:
        self.estimator = estimator

    @single_blas_thread()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "CokrigingRegressor":
        """Fit each variable.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
            Coordinates and covariates. Geometries must be points.
        y : array-like of shape (n, n_variables)
            NaN where a variable was not measured. The variables may share all, some or none of
            their rows.
        sample_weight : array-like of shape (n,), default=None
            As in `FRKRegressor`, for every reading in a row.

        Returns
        -------
        self : CokrigingRegressor
            The fitted model. If fitting fails, the model is left as it was.
        """
        require_y(self, y)
        template = FRKRegressor() if self.estimator is None else self.estimator
        if not isinstance(template, FRKRegressor):
            raise TypeError(f"estimator must be an FRKRegressor or None; got {template!r}.")
        _require_free_variances(template)
        require_in_memory("CokrigingRegressor", X, y)
        X, _ = indexable(X, values := numbers("y", y))
        Y, weight = _variables(values), multipliers("sample_weight", sample_weight, len(values))
        is_read = ~np.isnan(Y) & (weight[:, None] > 0)
        labels = list(y.columns) if hasattr(y, "columns") else None

        chain = CokrigingRegressor()  # it holds the work until all has succeeded
        chain.order_ = np.argsort(-is_read.sum(axis=0), kind="stable")
        chain.estimators_, chain._readings, chain._labels = [], [], labels
        for step, variable in enumerate(chain.order_):
            rows, label = np.flatnonzero(is_read[:, variable]), chain._label(step)
            _require_enough(len(rows), int(np.count_nonzero(weight)), label)
            chain._add(template, _safe_indexing(X, rows), Y[rows, variable], weight[rows], label)
        noted = {k: v for k, v in vars(chain.estimators_[0]).items() if k.endswith("_in_")}
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(vars(chain), estimator=self.estimator, **noted)
        self.__dict__.update(name_and_units(y))
        self._field_shape = values.shape[1:]
        return self

    @single_blas_thread()
    def predict(self, X: Any, return_std: bool = False, include_noise: bool = False) -> Any:
        """Krige every variable.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to predict.
        return_std : bool, default=False
            Whether to return standard errors, which include those of the earlier variables.
        include_noise : bool, default=False
            Whether they are those of a new reading.

        Returns
        -------
        mean : ndarray of shape (N, n_variables)
            In the order of the columns of y.
        std : ndarray of shape (N, n_variables)
            Only with ``return_std``.
        """
        check_is_fitted(self)
        mean, variance, noise = self._moments(self._numbers(X), return_std)
        variance += include_noise * noise
        shape = len(mean), *self._field_shape
        mean, std = mean.reshape(shape), np.sqrt(variance).reshape(shape)
        return (mean, std) if return_std else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean R² of the variables, each over the rows at which it was measured.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to predict.
        y : array-like of shape (N, n_variables)
            The true values, or NaN. A variable with fewer than two does not count.
        sample_weight : array-like of shape (N,), default=None
            Each row's weight in the score.

        Returns
        -------
        score : float
            The mean R².
        """
        return self._mean_over_variables(r2_score, y, [self.predict(X)], sample_weight)

    def _mean_over_variables(
        self, metric: Callable[..., float], y: Any, forecast: Sequence[Array], sample_weight: Any
    ) -> float:
        """Score each variable on the rows at which it was measured."""
        if self._labels not in (None, labels := list(getattr(y, "columns", self._labels or ()))):
            raise ValueError(f"y must have the columns {self._labels}, in order; got {labels}.")
        Y, parts = _variables(numbers("y", y)), list(map(_variables, forecast))
        if Y.shape != parts[0].shape:
            raise ValueError(f"y must have shape {parts[0].shape} for this X; got {Y.shape}.")
        weight = multipliers("sample_weight", sample_weight, len(Y))
        scores = [
            metric(*(part[rows, index] for part in (Y, *parts)), sample_weight=weight[rows])
            for index, rows in enumerate(~np.isnan(Y.T) & (weight > 0))
            if rows.sum() > 1
        ]
        if not scores:
            raise ValueError("No column of y has two readings to score. Hold out more rows.")
        return float(np.mean(scores))

    def _add(self, template: FRKRegressor, X: Any, y: Array, weight: Array, label: Any) -> None:
        """Fit the next variable on the rows at which it was measured."""
        if not self.estimators_:
            self.estimators_.append(model := clone(template).fit(X, y, weight))
            X = self._numbers(X, is_screened=False)
        else:
            X = self._numbers(X, is_screened=False)
            self.estimators_.append(model := self._later_fit(template, X, y, weight, label))
        weight[model.outliers_] = 0
        names, which = np.unique(row_identities(X[weight > 0]), return_inverse=True)
        y, weight = y[weight > 0], weight[weight > 0]
        self._readings.append((names, np.bincount(which, weight * y) / np.bincount(which, weight)))

    def _later_fit(
        self, template: FRKRegressor, X: Array, y: Array, weight: Array, label: Any
    ) -> FRKRegressor:
        """Fit a variable on the earlier ones, without any whose slope its rows cannot tell."""
        first, width = self.estimators_[0], X.shape[1]
        positions = first._posterior.design.columns.as_arguments()
        if first._posterior.design.columns.learner and hasattr(first, "feature_names_in_"):
            del positions["effects"]  # the table keeps its names and its text
        model: FRKRegressor = clone(template).set_params(metric=first.metric_, **positions)
        whole, _, is_read = self._with_variables(X)
        # A few shared rows could not tell what a reading adds.
        whole[:, width + 1 :: 2] *= is_read.sum(axis=0) >= _FEWEST_READINGS
        model.fit(self._table(whole), y, weight)
        for step, earlier in enumerate(self.estimators_):
            column = width + 2 * step
            variance = _kriged(earlier, whole[:, :column], with_variance=True)[1]
            if np.sum(variance < earlier._posterior.design.variance / 4) >= _FEWEST_READINGS:
                continue
            elsewhere = self._with_variables(_some_rows(earlier, width))[0]
            if _is_extrapolated(model, whole, elsewhere, width, column):
                warn(
                    f"Column {label} of y was read where column {self._label(step)} is nearly "
                    "unknown or constant, so their relation cannot be learnt, and it is kriged "
                    "without that one. To use it, read both in some common region.",
                    ExtrapolationWarning,
                )
                whole[:, column : column + 2] = 0
                model.fit(self._table(whole), y, weight)
        return model

    @property
    def _first_fit(self) -> FRKRegressor:
        return self.estimators_[0]

    def _at_nodes(self, X: Matrix) -> "_Normal":
        self._first_fit._rows(X := read(X, slice(None)))
        return _Normal(*self._moments(X, True))

    def _label(self, step: int) -> Any:
        return self.order_[step] if self._labels is None else self._labels[self.order_[step]]

    def _table(self, X: Array) -> Any:
        """X with the earlier variables; under the user's names and types if a learner reads it."""
        columns = self.estimators_[0]._posterior.design.columns
        if columns.learner is None or (layout := columns.layout).names is None:
            return X
        added = self._added_names()[: X.shape[1] - len(columns)]
        dtypes = [*layout.dtypes, *["float64"] * len(added)]
        if columns.time_kind is not None:
            dtypes[columns.coordinates[-1]] = "float64"
        return Layout([*layout.names, *added], dtypes, layout.labels + [None] * len(added)).table(X)

    def _added_names(self) -> list[str]:
        labels = map(self._label, range(len(self.order_)))
        return [f"{kind} of {label}" for label in labels for kind in ("kriging", "residual")]

    def _numbers(self, X: Any, is_screened: bool = True) -> Array:
        require_in_memory("CokrigingRegressor", X)
        located = locate(X, first := self.estimators_[0])
        if located.outlines is not None:
            raise ValueError(
                "Cokriging needs points, and X holds polygons or lines. Use their centroids, or "
                "give FRKRegressor the other variable's means as a covariate."
            )
        X = read(features(located.X, first), slice(None))
        if is_screened:
            first._rows(X)
            columns, labels_of = first._posterior.design.columns, partial(column_of, located.X)
            warn_of_unseen_levels(X, columns, column_names(first), labels_of)
        return np.asarray(X)

    def _with_variables(self, X: Array) -> tuple[Array, Array, Array]:
        """Return X with two more columns a variable, the kriging means, and where each was read."""
        own, means, are_read = row_identities(X), [], []
        for model, (names, readings) in zip(self.estimators_, self._readings, strict=True):
            found = names.searchsorted(own).clip(max=len(names) - 1)
            means.append(_kriged(model, X)[0])
            are_read.append(names[found] == own)
            X = np.column_stack([X, means[-1], are_read[-1] * (readings[found] - means[-1])])
        return X, np.transpose(means), np.transpose(are_read)

    def _moments(self, X: Array, with_variance: bool) -> tuple[Array, Array, Array]:
        """The means, their variances and the noise's, with the errors of the kriged covariates."""
        width, (X, mean, is_read) = X.shape[1], self._with_variables(X)
        self._warn_of_extrapolation(X, width)
        own, hidden, noise = np.zeros((3, *mean.shape))
        loadings: list[Array] = []  # of each variable's error, on the fits' own errors
        for step, model in enumerate(self.estimators_ if with_variance else ()):
            rows, loading = X[:, : width + 2 * step], np.zeros(mean.shape)
            own[:, step], loading[:, step] = _kriged(model, rows, True)[1], 1
            noise[:, step] = model._posterior.noise_at(Rows.to_predict(rows))
            for earlier, theirs in enumerate(loadings):
                on_mean = _slopes(model, rows, width + 2 * earlier, hidden[:, earlier])
                on_reading = _slopes(model, rows, width + 2 * earlier + 1, noise[:, earlier])
                loading += theirs * (on_mean - on_reading * is_read[:, earlier])[:, None]
                noise[:, step] += on_reading**2 * noise[:, earlier] * ~is_read[:, earlier]
            loadings.append(loading)
            hidden[:, step] = np.sum(loading**2 * own, axis=1)
        columns = self.order_.argsort()
        return mean[:, columns], hidden[:, columns], noise[:, columns]

    def _warn_of_extrapolation(self, X: Array, width: int) -> None:
        """Screen the rows for each later variable, as has been done for the first."""
        names = [*column_names(self.estimators_[0]), *self._added_names()]
        for step, model in enumerate(self.estimators_[1:], 1):
            design, rows = model._posterior.design, X[:, : width + 2 * step].copy()
            assert design.covariates is not None
            # What a reading adds is often 0 throughout, and so is a variable that was left out.
            is_unused = (design.covariates.lower == design.covariates.upper)[
                : len(design.columns.covariates)
            ]
            unused = design.columns.covariates[is_unused]
            rows[:, unused[unused >= width]] = 0
            with_learnt = design.columns.with_learnt(Rows.to_predict(rows))
            subject = f"the data of column {self._label(step)} of y"
            screen_for_prediction(with_learnt, design, names[: rows.shape[1]], subject=subject)

    @property
    def _posterior(self) -> None:
        raise AttributeError(
            "Plots and diagnostics need one fit, and a CokrigingRegressor has several. Plot its "
            "predict_grid, or check one of its estimators_."
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return save(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restore(state))


class _Normal(StudentT):
    """Normal predictions, with the methods that a grid reads."""

    def __init__(self, mean: Array, variance: Array, noise: Array) -> None:
        super().__init__(mean, np.sqrt(variance))
        self._noise = noise

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.std

    def readings(self) -> StudentT:
        return StudentT(self.mean, np.sqrt(self.std**2 + self._noise))


def _kriged(model: FRKRegressor, X: Array, with_variance: bool = False) -> tuple[Array, Array]:
    rows = model._posterior.design.columns.with_learnt(Rows.to_predict(X))
    mean, variance, _ = krige(model._posterior, rows, with_variance, model._workers)
    return mean[:, 0], variance


def _some_rows(model: FRKRegressor, width: int) -> Array:
    """The user's columns in up to 500 of a fit's training rows, spread over its sites."""
    index = model._posterior.training_rows("Cokriging")
    return np.asarray(index.take(index.order[:: 1 + len(index.order) // 500]).X[:, :width])


def _is_extrapolated(
    model: FRKRegressor, own: Array, elsewhere: Array, width: int, column: int
) -> bool:
    """Whether a slope is known so poorly that using it elsewhere would do more harm than good.

    That is, beyond what the first ``width`` columns explain, the covariate spreads thrice as widely
    there as in the fit's own rows, and the slope's error there is over a quarter of y's deviation.
    """
    own, elsewhere = np.nan_to_num(own), np.nan_to_num(elsewhere)
    line = make_pipeline(StandardScaler(), LinearRegression()).fit(own[:, :width], own[:, column])
    own_spread, spread = (
        np.sqrt(np.mean((rows[:, column] - line.predict(rows[:, :width])) ** 2))
        for rows in (own, elsewhere)
    )
    posterior = model._posterior
    error = posterior.design.columns.by_column(posterior.coefficients()[1])[1][column]
    y = posterior.training_rows("Cokriging").rows.y
    return bool(spread > 3 * own_spread and error * spread > y.std() / 4)


def _slopes(model: FRKRegressor, X: Array, column: int, variance: Array) -> Array:
    """The prediction's slope in a covariate, by a central difference of ± one standard error."""
    shift = np.zeros(X.shape)
    shift[:, column] = step = np.sqrt(variance)
    change = _kriged(model, X + shift)[0] - _kriged(model, X - shift)[0]
    return np.asarray(change / np.where(step > 0, 2 * step, 1))


def _require_free_variances(template: FRKRegressor) -> None:
    given = template.covariance
    is_variogram = isinstance(given, Variogram) and given.sill is given.nugget is None
    if not (is_variogram or isinstance(given, str)) or not isinstance(template.noise_variance, str):
        raise ValueError(
            "Each variable has variances of its own, so the estimator cannot fix them for all. "
            "Leave out noise_variance, a covariance_, and the sill and nugget of a Variogram."
        )


def _variables(values: Array) -> Array:
    refuse(int(np.isinf(values).sum()), "y", "infinite")
    return np.asarray(values[:, None] if values.ndim == 1 else values, dtype=float)


def _require_enough(n_readings: int, n_rows: int, label: Any) -> None:
    """Refuse a variable with under 10 readings, unless it was read in every row."""
    if n_readings < np.clip(n_rows, 1, _FEWEST_READINGS):
        raise ValueError(
            f"Column {label} of y has {n_readings} readings that are not NaN or of weight zero, "
            f"and cokriging needs {_FEWEST_READINGS}. Drop it, or in a search shuffle the folds."
        )
