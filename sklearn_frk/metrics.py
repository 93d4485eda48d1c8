"""Scores of predictive distributions, which judge the error bars as well.

The functions take the means and standard deviations of normal distributions. The scorers go in
``scoring=`` of a search or of ``cross_validate``, with an estimator, a Pipeline or a search. They
score the model's own distribution of a new reading, with its family, transform or heavy tails, and
greater is better.

A ``sample_weight`` that reaches a scorer weights the average over rows. For an `FRKRegressor` it
is also 1 / v_ε, as in ``fit``. For cokriging, a scorer gives the mean over the variables, and
ignores NaN in y.
"""

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.utils import check_array
from sklearn.utils.metadata_routing import MetadataRequest

from ._estimators.predictor import Predictor
from ._input.arguments import check_level
from ._input.arrays import finite_numbers, refuse
from ._observation.distributions import Distribution, StudentT
from ._utils.typing import Array
from ._utils.unwrapping import unwrapped_with

__all__ = [
    "coverage",
    "coverage_scorer",
    "crps",
    "crps_scorer",
    "interval_score",
    "interval_scorer",
    "log_score",
    "log_scorer",
]

_Floats = NDArray[np.float64]


def crps(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    """Mean continuous ranked probability score, in the units of y. Lower is better.

    The integrated squared difference between the predictive distribution function and
    a step at the observation. Where ``std`` is zero it is the absolute error.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Observed values. Outputs count equally.
    mean : array-like, shaped like ``y_true``
        Predictive means.
    std : float or array-like, shaped like ``y_true``
        Predictive standard deviations.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the rows in the average.

    Returns
    -------
    float
        The mean score.
    """
    y, normal, weight = _check_forecast(y_true, mean, std, sample_weight)
    return _average(normal.crps(y), weight)


def interval_score(
    y_true: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike,
    *,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Mean interval score, in the units of y. Lower is better.

    The width of the central interval, plus ``2 / (1 - level)`` times the distance by
    which it misses the observation.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Observed values. Outputs count equally.
    mean : array-like, shaped like ``y_true``
        Predictive means.
    std : float or array-like, shaped like ``y_true``
        Predictive standard deviations.
    level : float, default=0.95
        Nominal coverage of the interval, between 0 and 1.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the rows in the average.

    Returns
    -------
    float
        The mean score.
    """
    y, normal, weight = _check_forecast(y_true, mean, std, sample_weight)
    return _average(normal.interval_score(y, check_level(level)), weight)


def coverage(
    y_true: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike,
    *,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Share of observations inside their central intervals. Nearer ``level`` is better.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Observed values. Outputs count equally.
    mean : array-like, shaped like ``y_true``
        Predictive means.
    std : float or array-like, shaped like ``y_true``
        Predictive standard deviations.
    level : float, default=0.95
        Nominal coverage of the interval, between 0 and 1.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the rows in the average.

    Returns
    -------
    float
        The share covered. An interval includes its ends.
    """
    y, normal, weight = _check_forecast(y_true, mean, std, sample_weight)
    return _average(normal.coverage(y, check_level(level)), weight)


def log_score(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    """Mean negative log predictive density. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Observed values. Outputs count equally.
    mean : array-like, shaped like ``y_true``
        Predictive means.
    std : float or array-like, shaped like ``y_true``
        Predictive standard deviations.
    sample_weight : array-like of shape (n_samples,), optional
        Weights of the rows in the average.

    Returns
    -------
    float
        The mean score. If some ``std`` are zero it is the limit as they shrink: ``inf``
        if any of those predictions is wrong, and ``-inf`` if all are exact.
    """
    y, normal, weight = _check_forecast(y_true, mean, std, sample_weight)
    return _average(-normal.log_density(y), weight)


def _check_forecast(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[_Floats, StudentT, _Floats]:
    """The readings and their normal distributions, a column per output, and weights of rows."""
    y_true = _as_columns(y_true, "y_true")
    mean = _as_columns(mean, "mean")
    std = np.full(y_true.shape, finite_numbers("std", std)) if np.ndim(std) == 0 else std
    std = _as_columns(std, "std")
    if not y_true.shape == mean.shape == std.shape:
        raise ValueError(
            "y_true, mean and std must have the same (rows, outputs), but have "
            f"{y_true.shape}, {mean.shape} and {std.shape}."
        )
    if (std < 0).any():
        raise ValueError(f"std must not be negative, but its least value is {std.min():g}.")
    return y_true, StudentT(mean, std), _check_weights(sample_weight, len(y_true))


def _check_weights(sample_weight: ArrayLike | None, count: int) -> _Floats:
    weight = np.ones(count) if sample_weight is None else np.asanyarray(sample_weight)
    if np.shape(weight) != (count,):
        raise ValueError(f"sample_weight must have shape {(count,)}, but has {np.shape(weight)}.")
    weight = _as_columns(weight, "sample_weight")[:, 0]
    if (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must be non-negative, and not all zero.")
    return weight


def _as_columns(values: ArrayLike, name: str) -> _Floats:
    values = np.asanyarray(values)  # this gathers a Dask collection
    refuse(np.count_nonzero(getattr(values, "mask", False)), name, "masked")
    shape = values.shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"{name} must be a non-empty 1-D or 2-D array, but has shape {shape}.")
    array: _Floats = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    return array.reshape(len(array), -1)


def _average(scores: NDArray[Any], weight: _Floats) -> float:
    """The weighted mean over rows, which is +inf if any score is, even beside −inf."""
    is_counted = weight > 0
    scores = scores.reshape(len(scores), -1)[is_counted]
    if np.any(scores == np.inf):
        return np.inf
    return float(np.average(scores.mean(axis=1), weights=weight[is_counted]))


def _noise_of_rows(sample_weight: ArrayLike | None) -> dict[str, Any]:
    """The argument ``v_noise`` for rows of these weights. Rows of weight zero do not count."""
    if sample_weight is None:
        return {}
    weight = finite_numbers("sample_weight", sample_weight)
    return {"v_noise": 1 / np.where(weight > 0, weight, 1)}


class _Scorer:
    """Minus a mean loss of the predictive distribution; `make_scorer` passes on only means."""

    def __init__(
        self,
        name: str,
        doc: str,
        loss: Callable[[Distribution, Array], Array],
        loss_of_class: Callable[[Array], Array] | None = None,
        target: float | None = None,
    ) -> None:
        """``loss_of_class`` takes the log odds of the true class.

        With a ``target``, the score is minus the distance of the mean loss from it.
        """
        self.name = name
        self.__doc__ = doc
        self._target = target
        self._loss = loss
        self._loss_of_class = loss_of_class

    def __call__(
        self, estimator: Any, X: Any, y_true: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        model, X = unwrapped_with(estimator, X)
        if not isinstance(model, Predictor):
            return self._score_of_other(model, X, y_true, sample_weight)
        if is_classifier(model) and self._loss_of_class is None:
            raise TypeError(f"{self.name} judges intervals, and a class has none. Use log_scorer.")
        noise = _noise_of_rows(sample_weight) if model._takes_row_variances else {}
        read = partial(self._losses, is_classifier(model))
        losses = np.asarray(model._predict(X, read, y=y_true, **noise))
        return model._mean_score(self._score, [losses], _check_weights(sample_weight, len(losses)))

    def _losses(self, of_classes: bool, predictive: Any, y: Array) -> Array:
        """The loss at each reading, and NaN where y has none."""
        shape = len(predictive), *predictive.field_shape
        if y.shape[:1] != shape[:1] or y.size != np.prod(shape):
            raise ValueError(f"y must have shape {shape} for this model and X; got {y.shape}.")
        y = y.reshape(shape)
        if of_classes and self._loss_of_class is not None:
            return self._loss_of_class(np.where(y == 1, 1, -1) * predictive.log_odds())
        return np.where(np.isnan(y), np.nan, self._loss(predictive.readings(), y))

    def _score_of_other(self, model: Any, X: Any, y_true: Any, sample_weight: Any) -> float:
        """Score another regressor as normal, if its ``predict`` works like `FRKRegressor`'s."""
        if "include_noise" not in signature(model.predict).parameters:
            raise TypeError(
                f"{self.name} needs a predictive distribution, which a {type(model).__name__} does "
                "not pass on. For a transformed y, use family='box_cox', or transform y yourself. "
                "For several classes, use scoring='neg_log_loss'."
            )
        noise = _noise_of_rows(sample_weight)
        mean, std = model.predict(X, return_std=True, include_noise=True, **noise)
        y, normal, weight = _check_forecast(y_true, mean, std, sample_weight)
        return self._score(self._loss(normal, y), weight)

    def _score(self, losses: Array, sample_weight: Array) -> float:
        mean = _average(losses, sample_weight)
        return -mean if self._target is None else -abs(mean - self._target)

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> str:
        # Pickled by its public name, so that a saved search holds no private class.
        return self.name

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for `sample_weight` when metadata routing is on."""
        request = MetadataRequest(owner=self.name)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        # With routing off, a multi-metric search asks this of each of its scorers.
        return True


crps_scorer = _Scorer(
    "crps_scorer",
    """Minus the mean continuous ranked probability score of new readings, in the units of y.

    It judges the whole distribution, and is the best guide among families. For a classifier it is
    minus the Brier score.
    """,
    lambda readings, y: readings.crps(y),
    lambda log_odds: expit(-log_odds) ** 2,
)
interval_scorer = _Scorer(
    "interval_scorer",
    """Minus the mean interval score of the 95% intervals for new readings, in the units of y.

    The score is an interval's width, plus 40 times the distance by which it misses.
    """,
    lambda readings, y: readings.interval_score(y, 0.95),
)
log_scorer = _Scorer(
    "log_scorer",
    """The mean log predictive density of new readings.

    Counts, exact zeros and classes have a log probability instead. So where y has zeros, compare
    only models that give a zero a probability, as "tweedie" and "box_cox" do.
    """,
    lambda readings, y: -readings.log_density(y),
    lambda log_odds: np.logaddexp(0, -log_odds),
)
coverage_scorer = _Scorer(
    "coverage_scorer",
    """Minus the distance from 0.95 of the share of new readings inside their 95% intervals.

    A count or a zero at the end of its interval is inside by the share of its probability that
    the interval needs, so that a true model of counts scores 0 too.
    """,
    lambda readings, y: readings.coverage(y, 0.95),
    target=0.95,
)
