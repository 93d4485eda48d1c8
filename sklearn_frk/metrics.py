"""Scores for Gaussian predictive distributions, which judge the error bars as well.

The functions take arrays. The scorers go in ``scoring=`` of a search or of
``cross_validate``, with an estimator or a Pipeline, and greater is better:

=================== ==========================================================
``crps_scorer``     minus :func:`crps`
``interval_scorer`` minus :func:`interval_score` at 95%
``log_scorer``      minus :func:`log_score`
``coverage_scorer`` minus the distance of :func:`coverage` from 95%
=================== ==========================================================

Held-out rows are noisy observations, so the scorers call
``predict(X, return_std=True, include_noise=True)``. A ``sample_weight`` that reaches a
scorer weights the average over rows. As in ``fit``, it is also 1 / v_ε, so the scorer
passes its inverse as ``v_noise``. Without one, rows count as having weight 1.

``crps_scorer`` also serves the classifier, for which it is minus the Brier score, and the
generalized regressor, whose quantiles of a new reading it scores. For cokriging, every scorer
gives the mean over the variables, and ignores NaN in y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import erf, ndtri
from sklearn.utils import check_array
from sklearn.utils.metadata_routing import MetadataRequest

from ._input.arrays import finite_numbers, refuse
from ._input.response import require_gaussian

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
    error, std, weight = _check_forecast(y_true, mean, std, sample_weight)
    with np.errstate(over="ignore"):
        z = np.divide(error, std, out=np.full_like(error, np.inf), where=std > 0)
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return _average(error * erf(z / np.sqrt(2)) + std * (2 * density - 1 / np.sqrt(np.pi)), weight)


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
    error, std, weight = _check_forecast(y_true, mean, std, sample_weight)
    half_width = _half_width(std, level)
    miss = np.maximum(error - half_width, 0)
    return _average(2 * half_width + 2 / (1 - level) * miss, weight)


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
    error, std, weight = _check_forecast(y_true, mean, std, sample_weight)
    return _average(error <= _half_width(std, level), weight)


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
    error, std, weight = _check_forecast(y_true, mean, std, sample_weight)
    certain = std == 0
    if certain.any():
        return np.inf if error[certain].any() else -np.inf
    return _average(np.log(np.sqrt(2 * np.pi) * std) + (error / std) ** 2 / 2, weight)


def _check_forecast(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[_Floats, _Floats, _Floats]:
    """Return absolute errors and deviations, a column per output, and weights of rows."""
    y_true, mean = _as_columns(y_true, "y_true"), _as_columns(mean, "mean")
    std = _as_columns(
        np.full(y_true.shape, finite_numbers("std", std)) if np.ndim(std) == 0 else std, "std"
    )
    if not y_true.shape == mean.shape == std.shape:
        raise ValueError(
            "y_true, mean and std must have the same (rows, outputs), but have "
            f"{y_true.shape}, {mean.shape} and {std.shape}."
        )
    if (std < 0).any():
        raise ValueError(f"std must not be negative, but its least value is {std.min():g}.")

    weight = np.ones(len(y_true)) if sample_weight is None else np.asanyarray(sample_weight)
    if np.shape(weight) != (len(y_true),):
        raise ValueError(
            f"sample_weight must have shape {(len(y_true),)}, but has {np.shape(weight)}."
        )
    weight = _as_columns(weight, "sample_weight")[:, 0]
    if (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must be non-negative, and not all zero.")

    counted = weight > 0
    return np.abs(y_true - mean)[counted], std[counted], weight[counted]


def _as_columns(values: ArrayLike, name: str) -> _Floats:
    values = np.asanyarray(values)  # this gathers a Dask collection
    refuse(np.count_nonzero(getattr(values, "mask", False)), name, "masked")
    shape = values.shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"{name} must be a non-empty 1-D or 2-D array, but has shape {shape}.")
    array: _Floats = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    return array.reshape(len(array), -1)


def _half_width(std: _Floats, level: float) -> _Floats:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but is {level!r}.")
    return std * float(ndtri((1 + level) / 2))


def _average(scores: NDArray[Any], weight: _Floats) -> float:
    return float(np.average(scores.mean(axis=1), weights=weight))


def _coverage_gap(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    nominal = 0.95
    return abs(coverage(y_true, mean, std, level=nominal, sample_weight=sample_weight) - nominal)


def _crps_of_readings(model: Any, X: Any, y_true: Any, sample_weight: ArrayLike | None) -> float:
    """Twice the mean quantile loss; for two classes, that is the Brier score."""
    y = model._readings(y_true)[:, None]
    if hasattr(model, "classes_"):
        scores = (y - np.asarray(model.predict_proba(X))[:, 1:]) ** 2
    else:
        levels = (np.arange(200) + 0.5) / 200
        errors = y - np.asarray(model.predict_quantiles(X, levels, include_noise=True))
        scores = 2 * errors * (levels - (errors < 0))
    means, _, weight = _check_forecast(scores.mean(axis=1), np.zeros(len(y)), 0, sample_weight)
    return _average(means, weight)


@dataclass(frozen=True, repr=False)
class _Scorer:
    """Minus a loss of the predictive distribution; `make_scorer` passes on only means."""

    name: str
    loss: Callable[..., float]

    def __call__(
        self, estimator: Any, X: Any, y_true: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        *steps, model = estimator if hasattr(estimator, "steps") else [estimator]
        if self.loss is crps and hasattr(model, "predict_latent"):
            X = estimator[:-1].transform(X) if steps else X
            return -_crps_of_readings(model, X, y_true, sample_weight)
        require_gaussian(model, self.name)
        if hasattr(model, "_mean_over_variables"):
            forecast = estimator.predict(X, return_std=True, include_noise=True)
            return -float(model._mean_over_variables(self.loss, y_true, forecast, sample_weight))
        noise = {}
        if sample_weight is not None:
            weight = finite_numbers("sample_weight", sample_weight)
            noise["v_noise"] = 1 / np.where(weight > 0, weight, 1)  # the others do not count
        mean, std = estimator.predict(X, return_std=True, include_noise=True, **noise)
        return -self.loss(y_true, mean, std, sample_weight=sample_weight)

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


crps_scorer = _Scorer("crps_scorer", crps)
interval_scorer = _Scorer("interval_scorer", interval_score)
log_scorer = _Scorer("log_scorer", log_score)
coverage_scorer = _Scorer("coverage_scorer", _coverage_gap)
