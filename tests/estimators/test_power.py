"""The Box–Cox transform that FRKRegressor gives to amounts unasked."""

import dask.array as da
import numpy as np
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor

from sklearn_frk import (
    CokrigingRegressor,
    FRKRegressor,
    GeneralizedFRKRegressor,
    Variogram,
    diagnostics,
    metrics,
)

from cases import square_knots, wave_field

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, (300, 2))
NEW = RNG.uniform(0, 10, (12, 2))
FIELD = wave_field(RNG, 4, 1.5)(X)
Y = np.exp(1.2 * FIELD + RNG.normal(0, 0.4, 300))
RAIN = np.maximum(Y - 1, 0)


@pytest.fixture(scope="module", params=["lognormal", "rain"])
def fit(request):
    y = Y if request.param == "lognormal" else RAIN
    return FRKRegressor(n_knots=60).fit(X, y), y


def test_amounts_get_the_fit_of_the_box_cox_family(fit):
    model, y = fit
    forced = GeneralizedFRKRegressor(family="box_cox", n_knots=60).fit(X, y)
    assert model.power_ == forced.power_ < 1
    assert_allclose(model.predict(NEW, True), forced.predict(NEW, True), rtol=1e-9)
    given = FRKRegressor(n_knots=60, power=model.power_).fit(X, y)
    assert_allclose(given.predict(NEW), model.predict(NEW), rtol=1e-9)
    assert model.predict_quantiles(X, 0.001, include_noise=True).min() >= 0


@pytest.mark.parametrize(
    ("include_noise", "are_areas"), [(False, False), (True, False), (False, True)]
)
def test_the_covariance_is_that_of_the_draws(fit, include_noise, are_areas):
    model, _ = fit
    near = X[np.argsort(FIELD)[250]] + 0.1 * NEW[:6]
    near = GeoSeries.from_xy(*near.T).buffer(0.1, cap_style="square") if are_areas else near
    mean, covariance = model.predict(near, return_cov=True, include_noise=include_noise)
    draws = model.sample_y(near, 40_000, include_noise=include_noise)
    std = draws.std(axis=1)
    assert_allclose(mean, draws.mean(axis=1), rtol=0.03)
    assert_allclose(covariance / np.outer(std, std), np.corrcoef(draws), atol=0.07)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    if not are_areas:
        expected = model.predict(near, return_std=True, include_noise=include_noise)[1]
        assert_allclose(covariance.diagonal(), expected**2)


def test_the_components_sum_to_the_prediction(fit):
    model, _ = fit
    assert_allclose(np.sum(model.predict_components(NEW), axis=0), model.predict(NEW))


def test_a_new_readings_noise_follows_v_noise(fit):
    model, _ = fit
    place = X[[FIELD.argmax()]]
    exact, usual, rough = (
        np.ptp(model.predict_quantiles(place, [0.25, 0.75], True, v_noise=v)) for v in (0, 1, 9)
    )
    assert exact < usual < rough
    assert usual == pytest.approx(np.ptp(model.predict_quantiles(place, [0.25, 0.75], True)))


def test_one_column_of_y_gives_the_same_with_another_axis(fit):
    model, y = fit
    column = clone(model).fit(X, y[:, None])
    block = np.arange(12) % 2
    for ask in (
        lambda own: own.predict(NEW, return_std=True, include_noise=True)[1],
        lambda own: own.predict_quantiles(NEW, [0.1, 0.9], include_noise=True),
        lambda own: own.predict_exceedance(NEW, [1, 2]),
        lambda own: own.predict_blocks(NEW, block, quantiles=[0.5])[1],
        lambda own: own.predict_components(NEW).basis,
        lambda own: own.sample_y(NEW, 3),
        lambda own: own.loo_predict(),
    ):
        assert_array_equal(ask(column), ask(model)[:, None])
    assert metrics.crps_scorer(column, X, y[:, None]) == metrics.crps_scorer(model, X, y)


def test_a_covariance_carries_its_power_to_new_rows_and_to_dask(fit):
    model, y = fit
    again = FRKRegressor(covariance=model.covariance_).fit(X, y)
    assert again.power_ == model.power_
    assert_allclose(again.predict(NEW), model.predict(NEW), rtol=1e-6)
    lazy = clone(model).fit(da.from_array(X, (100, 2)), y)
    assert_allclose(lazy.predict(NEW), model.predict(NEW), rtol=1e-6)
    with pytest.raises(ValueError, match=r"negative.*power=None"):
        again.fit(X, y - 1)


def test_the_long_tail_holds_no_outliers(fit):
    assert not len(diagnostics.find_outliers(fit[0]))


@pytest.mark.filterwarnings("ignore::sklearn_frk.exceptions.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"power": None},
        {"noise_variance": 0.1},
        {"covariance": Variogram()},
        {"method": "em"},
        {"knots": [square_knots(6, 6, 10, 10)]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_what_is_given_in_the_units_of_y_leaves_it_alone(options):
    assert FRKRegressor(**options).fit(X, Y).power_ is None


@pytest.mark.parametrize(
    "y", [Y - 0.5, np.c_[Y, Y], 1.0 * (FIELD > 0)], ids=["negative", "two fields", "binary"]
)
def test_other_kinds_of_y_are_left_alone(y):
    assert FRKRegressor(n_knots=60).fit(X, y).power_ is None


def test_temperatures_that_are_positive_by_chance_may_fall_below_zero():
    height = np.random.default_rng(1).uniform(0, 2000, 300)
    y = FIELD - 0.006 * height + np.random.default_rng(2).normal(0, 0.3, 300)
    model = FRKRegressor().fit(np.c_[X, height], y - y.min() + 0.1)
    assert model.power_ is None
    assert model.predict([[5, 5, 3500]])[0] < 0


@pytest.mark.filterwarnings("ignore:No spatial signal")
@pytest.mark.parametrize("n", [20, 40, 80])
def test_small_normal_samples_that_are_positive_by_chance_get_none(n):
    for seed in range(4):
        y = FIELD[:n] / 2 + np.random.default_rng(seed).normal(0, 1, n)
        assert FRKRegressor(tol=0.1).fit(X[:n], y - y.min() + 0.01).power_ is None


def test_cokriging_stays_linear():
    both = np.c_[Y, Y + FIELD**2]
    model = CokrigingRegressor(FRKRegressor(n_knots=40, robust=False)).fit(X, both)
    assert [own.power_ for own in model.estimators_] == [None, None]
    with pytest.raises(ValueError, match="takes no power"):
        CokrigingRegressor(FRKRegressor(power=0)).fit(X, both)


@pytest.mark.parametrize("power", [-1, 2, "log", True])
def test_a_bad_power_is_refused(power):
    with pytest.raises(ValueError, match="power must be 'auto', None, or from 0"):
        FRKRegressor(power=power).fit(X, Y)


def test_a_learner_that_needs_a_positive_target_serves():
    learner = HistGradientBoostingRegressor(loss="gamma", max_iter=5)
    model = FRKRegressor(n_knots=60, mean=learner).fit(X, Y)
    assert model.power_ < 0.5
    assert np.corrcoef(np.log(model.predict(X)), FIELD)[0, 1] > 0.9


def test_draws_over_polygons_have_their_mean_under_a_white_delta():
    model = FRKRegressor(n_knots=30, fine_scale="white").fit(X, RAIN)
    assert model.fine_scale_variance_ > model.noise_variance_ / 10
    squares = GeoSeries.from_xy([3, 6], [3, 6]).buffer(2, cap_style="square")
    assert_allclose(model.sample_y(squares, 2000).mean(axis=1), model.predict(squares), rtol=0.015)


def test_readings_below_a_limit_may_be_negative():
    model = FRKRegressor(n_knots=60).fit(X, FIELD.clip(0.1), left_censored=FIELD < 0.1)
    assert model.power_ is None
    assert model.predict(X).min() < 0
