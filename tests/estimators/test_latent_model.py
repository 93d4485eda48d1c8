"""Counts, presence and amounts with δ, time, polygons and given covariances, and their checks."""

import pickle

import dask.array as da
import numpy as np
import pytest
import shapely
from geopandas import GeoDataFrame
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor, Variogram, plotting
from sklearn_frk.diagnostics import quantile_residuals
from sklearn_frk.metrics import crps_scorer

from cases import FAMILIES, make_case, make_readings, readings, wave_field

X, COUNTS, _ = make_readings("poisson")


def rmse(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


@pytest.fixture(scope="module")
def counts():
    return GeneralizedFRKRegressor(exposure=3, n_knots=80).fit(X, COUNTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.mostly_slow
def test_a_few_positive_counts_do_not_inflate_the_map(seed):
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 100, (140, 2))
    y = np.zeros(140)
    patch = np.argsort(np.hypot(*(sites - 30).T))[:18]
    y[rng.choice(patch, 6, replace=False)] = np.ceil(rng.gamma(1, 50, 6))
    model = GeneralizedFRKRegressor(family="negative_binomial").fit(sites, y)
    assert 1 / 3 < model.predict(rng.uniform(0, 100, (1000, 2))).mean() / y.mean() < 3


def test_an_empty_year_does_not_inflate_a_skipped_one():
    rng = np.random.default_rng(0)
    year = np.repeat([0, 1, 2, 3, 4, 5, 7], 60)
    field = wave_field(rng, 30, 1.5)
    sites = rng.uniform(0, 100, (420, 2))
    y = readings("tweedie", 2 + field(sites), 1, rng, 5, 1.5) * (year != 3)
    model = GeneralizedFRKRegressor(family="tweedie", time=2).fit(np.c_[sites, year], y)
    empty, *unseen = (model.predict(np.c_[sites, t + 0 * year]).mean() for t in (3, 6, 8))
    truth = np.exp(2 + field(sites)).mean()
    assert empty < truth / 10
    assert all(truth / 3 < mean < 3 * truth for mean in unseen)


def test_large_samples_with_an_effect_each_give_a_smooth_map():
    rng = np.random.default_rng(0)
    field = wave_field(rng, 40, 1.5)
    (sites, places) = rng.uniform(0, 100, (2, 300, 2))
    y = rng.binomial(1000, expit(field(sites) + rng.normal(0, 0.5, 300)))
    truth = expit(field(places)[:, None] + rng.normal(0, 0.5, 500)).mean(axis=1)
    model = GeneralizedFRKRegressor(family="binomial", exposure=2)
    ours = model.fit(np.c_[sites, np.full(300, 1000)], y).predict(np.c_[places, np.ones(300)])
    kriged = FRKRegressor().fit(sites, y / 1000).predict(places)
    assert rmse(ours, truth) < 1.15 * rmse(kriged, truth)


def test_a_moving_outbreak_is_followed():
    rng = np.random.default_rng(0)
    rows = np.c_[np.tile(rng.uniform(0, 10, (50, 2)), (10, 1)), np.arange(10).repeat(50)]
    latent = 3 * np.exp(-((rows[:, 0] - rows[:, 2]) ** 2 + (rows[:, 1] - 5) ** 2) / 8)
    y = rng.poisson(np.exp(latent))
    model = GeneralizedFRKRegressor(time=2)
    lasting = clone(model).set_params(fine_scale="white").fit(rows, y).predict_latent(rows)
    assert rmse(model.fit(rows, y).predict_latent(rows), latent) < 0.7 * rmse(lasting, latent)
    assert "fine-scale range" in model.summary()


def test_the_map_from_districts_adds_up_to_their_counts():
    rng = np.random.default_rng(0)
    corners = np.indices((6, 6)).reshape(2, -1) * 2.0
    points = (np.indices((48, 48)).reshape(2, -1).T + 0.5) / 4
    district = (points // 2 @ [6, 1]).astype(int)
    rate = np.exp(wave_field(rng, 4, 1.5)(points))
    cases = rng.poisson(4000 * np.bincount(district, rate) / 64)
    table = GeoDataFrame(
        {"people": np.full(36, 4000)}, geometry=shapely.box(*corners, *corners + 2)
    )
    model = GeneralizedFRKRegressor(exposure="people").fit(table, cases)
    model = pickle.loads(pickle.dumps(model))
    mapped = model.predict(GeoDataFrame({"people": 1 + 0 * rate}, geometry=shapely.points(points)))
    assert mapped.mean() == pytest.approx(cases.mean() / 4000, rel=0.02)
    assert rmse(np.log(mapped), np.log(rate)) < rmse(np.log(cases / 4000)[district], np.log(rate))
    assert_allclose(model.predict(table), cases, rtol=0.03)
    assert_allclose(model.sample_y(table, 4000).mean(axis=1), cases, rtol=0.03)


@pytest.mark.slow
def test_a_field_with_empty_places_and_no_peaks_keeps_its_total():
    rng = np.random.default_rng(0)
    sites, places = rng.uniform(0, 10, (2, 600, 2))
    field = wave_field(rng, 1.5, 1.5)
    model = GeneralizedFRKRegressor().fit(sites, y := rng.poisson(50 * (field(sites) > 0)))
    assert model._posterior.model.observation.bias_correction < 0
    mean = model.predict(places)
    draws = model.sample_y(places[:50], 10_000)
    assert mean.mean() == pytest.approx(y.mean(), rel=0.2)
    assert_allclose(np.log(draws).mean(axis=1), model.predict_latent(places[:50]), atol=0.15)


@pytest.mark.filterwarnings("error")
def test_large_counts_that_are_left_out_have_honest_errors():
    y = np.random.default_rng(0).poisson(1e4 * np.exp(np.sin(X[:, 0]) * np.cos(X[:, 1] / 2)))
    model = GeneralizedFRKRegressor().fit(X[:, :2], y)
    mean, std = model.loo_predict(return_std=True)
    assert np.abs((mean - y) / np.sqrt(std**2 + y)).max() < 5
    assert np.abs(mean / y - 1).max() < 0.2
    assert quantile_residuals(model, y).std() < 1.1


def test_a_fitted_covariance_gives_the_same_fit_without_a_step(counts):
    again = GeneralizedFRKRegressor(exposure=3, covariance=counts.covariance_).fit(X, COUNTS)
    assert again.n_iter_ == 1
    assert_allclose(again.predict(X, True), counts.predict(X, True), rtol=1e-3)


def test_a_variogram_is_held_and_reported():
    model = FRKClassifier(covariance=Variogram(sill=2, range=3)).fit(X[:, :2], X[:, 3] < COUNTS)
    assert_allclose([model.variogram_.sill, model.variogram_.range], [2, 3])
    assert model.variogram_.nugget == 0
    assert "binomial" in model.summary()


def test_covariances_of_another_scale_are_refused(counts):
    for model, message in [
        (FRKRegressor(covariance=counts.covariance_), "from poisson readings.*has normal"),
        (GeneralizedFRKRegressor(family="tweedie", covariance=counts.covariance_), "has tweedie"),
        (GeneralizedFRKRegressor(covariance=Variogram(nugget=1)), "and a nugget"),
        (GeneralizedFRKRegressor(covariance="unstructured"), "unstructured K"),
        (GeneralizedFRKRegressor(family="box_cox", covariance=Variogram()), "Give power"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, COUNTS)


@pytest.mark.parametrize("family", [*FAMILIES, "box_cox", "classes"])
@pytest.mark.mostly_slow
def test_quantile_residuals_are_standard_normal_under_the_model(family):
    X, y, options = make_readings(family if family in FAMILIES else "gamma", n=600)
    model = GeneralizedFRKRegressor(n_knots=100, **options)
    if family == "box_cox":
        model.set_params(family=family, exposure=None)
        y = np.exp(make_case(n=600).y / 3)
    if family == "classes":
        model = FRKClassifier(n_knots=100)
        y = np.where(y > np.median(y), "high", "low")
    model.fit(X[:300], y[:300])
    for found in quantile_residuals(model, y[:300]), quantile_residuals(model, y[300:], X=X[300:]):
        assert stats.kstest(found, "norm").pvalue > 0.01
    nominal, covered = plotting.plot_calibration(model, y[:300]).lines[0].get_data()
    assert_allclose(covered, nominal, atol=0.09)


def test_quantile_residuals_show_a_wrong_model_and_refuse_a_wrong_y(counts):
    assert quantile_residuals(counts, 2 * COUNTS, X=X).mean() > 0.8
    with pytest.raises(ValueError, match="must be the training y"):
        quantile_residuals(counts, COUNTS[1:])
    with pytest.raises(ValueError, match="300 values that are not among"):
        quantile_residuals(FRKClassifier(n_knots=30).fit(X, COUNTS > 2), COUNTS + 2)


def test_the_crps_of_counts_and_of_classes(counts):
    rng = np.random.default_rng(0)
    latent = rng.normal(*counts.predict_latent(X[:40], return_std=True), (2, 20_000, 40))
    first, second = rng.poisson(X[:40, 3] * np.exp(latent))
    expected = np.mean(np.abs(first - COUNTS[:40]) - np.abs(first - second) / 2)
    pipeline = make_pipeline(FunctionTransformer(np.negative), counts)
    assert crps_scorer(pipeline, -X[:40], COUNTS[:40]) == pytest.approx(-expected, rel=0.02)
    classifier = FRKClassifier(n_knots=30).fit(X, COUNTS > 2)
    brier = np.average((classifier.predict_proba(X)[:, 1] - (COUNTS > 2)) ** 2, weights=X[:, 3])
    assert crps_scorer(classifier, X, COUNTS > 2, X[:, 3]) == pytest.approx(-brier)


@pytest.mark.xdist_group("dask")
@pytest.mark.usefixtures("scheduler")
def test_on_dask_counts_vary_in_space_and_time_but_have_no_leave_one_out():
    rows = np.insert(X, 2, np.arange(300) % 5, axis=1)
    model = GeneralizedFRKRegressor(n_knots=40, time=2, exposure=4, tol=0.1)
    expected = clone(model).fit(rows, COUNTS).predict_latent(rows + 0.01, True)
    model.fit(da.from_array(rows, chunks=(150, 5)), da.from_array(COUNTS, chunks=150))
    assert model.fine_scale_ == "matern"
    assert_allclose(model.predict_latent(rows + 0.01, True), expected, atol=1e-6)
    with pytest.raises(ValueError, match="fitted on Dask"):
        model.loo_predict()
