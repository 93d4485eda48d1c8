"""Corrections that keep expected totals right, where the link or the transform is not linear."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from ..._data.observations import Observations
from ..._data.rows import Rows
from ..._data.time_kinds import as_text
from ..._geometry.spatial_folds import distinct_rows
from ..._kriging.distributions import predictive_at
from ..._kriging.posterior import Posterior
from ..._kriging.targets import PredictionRows
from ..._observation.families import Log
from ..._observation.observation_models import BoxCox, Generalized
from ..._utils.typing import Array
from ..._utils.warning import warn
from ..._utils.workers import Workers
from ...exceptions import ModelWarning
from ..held_out import at_held_out_places, normal_data, site_folds
from ..nearest_kriging import FEWEST_ROWS
from ..sampling import sample_readings

_N_FOLDS = 5
_MOST_TIMES = 50  # that are checked one by one
_CLEARLY_OFF = np.log(1.25)  # a total's log ratio
_CHANCE = 0.002  # of a false alarm, in all the tests together

# The log ratio of a total and its standard error, by the time as text. The key "" is for all times.
_LogRatios: TypeAlias = dict[str, tuple[float, float]]


def areal_offsets(posterior: Posterior, workers: Workers) -> Array:
    """For each training shape, the offset under which its rate is the mean of the fitted map's."""
    columns = posterior.design.columns
    index = posterior.training_rows("A fit to areas")
    rows = index.take(index.order)
    family = posterior.model.observation
    assert isinstance(family, Generalized)
    assert columns.quadrature is not None
    assert rows.shapes is not None
    at_nodes = PredictionRows(replace(rows, shapes=None), columns.supports(rows))
    whole, by_nodes = (
        family.link(predictive_at(posterior, wanted, workers).mean() / columns.exposures(rows))
        for wanted in (PredictionRows(rows), at_nodes)
    )
    shapes, of_row = np.unique(rows.shapes, return_inverse=True)
    offsets = np.zeros(len(columns.quadrature.tags))
    offsets[shapes] = np.bincount(of_row, by_nodes - whole) / np.bincount(of_row)
    offsets[0] = 0  # of points
    return offsets


def correct_totals(posterior: Posterior, data: Observations) -> Posterior:
    """Shift f by t Var f, so that the means at held-out places add up to the readings there.

    The log of the ratio of the two totals is first shrunk, as by James and Stein. This serves the
    log link and the Box–Cox transform, whose means depend most on the tail of f.
    """
    observation = posterior.model.observation
    is_log = isinstance(observation, Generalized) and isinstance(observation.link, Log)
    has_rows = posterior.site_index is not None
    if not (is_log and has_rows) and not isinstance(observation, BoxCox):
        return posterior
    assert isinstance(observation, BoxCox | Generalized)
    rows = sample_readings(data)
    if len(rows) < FEWEST_ROWS or not rows.y.any():
        return posterior
    normal = normal_data(posterior, data.workers) if has_rows else data
    folds = site_folds(normal, _N_FOLDS)
    if not folds:
        return posterior
    f = at_held_out_places(posterior.model, normal, folds, rows)
    f = f._replace(mean=f.mean + posterior.design.offset(rows))
    amounts = rows.weight * rows.y[:, 0]
    columns = data.design.columns
    place = distinct_rows(columns.in_space(rows.X))[1]

    def expected(bias_correction: float) -> Array:
        means = columns.exposures(rows) * replace(
            observation, bias_correction=bias_correction
        ).corrected_mean(f)
        # A row with a wild covariate would otherwise decide alone.
        return np.asarray(rows.weight * np.clip(means, 1e-300, rows.y.max()))

    bias_correction = 0.0
    plain = expected(bias_correction)
    log_ratio, error = _log_ratio(plain, amounts, place)
    if abs(log_ratio) > error:
        goal = plain.sum() * np.exp(error**2 / log_ratio - log_ratio)
        lowest, highest = observation.bias_correction_bounds(f)
        bias_correction = highest if log_ratio < 0 else lowest
        overshoots = (goal - expected(bias_correction).sum()) * log_ratio > 0
        if overshoots:
            bias_correction = brentq(
                lambda t: expected(t).sum() - goal,
                0,
                bias_correction,
                xtol=1e-9 * abs(bias_correction),
            )
    corrected = expected(bias_correction)
    by_time = _log_ratios_by_time(corrected, amounts, place, rows, data)
    _warn_of_totals(by_time, data, has_zeros=not amounts.all())
    before = float(plain.sum() / amounts.sum())
    after = float(corrected.sum() / amounts.sum())
    totals = (before, after, float(error), _furthest_off(by_time))
    return posterior.with_observation(
        replace(observation, bias_correction=float(bias_correction), held_out=totals)
    )


def _log_ratio(expected: Array, amounts: Array, place: Array) -> tuple[float, float]:
    """The log of the expected total over the readings', and its standard error over places."""
    shares = np.bincount(place, amounts / amounts.sum() - expected / expected.sum())
    return float(np.log(expected.sum() / amounts.sum())), float(np.linalg.norm(shares))


def _log_ratios_by_time(
    expected: Array, amounts: Array, place: Array, rows: Rows, data: Observations
) -> _LogRatios:
    """The log of the expected total over the readings', overall and at each time.

    A time with few positive amounts is left out.
    """
    columns = data.design.columns
    parts = {"": np.ones(len(rows), bool)}
    times = rows.X[:, columns.coordinates[-1]]
    distinct = np.unique(times)
    if columns.time_kind is not None and len(distinct) <= _MOST_TIMES:
        texts = as_text(*distinct, kind=columns.time_kind)
        parts |= {text: times == t for text, t in zip(texts, distinct, strict=True)}
    return {
        time: _log_ratio(expected[own], amounts[own], place[own])
        for time, own in parts.items()
        if np.count_nonzero(amounts[own]) >= FEWEST_ROWS
    }


def _furthest_off(by_time: _LogRatios) -> tuple[str, float, float] | None:
    """The time whose total is off by the most standard errors, its ratio, and its log's error."""
    scores = {
        time: abs(log_ratio) / error
        for time, (log_ratio, error) in by_time.items()
        if time and error > 0
    }
    if len(scores) < 2:
        return None
    time = max(scores, key=lambda time: scores[time])
    log_ratio, error = by_time[time]
    return time, float(np.exp(log_ratio)), error


def _warn_of_totals(by_time: _LogRatios, data: Observations, has_zeros: bool) -> None:
    """Warn if a corrected total is significantly off by over a quarter, overall or at one time."""
    for time, (log_ratio, error) in by_time.items():
        if abs(log_ratio) > max(_CLEARLY_OFF, -ndtri(_CHANCE / len(by_time)) * error):
            when = f" at the time {time}" if time else ""
            other = "family='box_cox'" if data.family else "family='gamma'"
            if has_zeros:
                other = "HurdleRegressor" if data.family else "family='tweedie', or HurdleRegressor"
            warn(
                f"At held-out places{when}, the expected values add up to {np.exp(log_ratio):.2f} "
                f"times the readings, so totals are not to be trusted. Try {other}, and compare "
                "the two with metrics.crps_scorer.",
                ModelWarning,
            )
            return
