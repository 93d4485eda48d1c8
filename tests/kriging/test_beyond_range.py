"""Predictions beyond a covariate's range, curves in skewed columns, and survey weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_frk import FRKRegressor, GeneralizedFRKRegressor, HurdleRegressor

from cases import wave_field

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_frk.exceptions.ExtrapolationWarning")

RNG = np.random.default_rng(0)
X = RNG.uniform(0, [10, 10, 2], (300, 3))
RATE = np.exp(1 + wave_field(RNG, 5, 1.5)(X[:, :2]) / 2 + X[:, 2])


@pytest.mark.parametrize("family", ["poisson", "gamma", "box_cox"])
@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_the_mean_stays_level_and_its_error_grows(family, kind):
    rng = np.random.default_rng(1)
    y = rng.poisson(RATE) if family == "poisson" else RATE * rng.gamma(9, 1 / 9, 300)
    model = GeneralizedFRKRegressor(family=family, effects={2: kind}, n_knots=60).fit(X, y)
    new = np.column_stack([np.full((4, 2), 5), X[:, 2].max() + np.array([0, 0.3, 0.6, 50])])
    mean, std = model.predict(new, return_std=True)
    assert_allclose(mean, mean[0], rtol=1e-6)
    assert np.all(np.diff(std) > 0)
    draws = model.sample_y(new, 40_000)
    assert_allclose(draws.mean(axis=1), mean, rtol=0.04)
    assert_allclose(draws.std(axis=1), std, rtol=0.1)


def test_a_normal_y_follows_its_slope_beyond_the_range():
    model = FRKRegressor(n_knots=60).fit(X, np.log(RATE))
    assert np.diff(model.predict([[5, 5, 2], [5, 5, 6]]))[0] == pytest.approx(4, rel=0.05)


def test_an_amount_under_a_power_of_one_follows_its_slope_too():
    amount = 2 + np.sin(X[:, 0]) + 5 * X[:, 2] + np.random.default_rng(1).normal(0, 0.2, 300)
    model = FRKRegressor(n_knots=60, power=1).fit(X, amount.clip(0))
    assert np.diff(model.predict([[5, 5, 2], [5, 5, 6]]))[0] == pytest.approx(20, rel=0.05)


def test_a_curve_follows_the_log_of_a_skewed_column():
    rng = np.random.default_rng(2)
    z = rng.normal(size=300).clip(-2.5, 2.5)
    truth = np.log(RATE) - X[:, 2] + z
    y = truth + rng.normal(0, 0.2, 300)
    errors = []
    for column in (np.exp(2 * z), -np.exp(2 * z), z):
        table = np.column_stack([X[:, :2], column])
        model = FRKRegressor(effects={2: "smooth"}).fit(table[:200], y[:200])
        errors.append(np.std(model.predict(table[200:]) - truth[200:]))
    assert max(errors[:2]) < 1.15 * errors[2]


def test_the_size_of_survey_weights_changes_nothing():
    rng = np.random.default_rng(3)
    y = RATE * rng.gamma(2, 0.5, 300) * (rng.random(300) < 0.6)
    weight = rng.integers(500, 2000, 300)
    model = HurdleRegressor(GeneralizedFRKRegressor(family="gamma", n_knots=60))
    means = [model.fit(X, y, weight * size).predict(X) for size in (1, 1e-7, 1e4)]
    assert_allclose(means[1:], [means[0]] * 2, rtol=1e-5)
    assert weight @ means[0] == pytest.approx(weight @ y, rel=0.1)


def test_proportions_take_their_weights_for_trials():
    rng = np.random.default_rng(4)
    trials = rng.integers(10, 80, 300)
    successes = rng.binomial(trials, RATE / (10 + RATE))
    model = GeneralizedFRKRegressor(family="binomial", n_knots=60)
    by_weight = model.fit(X, successes / trials, trials).predict(X)
    by_trials = (
        model.set_params(exposure=3).fit(np.c_[X, trials], successes).predict(np.c_[X, trials])
    )
    errors = [np.std(own - RATE / (10 + RATE)) for own in (by_weight, by_trials / trials)]
    assert errors[0] < 1.1 * errors[1]


def test_the_trend_is_held_level_too():
    y = np.random.default_rng(5).poisson(np.exp(X[:, 0] / 3))
    model = GeneralizedFRKRegressor(n_knots=60).fit(X[:, :2], y)
    edge, beyond = model.predict([[10, 5], [30, 5]])
    assert beyond == pytest.approx(edge, rel=0.3)
