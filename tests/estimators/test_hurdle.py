"""HurdleRegressor, and the check of totals at held-out places."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.model_selection import GridSearchCV

from sklearn_frk import (
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    diagnostics,
    metrics,
    plotting,
)

from cases import wave_field

LEVELS = np.array([0.05, 0.3, 0.5, 0.8, 0.95])


def survey(n=800):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform([1, 0, 0], [3, 100, 100], (n, 3)), columns=["effort", "x", "y"])
    presence, amount = (
        wave_field(rng, 50, 1.5, n_waves=200)(X[["x", "y"]].to_numpy()) for _ in range(2)
    )
    sizes = X["effort"] * np.exp(amount / 2) * rng.gamma(3, 1 / 3, n)
    return X, (rng.binomial(1, expit(1.5 * presence)) * sizes).to_numpy()


@cache
def fitted(family):
    X, y = survey()
    if family == "box_cox":
        X, y = X[["x", "y"]], y / X["effort"].to_numpy()
    amount = GeneralizedFRKRegressor(
        family=family, exposure="effort" if family == "gamma" else None, n_knots=100
    )
    return HurdleRegressor(amount).fit(X[:400], y[:400]), X, y


@pytest.mark.parametrize("family", ["gamma", "box_cox"])
def test_every_method_describes_the_product_of_the_parts(family):
    model, X, _ = fitted(family)
    new = X[400:420]
    chance = model.presence_.predict_proba(new.assign(effort=1.0)[list(X)])[:, 1]
    mean, std = model.predict(new, return_std=True)
    assert_allclose(mean, chance * model.amount_.predict(new))
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(new), mean)
    draws = model.sample_y(new, 6000)
    quantiles = model.predict_quantiles(new, LEVELS)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], rtol=0.08)
    assert_allclose(
        np.mean(draws[:, :, None] <= quantiles[:, None], axis=1), [LEVELS] * 20, atol=0.03
    )
    assert_allclose(model.predict_exceedance(new[:1], quantiles[0]), [1 - LEVELS], atol=0.002)
    assert_allclose(
        model.predict_exceedance(new, [-1, 0], include_noise=True), np.c_[np.ones(20), chance]
    )
    readings = model.predict_quantiles(new, LEVELS, include_noise=True)
    assert_array_equal(readings == 0, 1 - chance[:, None] >= LEVELS)
    total, error = model.predict_blocks(new, np.zeros(20), return_std=True, total=True)
    assert [total[0], error[0]] == pytest.approx([mean.sum(), draws.sum(axis=0).std()], rel=0.08)


@pytest.mark.parametrize("family", ["gamma", "box_cox"])
def test_held_out_readings_are_calibrated(family):
    model, X, y = fitted(family)
    for residuals in (
        diagnostics.quantile_residuals(model, y[400:], X=X[400:]),
        diagnostics.quantile_residuals(model, y[:400]),
    ):
        assert [residuals.mean(), residuals.std()] == pytest.approx([0, 1], abs=0.13)
    assert metrics.coverage_scorer(model, X[400:], y[400:]) > -0.03
    assert -2 < metrics.log_scorer(model, X[400:], y[400:]) < 0
    assert model.loo_predict().sum() / y[:400].sum() == pytest.approx(1, abs=0.08)
    assert "held-out total" in model.summary()


def test_the_exposure_multiplies_the_amount_alone_on_a_grid_too():
    model, _, _ = fitted("gamma")
    one, four = (
        model.predict_grid(shape=(3, 3), covariates=own, exceedance=1)
        for own in (None, {"effort": 4})
    )
    assert_allclose(4 * one["mean"], four["mean"])
    assert plotting.plot_prediction(model, shape=(3, 3)).has_data()


def test_the_parts_can_be_searched():
    X, y = survey(150)
    model = HurdleRegressor(GeneralizedFRKRegressor(family="gamma", n_knots=40), FRKClassifier())
    grid = {"amount__trend": ["constant"], "presence__n_knots": [50]}
    best = (
        GridSearchCV(model, grid, cv=2, scoring=metrics.crps_scorer)
        .fit(X[["x", "y"]], y)
        .best_estimator_
    )
    assert (best.amount_.trend, best.presence_.n_knots) == ("constant", 50)


def test_bad_data_and_parts_are_refused():
    X, y = survey(50)
    for model, values, message in [
        (HurdleRegressor(), y + 1, "no zeros"),
        (HurdleRegressor(), 0 * y, "no positive value"),
        (HurdleRegressor(), y - 0.1, "negative"),
        (HurdleRegressor(FRKRegressor()), y, "family='gamma' or"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X[["x", "y"]], values)


@pytest.mark.filterwarnings("ignore:.*gross errors")
def test_a_total_that_is_off_at_one_time_is_warned_of():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 100, (600, 2))
    year = np.arange(600) % 2
    # The years' logs have one mean, but in the second they scatter far more.
    y = np.exp(np.sin(X[:, 0] / 20) / 2 + rng.normal(0, np.where(year, 1.3, 0.1)))
    with pytest.warns(UserWarning, match="at the time 0, the expected values add up to 1.[3-9]"):
        model = GeneralizedFRKRegressor(family="box_cox", power=0, time=2).fit(np.c_[X, year], y)
    assert "held-out total over the readings'" in model.summary()
    assert re.search("most clearly off at the time 0, where it is 1.[3-9]", model.summary())


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_places_and_levels_with_only_zeros_count_as_surveyed():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 100, (300, 2)), columns=["x", "y"])
    X["gear"] = rng.choice(["net", "line", "trap"], 300)
    y = rng.gamma(4, 0.5, 300) * (X["x"] < 30) * (X["gear"] != "trap")
    model = HurdleRegressor().fit(X, y)
    assert model.predict(X)[X["x"] > 60].max() < 0.2  # and nothing warns
    grid = model.predict_grid(shape=(5, 20), covariates={"gear": "trap"}, max_distance=20)
    assert grid["x"].max() > 99
    assert grid["mean"].notnull().all()
    with pytest.warns(UserWarning, match="far outside"):
        model.predict(X.assign(x=900))
    with pytest.raises(ValueError, match="same coords"):
        HurdleRegressor(presence=FRKClassifier(coords=["y", "x"])).fit(X, y)
