"""The sweep's awkward designs and options, and the trial of one with another."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from benchmarks.common.fields import matern, square
from sklearn_frk import (
    CokrigingRegressor,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    Variogram,
)

N_NEW = 600


class Survey(NamedTuple):
    """Rows whose last ``N_NEW`` are held out, and the arguments that say what the columns are."""

    X: pd.DataFrame
    y: np.ndarray
    roles: dict[str, Any]


def smooth_field(rng, *ranges):
    return matern(rng, ranges, 1.5, n_waves=200)


def soil(rng, places, local=2, **roles):
    """A field, a smaller one, and the effects of two covariates of which one is not linear."""
    a = smooth_field(rng, 8, 8)(places[:, :2])
    b = smooth_field(rng, 15, 15)(places[:, :2])
    y = a + np.abs(b) + 0.7 * smooth_field(rng, 40, 40)(places[:, :2])
    y += 0.7 * smooth_field(rng, local, local)(places[:, :2]) + rng.normal(0, 0.3, len(y))
    return Survey(pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "a": a, "b": b}), y, roles)


def clusters(rng):
    plots = square(rng, 60).repeat(6, axis=0) + rng.normal(0, 0.05, (360, 2))
    return soil(rng, np.vstack([plots, square(rng, N_NEW)]))


def boreholes(rng):
    places = np.vstack([square(rng, 60).repeat(6, axis=0), square(rng, N_NEW)])
    X, y, _ = soil(rng, places)
    depth = np.resize(np.arange(6.0), len(y))
    return Survey(X.assign(depth=depth), y + np.sqrt(depth), {"coords": ["x", "y", "depth"]})


def shared_by_days(rng):
    """Twenty stations are read on 45 days, and predicted on 30 others."""
    day, station = np.indices((75, 20)).reshape(2, -1)
    places = square(rng, 20)
    dates = rng.permutation(75)
    wind, luck = rng.normal(size=(2, 75))
    y = (
        smooth_field(rng, 40, 40)(places)[station]
        + (wind + luck)[day]
        + rng.normal(0, 0.2, len(day))
    )
    X = pd.DataFrame(places[station], columns=["x", "y"]).assign(day=dates[day], a=wind[day])
    return Survey(X, y, {"time": "day"})


def undated_days(rng):
    """Scattered rows of 25 days share three covariates, and X does not say which day it was."""
    day = np.append(rng.integers(0, 25, 500), rng.integers(25, 200, N_NEW))
    places = square(rng, len(day))
    weather = rng.normal(size=(200, 3))
    luck = rng.normal(size=200)
    y = smooth_field(rng, 30, 30)(places) + (weather[:, 0] + 0.7 * luck)[day]
    y += rng.normal(0, 0.2, len(day))
    return Survey(pd.DataFrame(np.hstack([places, weather[day]]), columns=list("xyabc")), y, {})


def town(rng):
    """Nine places in ten crowd into one town."""
    return soil(rng, np.vstack([rng.normal(50, 1, (360, 2)), square(rng, 40 + N_NEW)]))


def shared_by_districts(rng):
    """Half of 100 square districts are surveyed, and the others are predicted."""
    surveyed, others = np.split(rng.permutation(100), 2)
    district = np.append(rng.choice(surveyed, 400), rng.choice(others, N_NEW))
    places = 10 * np.column_stack(np.divmod(district, 10)) + square(rng, len(district)) / 10
    income, luck = rng.normal(size=(2, 100))
    y = (
        (income + luck)[district]
        + smooth_field(rng, 40, 40)(places)
        + rng.normal(0, 0.3, len(places))
    )
    return Survey(pd.DataFrame(places, columns=["x", "y"]).assign(a=income[district]), y, {})


def rare_positives(rng):
    X, latent, _ = soil(rng, square(rng, 400 + N_NEW))
    is_positive = latent > np.quantile(latent, 0.93)
    return Survey(X, is_positive * rng.gamma(2, 5, len(X)), {})


def skewed_clusters(rng):
    X, y, _ = clusters(rng)
    return Survey(X, np.exp(y / 2), {})


def separate_regions(rng):
    places = square(rng, 400 + N_NEW) * [0.3, 1]
    places[::2, 0] += 70
    return soil(rng, places)


def threshold(rng):
    X, y, _ = soil(rng, square(rng, 500 + N_NEW), local=20)
    wet = rng.normal(size=len(y))
    return Survey(X.assign(a=wet), y - X["a"].to_numpy() + 6 * (wet > 1.8), {})


DESIGNS = {
    design.__name__.replace("_", "-"): design
    for design in (
        clusters,
        boreholes,
        shared_by_days,
        undated_days,
        town,
        shared_by_districts,
        rare_positives,
        skewed_clusters,
        separate_regions,
        threshold,
    )
}


def forest():
    return RandomForestRegressor(20)


def gaussian(**options):
    return lambda X, y, roles: FRKRegressor(**roles, **options).fit(X, y)


def of_amounts(**options):
    def fit(X, y, roles):
        return GeneralizedFRKRegressor(**roles, **options).fit(X, y) if y.min() >= 0 else None

    return fit


def reused_covariance(X, y, roles):
    """The covariance is learnt on the same rows, with a little more noise."""
    noisier = y + np.random.default_rng(0).normal(0, y.std() / 10, len(y))
    learnt = FRKRegressor(**roles).fit(X, noisier).covariance_
    return FRKRegressor(covariance=learnt, **roles).fit(X, y)


def small_sill(X, y, roles):
    """A variogram with a fiftieth of the variance, whose nugget is estimated."""
    return FRKRegressor(covariance=Variogram(y.var() / 50, 40, 1.5), **roles).fit(X, y)


def faulty_station(X, y, roles):
    """All the rows at or right beside one place read twenty standard deviations too high."""
    is_faulty = np.hypot(X["x"] - X["x"].iloc[-1], X["y"] - X["y"].iloc[-1]).to_numpy() < 0.3
    return FRKRegressor(**roles).fit(X, y + 20 * y.std() * is_faulty)


def censored(X, y, roles):
    """Three readings in ten are known only to be below a limit."""
    limit = np.quantile(y, 0.3)
    return FRKRegressor(**roles).fit(X, np.maximum(y, limit), left_censored=y < limit)


def hurdle(X, y, roles):
    amount = GeneralizedFRKRegressor(family="gamma", **roles)
    return HurdleRegressor(amount).fit(X, y) if y.min() == 0 else None


class SecondVariable:
    """Cokriging with a noisy copy of y that was read at every row, and y at all but one."""

    def __init__(self, X, y, roles):
        other = y + np.random.default_rng(0).normal(0, y.std() / 2, len(y))
        Y = np.column_stack([other, np.append(np.nan, y[1:])])
        self.model = CokrigingRegressor(FRKRegressor(**roles)).fit(X, Y)

    def predict(self, X):
        return self.model.predict(X)[:, 1]

    def predict_quantiles(self, X, quantiles, include_noise):
        mean, std = self.model.predict(X, return_std=True, include_noise=include_noise)
        return mean[:, 1:] + std[:, 1:] * ndtri(quantiles)


OPTIONS = {
    "default": gaussian(),
    "forest": gaussian(mean=forest()),
    "boosting": gaussian(mean=HistGradientBoostingRegressor(max_iter=40)),
    "robust": gaussian(robust=True),
    "variogram": gaussian(covariance=Variogram()),
    "reused": reused_covariance,
    "small-sill": small_sill,
    "faulty-station": faulty_station,
    "group": gaussian(effects={"a_class": "group"}),
    "smooth": gaussian(effects={"a": "smooth"}),
    "varying": gaussian(effects={"a": "varying"}),
    "cokriging": SecondVariable,
    "box-cox": of_amounts(family="box_cox"),
    "box-cox-forest": of_amounts(family="box_cox", mean=forest()),
    "tweedie": of_amounts(family="tweedie"),
    "censored": censored,
    "hurdle": hurdle,
    "stacked": lambda X, y, roles: StackedFRKRegressor(FRKRegressor(**roles)).fit(X, y),
}


class Outcome(NamedTuple):
    squared_error: float
    coverage: float
    warned: bool


def trial(design, option, seed):
    """The outcome on the held-out rows, or None if the option does not apply to the design."""
    X, y, roles = DESIGNS[design](np.random.default_rng(seed))
    if option == "group":
        X = X.assign(a_class=X["a"].round().clip(-1, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = OPTIONS[option](X[:-N_NEW], y[:-N_NEW], roles)
        if model is None:
            return None
        new = X[-N_NEW:]
        truth = y[-N_NEW:]
        low, high = model.predict_quantiles(new, [0.025, 0.975], include_noise=True).T
        error = np.mean((model.predict(new) - truth) ** 2)
    return Outcome(error, np.mean((low <= truth) & (truth <= high)), bool(caught))
