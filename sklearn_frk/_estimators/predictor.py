"""The public predictions, each of which is read off an estimator's predictive distribution."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, check_random_state

from .._grids.predict import GridMixin
from .._input.arguments import ConflictError, check_count
from .._input.arrays import (
    averaging_matrix,
    finite_numbers,
    multipliers,
    probabilities,
    thresholds,
)
from .._kriging.pointwise import require_room
from .._kriging.predictive import Predictive
from .._saved.state import restore, save
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array
from .._utils.workers import single_blas_thread


class Predictor(GridMixin, BaseEstimator):
    """An estimator that has a predictive distribution at each row, which ``_at`` supplies."""

    _field_shape: tuple[int, ...] = ()  # of a row of y
    _takes_row_variances: ClassVar = False  # whether ``_at`` takes v_fine and v_noise

    def predict_quantiles(
        self,
        X: Any,
        quantiles: ArrayLike,
        include_noise: bool | None = None,
        *,
        v_fine: Any = None,
        v_noise: Any = None,
    ) -> Any:
        """Return quantiles of the mean response, or of a new reading.

        The mean response is the hidden process, the expected count or amount at the row's
        exposure, or the probability of a classifier's second class.

        Parameters
        ----------
        X : array-like, data frame or Dask collection of shape (N, n_features)
            Where to predict.
        quantiles : float or array-like of shape (n_quantiles,)
            Probabilities, each strictly between 0 and 1.
        include_noise : bool, default=None
            Whether they are of a new reading. By default they are not, except in a stacked model,
            which describes nothing else. For a stacked model, and for a family other than
            "box_cox", a reading's quantiles beyond 0.001 and 0.999 are rough.
        v_fine, v_noise : float or array-like of shape (N,), default=None
            For `FRKRegressor` only, as in its ``predict``.

        Returns
        -------
        values : ndarray of shape (N, n_quantiles) or (N, n_fields, n_quantiles)
            In the order of ``quantiles``.
        """
        levels = probabilities("quantiles", quantiles)
        of_readings = self._includes_noise(include_noise)

        def read(predictive: Predictive) -> Array:
            distribution = predictive.readings() if of_readings else predictive
            return distribution.quantile(levels)

        return self._predict(X, read, len(levels), **self._row_variances(v_fine, v_noise))

    def predict_exceedance(
        self,
        X: Any,
        limits: ArrayLike,
        include_noise: bool | None = None,
        *,
        v_fine: Any = None,
        v_noise: Any = None,
    ) -> Any:
        """Return the probability that the mean response, or a new reading, exceeds each limit.

        Parameters
        ----------
        X : array-like, data frame or Dask collection of shape (N, n_features)
            Where to predict.
        limits : float or array-like of shape (n_limits,)
            Values in the units of y, such as a legal threshold. For a classifier they are
            probabilities, such as the prevalence above which to act.
        include_noise : bool, default=None
            Whether it is a new reading that is to exceed them, as in ``predict_quantiles``. With
            a limit of 0, that is the chance of any catch or any rain.
        v_fine, v_noise : float or array-like of shape (N,), default=None
            For `FRKRegressor` only, as in its ``predict``.

        Returns
        -------
        probabilities : ndarray of shape (N, n_limits) or (N, n_fields, n_limits)
            P(value > limit), under the distribution of ``predict_quantiles``.
        """
        values = thresholds("limits", limits)
        of_readings = self._includes_noise(include_noise)

        def read(predictive: Predictive) -> Array:
            distribution = predictive.readings() if of_readings else predictive
            return distribution.exceedance(values)

        n_arrays = 3 * len(values)  # the result, and two of work space
        return self._predict(X, read, n_arrays, **self._row_variances(v_fine, v_noise))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of ``predict``, or for a classifier its accuracy.

        To judge the whole predictive distribution, use `metrics.crps_scorer`.

        Parameters
        ----------
        X : array-like, data frame or Dask collection of shape (N, n_features)
            Where to predict.
        y : array-like of shape (N,) or (N, n_fields)
            The true values. For a Dask X, they and the predictions are gathered. Cokriging skips
            NaN, and any variable with fewer than two readings.
        sample_weight : array-like of shape (N,), default=None
            Each row's weight in the score.

        Returns
        -------
        score : float
            The mean over the columns of y.
        """
        return self._score_of(*self._scoring_arrays(X, y, sample_weight))

    def _at(self, X: Any) -> Any:
        """The predictive distribution at the user's X."""
        raise NotImplementedError

    def _left_out(self) -> Any:
        """The predictive distribution at each training row, given all the others."""
        raise NotImplementedError

    def _includes_noise(self, include_noise: bool | None) -> bool:
        """Whether a prediction is to describe a new reading."""
        return bool(include_noise)

    def _row_variances(self, v_fine: Any, v_noise: Any) -> dict[str, Any]:
        """The keyword arguments for ``_at``. Refuse them if the estimator has no use for them."""
        if self._takes_row_variances:
            return {"v_fine": v_fine, "v_noise": v_noise}
        if v_fine is not None or v_noise is not None:
            raise TypeError(
                "v_fine and v_noise serve only FRKRegressor. Leave them out for this "
                f"{type(self).__name__}."
            )
        return {}

    def _predict(self, X: Any, read: Callable[..., Any], n_levels: int = 0, **per_row: Any) -> Any:
        """Apply ``read`` to the predictive distribution at X.

        ``read`` takes the distribution, and then y if that is in ``per_row``. ``n_levels`` is the
        number of quantiles or probabilities that it holds for each row.
        """
        shape: Any = getattr(X, "shape", ())
        self._require_room(shape[0] if len(shape) else 0, n_levels)
        results = read_off(read, self, X, **per_row)
        return results if len(results) > 1 else results[0]

    def _require_room(self, n_rows: int, n_levels: int) -> None:
        """Refuse a prediction that is too large, before any work on it."""
        check_is_fitted(self)
        require_room(self._reference_fit._posterior, n_rows)
        require_room_for_quantiles(n_rows * math.prod(self._field_shape), n_levels)

    def _scoring_arrays(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        """Return y, ``predict(X)`` and the weights, all in memory."""
        prediction = self.predict(X)
        return y, prediction, multipliers("sample_weight", sample_weight, len(prediction))

    def _score_of(self, y: Any, prediction: Array, weight: Array) -> float:
        return self._mean_score(r2_score, [self._numeric_y(y), prediction], weight)

    def _mean_score(
        self, metric: Callable[..., float], arrays: Sequence[Array], weight: Array
    ) -> float:
        """Apply a metric to arrays of the shape of y, over all of its readings."""
        return float(metric(*arrays, sample_weight=weight))

    def _numeric_y(self, y: Any) -> Array:
        """Readings or labels, as the numbers that the observation model reads."""
        values = finite_numbers("y", y)
        is_spare_axis = values.shape[1:] == (1,) and not self._field_shape
        return values[:, 0] if is_spare_axis else values

    def _store(self, fitted: dict[str, Any]) -> None:
        """Replace all that an earlier fit left, at once."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fitted)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return save(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restore(state))


class FieldPredictor(Predictor):
    """An estimator whose predictive distribution is a joint one over the rows."""

    @single_blas_thread()
    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        include_noise: bool = False,
        v_fine: Any = None,
        v_noise: Any = None,
    ) -> Array:
        """Draw whole fields of the mean response, or of new readings, given the data.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Where to draw. No N × N matrix is formed.
        n_samples : int, default=1
            How many fields to draw.
        random_state : int, RandomState or None, default=0
            The seed.
        include_noise : bool, default=False
            Whether to draw a new reading at each row. A classifier's reading is 1 for its second
            class, and 0 for its first.
        v_fine, v_noise : float or array-like of shape (N,), default=None
            For `FRKRegressor` only, as in its ``predict``.

        Returns
        -------
        samples : ndarray of shape (N, n_samples) or (N, n_fields, n_samples)
            At each row they follow the distribution of ``predict_quantiles``.
        """
        predictive: Predictive = self._at(X, **self._row_variances(v_fine, v_noise))
        draw = predictive.sample_readings if include_noise else predictive.sample
        return draw(check_count("n_samples", n_samples), check_random_state(random_state))

    @single_blas_thread()
    def predict_blocks(
        self,
        X: Any,
        groups: Any,
        weights: Any = None,
        return_std: bool = False,
        *,
        quantiles: ArrayLike | None = None,
        total: bool = False,
        v_fine: Any = None,
    ) -> Any:
        """Average the mean response over each group of points, or add it up.

        For a family, a classifier or a hurdle, standard errors and quantiles come from 1,000
        simulated fields.

        Parameters
        ----------
        X : array-like or data frame of shape (N, n_features)
            Points that fill the blocks, each with any exposure.
        groups : array-like of shape (N,)
            Each point's block. Results come in the order of ``numpy.unique(groups)``.
        weights : array-like of shape (N,), default=None
            Each point's weight, such as the area that it stands for. It multiplies any exposure.
            For a prevalence, give every point an exposure of 1, and its population as its weight.
        return_std : bool, default=False
            Whether to return standard errors.
        quantiles : float or array-like of shape (n_quantiles,), default=None
            Probabilities whose quantiles are to be returned instead.
        total : bool, default=False
            Whether to give each block's weighted sum, such as its stock or its expected number of
            cases, rather than its weighted mean.
        v_fine : float or array-like of shape (N,), default=None
            For `FRKRegressor` only, as in its ``predict``.

        Returns
        -------
        mean : ndarray of shape (n_blocks,) or (n_blocks, n_fields)
            The blocks' means or totals.
        std : ndarray of the same shape
            Only with ``return_std``.
        values : ndarray of that shape, with a last axis of length n_quantiles
            Only with ``quantiles``.
        """
        if return_std and quantiles is not None:
            raise ConflictError("At most one of return_std and quantiles can be requested.")
        predictive: Predictive = self._at(X, **self._row_variances(v_fine, None))
        summing = averaging_matrix(groups, weights, len(predictive), total)
        if return_std:
            return predictive.block_moments(summing)
        if quantiles is None:
            return predictive.block_mean(summing)
        levels = probabilities("quantiles", quantiles)
        require_room_for_quantiles(summing.shape[0] * math.prod(self._field_shape), len(levels))
        mean, distribution = predictive.blocks(summing)
        return mean, distribution.quantile(levels)


class LeaveOneOutPredictor(Predictor):
    """An estimator that can predict each of its training rows from the others."""

    @single_blas_thread()
    def loo_predict(self, return_std: bool = False, include_noise: bool = False) -> Any:
        """Predict each training row's mean response from all the others, without fitting again.

        β is estimated again without the row, and the covariance stays as fitted. Any local
        variance is the one that was learnt without the row and its closest neighbours. For a
        family other than "box_cox" this is an approximation, in which the other rows keep the
        weights that the fit gave them.

        Parameters
        ----------
        return_std : bool, default=False
            Whether to return the standard errors.
        include_noise : bool, default=False
            Whether they include the scatter of each row's own reading, as a comparison with y
            needs. A row of weight zero then counts as having a weight of 1.

        Returns
        -------
        mean : ndarray of the shape of y
            In the order of the training rows. For a classifier, the second class's probability.
            It is NaN for a row that alone determines a coefficient with a flat prior.
        std : ndarray of the same shape
            Only with ``return_std``.
        """
        return mean_and_any_std(self._left_out(), return_std, include_noise)


class Regressor(RegressorMixin, Predictor):
    """A predictor of numbers."""

    # With metadata routing on, a Pipeline passes these along without being told to.
    __metadata_request__predict: ClassVar = {"return_std": True, "include_noise": True}

    score = Predictor.score  # scikit-learn's own, in the mixin, would come first

    def predict(self, X: Any, return_std: bool = False, include_noise: bool | None = None) -> Any:
        """Return the expected value of y at each row, at any exposure that the row has.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection of shape (N, n_features)
            Where to predict. If the estimator can be fitted on Dask, a Dask collection gives lazy
            Dask arrays.
        return_std : bool, default=False
            Whether to return the standard error.
        include_noise : bool, default=None
            Whether that includes the scatter of a new reading. By default it does not, except in
            a stacked model, which describes nothing else. For intervals of counts and skewed
            amounts, use ``predict_quantiles``.

        Returns
        -------
        mean : ndarray of shape (N,), or (N, n_variables) for cokriging
            The expected value.
        std : ndarray of the same shape
            Only with ``return_std``.
        """
        of_readings = return_std and self._includes_noise(include_noise)
        read = partial(mean_and_any_std, return_std=return_std, include_noise=of_readings)
        return self._predict(X, read)


def mean_and_any_std(predictive: Predictive, return_std: bool, include_noise: bool) -> Any:
    """The mean, or with ``return_std`` the mean and the standard deviation."""
    if not return_std:
        return predictive.mean()
    return predictive.reading_moments() if include_noise else predictive.moments()


@single_blas_thread()
def read_off(
    read: Callable[..., Any], model: Predictor, X: Any, **per_row: Any
) -> tuple[Array, ...]:
    """The results of ``read`` on the predictive distribution at X, and on any y, as a tuple."""
    if "y" not in per_row:
        return as_tuple(read(model._at(X, **per_row)))
    y = model._numeric_y(per_row.pop("y"))
    return as_tuple(read(model._at(X, **per_row), y))


def as_tuple(results: Any) -> tuple[Array, ...]:
    """One array or a tuple of them, as a tuple."""
    return results if isinstance(results, tuple) else (results,)
