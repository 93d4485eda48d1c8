"""CokrigingRegressor: a chain of fits, from the best known variable to the least."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from sklearn.utils import _safe_indexing, check_consistent_length, indexable
from sklearn.utils.validation import check_is_fitted

from .._data.rows import read
from .._input.arrays import multipliers, numbers, refuse
from .._input.combinations import Feature
from .._input.training import require_y
from .._kriging.cokriging_predictive import CokrigingPredictive
from .._model.variogram import Variogram
from .._report.summary import summary
from .._utils.typing import Array, Matrix
from .._utils.workers import single_blas_thread
from .cokriging_chain import FEWEST_READINGS, Chain
from .composition import Composition, input_attributes
from .predictor import FieldPredictor, Regressor
from .regressor import FRKRegressor


class CokrigingRegressor(Regressor, FieldPredictor, Composition):
    """Kriging of several variables, in which the well known ones inform the others.

    The variables are fitted in turn, from the most readings to the fewest, and each has all the
    earlier ones as covariates. An earlier variable gives two: its kriging mean, and what its
    reading adds to that, where a training row with the same X has one.

    Predictions have an axis for the variables, in the order of the columns of y. Their errors are
    normal, and include those of the earlier variables.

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

    _feature = Feature.COKRIGING

    order_: Array
    estimators_: list[FRKRegressor]
    _readings: list[tuple[Array, Array]]  # for each fit, sorted hashes of X and the mean y at each
    _labels: list[Any] | None  # of the columns of y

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
        template = self._default_part("estimator") if self.estimator is None else self.estimator
        if not isinstance(template, FRKRegressor):
            raise TypeError(f"estimator must be an FRKRegressor or None; got {template!r}.")
        _require_free_variances(template)
        self._refuse_dask(X, y)
        values = numbers("y", y)
        X, _ = indexable(X, values)
        Y = _as_columns(values)
        weight = multipliers("sample_weight", sample_weight, len(Y))
        is_read = ~np.isnan(Y) & (weight[:, None] > 0)
        labels = list(y.columns) if hasattr(y, "columns") else None
        order = np.argsort(-is_read.sum(axis=0), kind="stable")

        chain = Chain(_labels_in_order(labels, order), fits=[], readings=[])
        for variable, label in zip(order, chain.labels, strict=True):
            rows = np.flatnonzero(is_read[:, variable])
            _require_enough(len(rows), int(np.count_nonzero(weight)), label)
            chain = chain.extended(
                template, _safe_indexing(X, rows), Y[rows, variable], weight[rows]
            )
        fitted = {
            "order_": order,
            "estimators_": chain.fits,
            "_readings": chain.readings,
            "_labels": labels,
            "_field_shape": values.shape[1:],
        }
        self._store(fitted | input_attributes(chain.fits[0], y))
        return self

    def summary(self) -> str:
        """Describe each variable's fit, in the order in which they were made.

        Returns
        -------
        text : str
            The summaries of ``estimators_``, with names for the earlier variables' covariates.
        """
        check_is_fitted(self)
        chain = self._chain
        parts = []
        for step, fit in enumerate(chain.fits):
            parts.append(f"VARIABLE {chain.labels[step]}")
            parts.append(summary(fit, fit._posterior, chain.column_names(step)))
        return "\n\n".join(parts)

    def _default_part(self, name: str) -> FRKRegressor:
        return FRKRegressor()

    @property
    def _chain(self) -> Chain:
        return Chain(_labels_in_order(self._labels, self.order_), self.estimators_, self._readings)

    @property
    def _reference_fit(self) -> FRKRegressor:
        return self.estimators_[0]

    def _at(self, X: Any) -> CokrigingPredictive:
        check_is_fitted(self)
        self._refuse_dask(X)
        return self._at_numbers(self._chain.screened_numbers(X))

    def _at_nodes(self, X: Matrix) -> CokrigingPredictive:
        X = read(X, slice(None))
        self._reference_fit._rows(X)  # for its checks and warnings
        return self._at_numbers(X)

    def _at_numbers(self, X: Array) -> CokrigingPredictive:
        links = self._chain.links(X)
        self._chain.warn_of_extrapolation(links)
        return CokrigingPredictive(
            links, self.order_, self._reference_fit._workers, self._field_shape
        )

    def _left_out(self) -> NoReturn:
        raise ValueError(
            "In cokriging each variable has training rows of its own. Leave them out in one of "
            "the estimators_, or predict held-out rows."
        )

    def _numeric_y(self, y: Any) -> Array:
        """The readings, with NaN where a variable was not measured."""
        if self._labels is not None and list(getattr(y, "columns", self._labels)) != self._labels:
            raise ValueError(
                f"y must have the columns {self._labels}, in order; got {list(y.columns)}."
            )
        Y = _as_columns(numbers("y", y))
        if Y.shape[1:] != self.order_.shape:
            raise ValueError(f"y must have shape {(len(Y), len(self.order_))}; got {Y.shape}.")
        return Y.reshape(len(Y), *self._field_shape)

    def _mean_score(
        self, metric: Callable[..., float], arrays: Sequence[Array], weight: Array
    ) -> float:
        """The mean of a metric over the variables, each where the first array is not NaN."""
        check_consistent_length(*arrays)
        tables = [array.reshape(len(array), -1) for array in arrays]
        is_scored = ~np.isnan(tables[0]) & (weight[:, None] > 0)
        scores = [
            metric(*(table[rows, variable] for table in tables), sample_weight=weight[rows])
            for variable, rows in enumerate(is_scored.T)
            if rows.sum() > 1
        ]
        if not scores:
            raise ValueError("No column of y has two readings to score. Hold out more rows.")
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _labels_in_order(labels: list[Any] | None, order: Array) -> list[Any]:
    """The names of the columns of y, or else their positions, in the order of the chain."""
    return [column if labels is None else labels[column] for column in order.tolist()]


def _require_free_variances(template: FRKRegressor) -> None:
    given = template.covariance
    is_free = not given._has_variance if isinstance(given, Variogram) else isinstance(given, str)
    if not is_free or not isinstance(template.noise_variance, str):
        raise ValueError(
            "Each variable has variances of its own, so the estimator cannot fix them for all. "
            "Leave out noise_variance, a covariance_, and the sill and nugget of a Variogram."
        )


def _as_columns(values: Array) -> Array:
    """The readings as floats, with a column for each variable."""
    refuse(int(np.isinf(values).sum()), "y", "infinite")
    return np.asarray(values[:, None] if values.ndim == 1 else values, dtype=float)


def _require_enough(n_readings: int, n_rows: int, label: Any) -> None:
    """Refuse a variable with under 10 readings, unless it was read in every row."""
    if n_readings < np.clip(n_rows, 1, FEWEST_READINGS):
        raise ValueError(
            f"Column {label} of y has {n_readings} readings that are not NaN or of weight zero, "
            f"and cokriging needs {FEWEST_READINGS}. Drop it, or in a search shuffle the folds."
        )
