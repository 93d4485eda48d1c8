"""A fitted covariance, given to another fit."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_frk import FRKRegressor, Variogram, metrics

from cases import make_case, square_knots, wave_field
from dense import DenseKriging

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")


def network(rng, n_stations, days):
    station, day = np.indices((n_stations, len(days))).reshape(2, -1)
    X = np.column_stack([rng.uniform(0, 10, (n_stations, 2))[station], days[day]])
    y = np.sin(X[:, 0] / 2 - X[:, 2] / 3) + rng.normal(0, 0.5, n_stations)[station]
    return X, y + rng.normal(size=len(days))[day] + rng.normal(0, 0.1, len(X))


def case_of(kind):
    """X, y, the arguments that describe X, and those that choose the covariance."""
    X, y, axes = make_case(kind if kind in ("line", "volume", "date line", "globe") else "plane")
    rng = np.random.default_rng(0)
    if kind == "time":
        (X, y) = network(rng, 25, np.arange(12))
        axes = {"time": 2}
    if kind == "areas":
        X, y, axes = GeoSeries.from_xy(*X[:40, :2].T).buffer(0.5), y[:40] - 2 * X[:40, 2], {}
    if kind == "section":
        X = X * [1000, 1, 1]
    if kind in ("local", "fields"):
        y = y + rng.normal(0, X[:, 0] / 5)
    choices = {
        "correlated": {"fine_scale": "matern", "anisotropy": True},
        "local": {"local_variance": True},
        "own knots": {"knots": [square_knots(4, 3), square_knots(9, 7)], "b": (1.5, 1.3)},
        "few knots": {"n_knots": 8},
        "unstructured": {"covariance": "unstructured"},
        "variogram": {"covariance": Variogram()},
        "areas": {"n_knots": 150},
    }
    return X, np.column_stack([y, -y]) if kind == "fields" else y, axes, choices.get(kind, {})


KINDS = "plane,line,volume,date line,globe,time,areas,section,correlated,local,fields,own knots"


@pytest.mark.parametrize("kind", [*KINDS.split(","), "few knots", "unstructured", "variogram"])
@pytest.mark.mostly_slow
def test_the_same_rows_give_the_same_predictions_and_nothing_is_estimated(kind, monkeypatch):
    X, y, axes, choices = case_of(kind)
    fitted = FRKRegressor(**axes, **choices).fit(X, y)
    new = X[:30]
    new = new.centroid if kind == "areas" else 0.999 * new + 0.001 * X[30:60]
    monkeypatch.delattr("sklearn_frk._fitting.choices.pilot.Pilot.fit")
    monkeypatch.delattr("sklearn_frk._fitting.estimate.ascend")
    covariance = pickle.loads(pickle.dumps(fitted.covariance_))
    assert covariance == fitted.covariance_
    for model in (FRKRegressor(**axes), clone(fitted)):
        model = pickle.loads(pickle.dumps(clone(model.set_params(covariance=covariance)).fit(X, y)))
        assert_allclose(model.predict(new, True), fitted.predict(new, True), atol=1e-6, rtol=0)
        assert model.log_likelihood_ == pytest.approx(fitted.log_likelihood_)
        assert_allclose(model.b_, fitted.b_)


@pytest.mark.parametrize("geometry", ["plane", "date line"])
def test_other_rows_are_kriged_under_that_covariance(form, geometry, flat_slopes):
    X, y, options = make_case(geometry, n=500)
    fitted = FRKRegressor(covariance=form, n_knots=60, fine_scale="white", **options).fit(X, y)
    is_west = X[:, 0] < np.median(X[:, 0])
    X = X[is_west]
    y = 3 - y[is_west]
    model = FRKRegressor(covariance=fitted.covariance_, **options).fit(X[:-20], y[:-20])
    mean, covariance = DenseKriging(fitted, X[:-20], y[:-20]).predict(X[-30:])
    assert_allclose(model.predict(X[-30:], True), [mean, covariance.diagonal() ** 0.5], atol=1e-7)
    lazy = clone(model).fit(da.from_array(X[:-20], (100, 3)), y[:-20])
    assert_allclose(lazy.predict(X[-20:]), mean[10:], atol=1e-7)


def test_sites_outside_the_old_box_stay_distinct():
    X, y, _ = make_case(n=100)
    covariance = FRKRegressor(covariance=Variogram(1, 3, 1.5, 0.1)).fit(X, y).covariance_
    here, there = (FRKRegressor(covariance=covariance).fit(X + s, y) for s in (0, -100))
    assert_allclose(there.predict(X - 100.1, True), here.predict(X - 0.1, True), atol=1e-3)


@pytest.mark.parametrize("metric", ["euclidean", "great_circle"])
@pytest.mark.parametrize("fine_scale", ["white", "matern"])
@pytest.mark.filterwarnings("error:The given")
def test_rows_beside_the_old_ones_are_mapped_as_well_as_by_their_own_fit(metric, fine_scale):
    rng = np.random.default_rng(0)
    field = wave_field(rng, 3, 1.5)
    old = rng.uniform(0, 10, (1000, 2))
    new = rng.uniform([6, 0], [16, 10], (1400, 2))
    model = FRKRegressor(metric=metric, fine_scale=fine_scale)
    learnt = clone(model).fit(old, field(old) + rng.normal(0, 0.2, 1000))
    y = field(new) + rng.normal(0, 0.2, 1400)
    reused = clone(model).set_params(covariance=learnt.covariance_).fit(new[:1000], y[:1000])
    mean, std = reused.predict(new[1000:], return_std=True, include_noise=True)
    own = model.fit(new[:1000], y[:1000]).predict(new[1000:])
    assert np.std(mean - y[1000:]) < 1.05 * np.std(own - y[1000:])
    assert 0.91 < metrics.coverage(y[1000:], mean, std) < 0.98
    assert_allclose(reused.range_, learnt.range_)


def test_a_varying_slope_is_learnt_beside_the_old_rows_too():
    rng = np.random.default_rng(0)
    old = rng.uniform([0, 0, -1], [10, 10, 1], (600, 3))
    new = old + np.array([7, 0, 0])
    noise = np.sin(old[:, 1]) + rng.normal(0, 0.1, 600)
    model = FRKRegressor(effects={2: "varying"}, n_knots=200)
    model.fit(old, np.sin(old[:, 0] / 2) * old[:, 2] + noise)
    model.set_params(covariance=model.covariance_)
    model.fit(new, np.sin(new[:, 0] / 2) * new[:, 2] + noise)
    assert np.std(model.predict_effect(new, 2) - np.sin(new[:, 0] / 2)) < 0.1


def test_knots_that_are_no_lattice_serve_only_their_own_region():
    X, y, _ = make_case()
    covariance = FRKRegressor(covariance="unstructured").fit(X, y).covariance_
    with pytest.raises(ValueError, match="lie beyond the knots"):
        FRKRegressor(covariance=covariance).fit(X + np.array([6, 0, 0]), y)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.filterwarnings("error:The given")
def test_precise_readings_in_a_remote_corner_raise_no_false_alarm(wrap):
    """In a sample of the rows, such a reading seems to settle the trend on its own."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (5000, 2))
    weight = np.where(X.sum(axis=1) > 17, 1e4, 1.0) * rng.lognormal(0, 2, 5000)
    weight[np.argmin(X.sum(axis=1))] = weight.sum() / 3
    y = wave_field(rng, 1, 0.5)(X) + rng.normal(0, weight**-0.5)
    fitted = FRKRegressor(n_knots=150, fine_scale="matern", robust=False).fit(X, y, weight)
    again = FRKRegressor(covariance=fitted.covariance_, robust=False).fit(wrap(X), y, weight)
    assert_allclose(again.predict(X[:50] + 0.01), fitted.predict(X[:50] + 0.01), atol=1e-6)


@pytest.mark.parametrize("kind", ["time", "group"])
def test_it_does_not_tell_where_the_stations_are(kind):
    X, y = network(np.random.default_rng(0), 25, np.arange(12))
    model = FRKRegressor(time=2)
    if kind == "group":
        X[:, 2] = np.arange(300) // 12
        model = FRKRegressor(effects={2: "group"})
    buffers = []
    data = pickle.dumps(model.fit(X, y).covariance_, protocol=5, buffer_callback=buffers.append)
    assert (25, 2) not in [memoryview(array).shape for array in buffers]
    again = clone(model).set_params(covariance=pickle.loads(data, buffers=buffers)).fit(X, y)
    assert_allclose(again.predict(X), model.predict(X), atol=1e-6)


def test_later_days_and_new_stations_get_effects_of_their_own():
    rng = np.random.default_rng(0)
    fitted = FRKRegressor(time=2).fit(*network(rng, 60, np.arange(20)))
    X, y = network(rng, 30, np.arange(400, 420))
    is_test = rng.random(len(X)) < 0.25
    reused, own = (
        FRKRegressor(time=2, covariance=c).fit(X[~is_test], y[~is_test])
        for c in (fitted.covariance_, "matern")
    )
    assert reused.course_range_ == pytest.approx(fitted.course_range_)
    mean, std = reused.predict(X[is_test], True, include_noise=True)
    assert np.std(mean - y[is_test]) < 1.1 * np.std(own.predict(X[is_test]) - y[is_test])
    assert 0.9 < metrics.coverage(y[is_test], mean, std) < 0.99
    one_day = clone(reused).fit(X[::20], y[::20])
    assert np.std(one_day.predict(X[::20]) - y[::20]) < 0.05


@pytest.mark.filterwarnings("ignore:The given")
def test_it_is_a_value_that_can_be_searched_over():
    X, y, _ = make_case()
    good = FRKRegressor().fit(X, y).covariance_
    poor = FRKRegressor(n_knots=8, fine_scale="white").fit(X, y).covariance_
    search = GridSearchCV(FRKRegressor(), {"covariance": [poor, good]}, cv=3).fit(X, y)
    assert search.best_params_["covariance"] == good != poor
    assert len({good, poor, FRKRegressor().fit(X, y).covariance_}) == 2
    assert f"noise_variance={search.best_estimator_.noise_variance_:.4g}" in repr(good)
    assert "FittedCovariance(n_knots=" in repr(search.best_estimator_)
    with pytest.raises(AttributeError, match="cannot be changed"):
        good.noise_variance = 1


def test_what_it_cannot_serve_is_refused():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 10, (200, 3)), columns=["east", "north", "depth"])
    y = wave_field(rng, 4, 1.5, n_waves=100)(X.to_numpy()[:, :2])
    covariance = FRKRegressor(fine_scale="matern").fit(X, y).covariance_
    for options, rows, message in [
        ({}, X + np.array([20, 0, 0]), "of the sites lie far beyond the knots"),
        ({"metric": "great_circle"}, X, "learnt with metric='euclidean'"),
        ({"coords": [0, 1, 2]}, X, "learnt on 2 coordinate.*has 3"),
        ({"coords": ["north", "east"]}, X, "in the same order"),
        ({"time": "depth"}, X, "the last is a time"),
        ({"noise_variance": 9.0}, X, "Leave noise_variance out"),
        ({"fine_scale": "white"}, X, "Leave fine_scale out"),
    ]:
        with pytest.raises(ValueError, match=message):
            FRKRegressor(covariance=covariance, **options).fit(rows, y)
    points = GeoSeries.from_xy(X["east"], X["north"], crs=32632)
    model = FRKRegressor(covariance=FRKRegressor().fit(points, y).covariance_)
    assert model.fit(points, y).crs_ == points.crs
    with pytest.raises(ValueError, match=r"learnt in the CRS.*to_crs"):
        model.fit(points.set_crs(32633, allow_override=True), y)
