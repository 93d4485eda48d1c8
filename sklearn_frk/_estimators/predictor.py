"""The base of every estimator whose predictions are read off one predictive distribution."""

import math
from collections.abc import Callable
from operator import methodcaller
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._grids.predict import GridMixin
from .._input import dask
from .._input.arguments import ConflictError
from .._input.arrays import finite_numbers, multipliers, probabilities, thresholds
from .._kriging.pointwise import require_room
from .._kriging.predictive import Predictive
from .._observation.distributions import Distribution
from .._saved.state import restore, save
from .._utils.memory import require_room_for_quantiles
from .._utils.typing import Array, Sparse
from .._utils.workers import single_blas_thread


class Predictor(GridMixin, BaseEstimator):
    """An estimator that has a predictive distribution at any rows."""

    _field_shape: tuple[int, ...] = ()  # of a row of y

    def _at(self, X: Any) -> Any:
        """The predictive distribution at the user's X."""
        raise NotImplementedError

    def _left_out(self) -> Any:
        """The distribution at each training row, given all the others."""
        raise NotImplementedError

    def _predict(self, X: Any, read: Callable[..., Any], n_levels: int = 0, **per_row: Any) -> Any:
        """Apply ``read`` to the predictive distribution at X.

        ``read`` takes the distribution, and then y if that is among the arguments for each row.
        It returns so many quantiles or probabilities, if any, for each row.
        """
        self._require_room(X.shape[0] if len(getattr(X, "shape", ())) else 0, n_levels)
        results = read_off(read, self, X, **per_row)
        return results if len(results) > 1 else results[0]

    def _require_room(self, n_rows: int, n_levels: int) -> None:
        """Refuse a prediction that is too large, before any work on it."""
        check_is_fitted(self)
        require_room(self._first_fit._posterior, n_rows)
        require_room_for_quantiles(n_rows * math.prod(self._field_shape), n_levels)

    def _scoring_arrays(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        """Return y, ``predict(X)`` and the weights, all in memory."""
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

    def _numeric_y(self, y: Any) -> Array:
        """Readings or labels, as the numbers that the observation model reads."""
        return finite_numbers("y", y)

    def _store(self, fitted: dict[str, Any]) -> None:
        """Replace all that an earlier fit left, at once."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fitted)

    def __getstate__(self) -> dict[str, Any]:
        return save(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restore(state))


@single_blas_thread()
def read_off(
    read: Callable[..., Any], model: Predictor, X: Any, **per_row: Any
) -> tuple[Array, ...]:
    y = [model._numeric_y(per_row.pop("y"))] if "y" in per_row else []
    return as_tuple(read(model._at(X, **per_row), *y))


def as_tuple(results: Any) -> tuple[Array, ...]:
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


def require_in_memory(name: str, *arguments: Any) -> None:
    if any(map(dask.is_collection, arguments)):
        raise ValueError(f"{name} works in memory. Compute the Dask collection first.")
