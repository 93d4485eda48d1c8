"""Designs on which an automatic choice, or a given covariance, would be wrong in silence."""

import warnings

import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning

from benchmarks.yardstick import sweep
from sklearn_frk import CokrigingRegressor, FRKRegressor, GeneralizedFRKRegressor, Variogram
from sklearn_frk._fitting.estimate import Point
from sklearn_frk.diagnostics import quantile_residuals

from cases import make_case, wave_field
from sizes import set_sizes

GROSS = "gross errors"


def survey(seed=0, n=300, noise=0.1):
    rng = np.random.default_rng(seed)
    field = wave_field(rng, 40, 2.5, n_waves=300)
    X = rng.uniform(0, 100, (n, 2))
    return rng, field, X, field(X) + rng.normal(0, noise, n)


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


def test_rows_beyond_a_threshold_support_each_other_but_not_a_mistake_among_them():
    rng, _, X, y = survey(n=500)
    wet = rng.normal(size=500)
    X = np.column_stack([X, wet])
    y = y + 4 * (wet > 1.8)
    assert not len(FRKRegressor().fit(X, y).outliers_)
    y[wet.argmax()] = 300
    with pytest.warns(UserWarning, match=GROSS):
        assert FRKRegressor().fit(X, y).outliers_.tolist() == [wet.argmax()]


def test_a_jump_that_only_the_learner_explains_is_kept():
    rng, _, X, y = survey(n=800)
    a, b = rng.uniform(size=(2, 800))
    X = np.column_stack([X, a, b])
    y = y + 5 * ((np.abs(a - 0.5) < 0.1) & (b > 0.8))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{GROSS}")
        model = FRKRegressor(mean=RandomForestRegressor(20)).fit(X, y)
    assert len(model.outliers_) < np.sum(y > 3) / 3


def test_a_few_summits_are_kept():
    rng, _, X, y = survey(n=150, noise=0.4)
    height = np.append(rng.uniform(2000, 3000, 4), 400 + rng.gamma(2, 130, 146))
    y += 0.008 * np.minimum(height, 1200) - 0.0065 * np.maximum(height - 1200, 0)
    assert not len(FRKRegressor().fit(np.column_stack([X, height]), y).outliers_)


@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.mostly_slow
def test_a_station_does_not_vouch_for_itself(jitter):
    rng, field, places, _ = survey(n=40)
    station, day = np.indices((40, 8)).reshape(2, -1)
    X = np.column_stack([places[station], day + rng.uniform(0, 1, 320) * jitter])
    y = 20 + 3 * field(X[:, :2]) + np.sin(X[:, 2]) + rng.normal(0, 0.5, 320)
    y[station == 7] += 280
    with pytest.warns(UserWarning, match=GROSS):
        assert_array_equal(FRKRegressor(time=2).fit(X, y).outliers_, np.flatnonzero(station == 7))


def network(n_stations=60, n_rows=6, seed=0):
    rng, field, places, _ = survey(seed, n_stations)
    station, step = np.indices((n_stations, n_rows)).reshape(2, -1)
    X = pd.DataFrame(places[station], columns=["x", "y"]).assign(step=step)
    return rng, X, field(places)[station] + rng.normal(0, 0.2, len(X)), station


@pytest.mark.parametrize("scatter", [0, 0.01, 0.15])
@pytest.mark.parametrize("layout", ["replicates", "days", "depths", "named"])
@pytest.mark.mostly_slow
def test_a_faulty_station_is_found_however_its_rows_are_laid_out(layout, scatter):
    rng, X, y, station = network()
    X[["x", "y"]] += rng.normal(0, scatter, (len(X), 2))
    X, roles = {
        "replicates": (X[["x", "y"]], {}),
        "days": (X, {"time": "step"}),
        "depths": (X, {"coords": ["x", "y", "step"]}),
        "named": (X.assign(name=station.astype(str)), {"time": "step"}),
    }[layout]
    assert not len(FRKRegressor(**roles).fit(X, y).outliers_)
    with pytest.warns(UserWarning, match=GROSS):
        model = FRKRegressor(**roles).fit(X, y + 10 * (station == 7))
    assert_array_equal(model.outliers_, np.flatnonzero(station == 7))


@pytest.mark.filterwarnings("ignore:No spatial signal")
@pytest.mark.parametrize(("n_stations", "n_rows"), [(10, 6), (14, 6), (60, 2)])
def test_a_faulty_station_is_found_in_a_small_network(n_stations, n_rows):
    _, X, y, station = network(n_stations, n_rows)
    with pytest.warns(UserWarning, match=GROSS):
        model = FRKRegressor().fit(X[["x", "y"]], y + 30 * (station == 7))
    assert_array_equal(model.outliers_, np.flatnonzero(station == 7))


def test_a_faulty_station_is_found_among_the_stations_of_its_town():
    rng, field, towns, _ = survey(n=8)
    X = (towns.repeat(5, axis=0) + rng.normal(0, 0.1, (40, 2))).repeat(6, axis=0)
    y = field(X) + rng.normal(0, 0.2, 240) + 30 * (np.arange(240) < 6)
    with pytest.warns(UserWarning, match=GROSS):
        assert FRKRegressor().fit(X, y).outliers_.tolist() == list(range(6))


@pytest.mark.parametrize("n_rows", [1, 6])
def test_the_two_stations_of_a_rare_class_support_each_other(n_rows):
    _, X, y, station = network(n_rows=n_rows)
    X = X[["x", "y"]].assign(kind=np.where(station < 2, "road", "rural"))
    assert not len(FRKRegressor().fit(X, y + 15 * (station < 2)).outliers_)


def test_a_spell_of_wrong_days_is_a_fault_but_a_layer_in_one_borehole_is_not():
    _, X, y, station = network(n_rows=12)
    is_odd = (station == 7) & X["step"].between(4, 11).to_numpy()
    X, y = X.assign(step=X["step"] / 10), y + np.sin(X["step"] / 2) + 10 * is_odd
    with pytest.warns(UserWarning, match=GROSS):
        assert_array_equal(FRKRegressor(time="step").fit(X, y).outliers_, np.flatnonzero(is_odd))
    assert not len(FRKRegressor(coords=["x", "y", "step"]).fit(X, y).outliers_)


def test_stations_on_summits_support_each_other():
    rng, X, y, station = network(120)
    height = np.append(rng.uniform(2000, 3000, 5), 400 + rng.gamma(2, 130, 115))[station]
    y += 0.008 * np.minimum(height, 1200) - 0.0065 * np.maximum(height - 1200, 0)
    assert not len(FRKRegressor(time="step").fit(X.assign(height=height), y).outliers_)


@pytest.mark.filterwarnings("ignore:.*gross errors", "ignore:y is never negative")
def test_gross_errors_depend_on_neither_the_sign_nor_the_origin_of_y():
    _, _, X, z = survey(noise=0.5)
    y = np.exp(1.2 * z)
    y[5] = 1e4
    fits = [FRKRegressor(power=None).fit(X, moved) for moved in (y, -y, y - 50)]
    assert [fit.outliers_.tolist() for fit in fits] == [[5]] * 3
    assert_allclose(-fits[1].predict(X), fits[0].predict(X), atol=1e-3)


def test_a_suspect_that_the_fit_explains_is_put_back(monkeypatch):
    set_sizes(monkeypatch, gross_error=2.5)
    _, _, X, y = survey()
    y[3] += 9
    with pytest.warns(UserWarning, match="1 row"):
        assert FRKRegressor(robust=True).fit(X, y).outliers_.tolist() == [3]


def test_a_curve_in_a_covariate_that_days_share_has_honest_intervals_on_new_days():
    X, y, _ = sweep.undated_days(np.random.default_rng(0))
    model = FRKRegressor(effects={"a": "smooth"}).fit(X[:500], y[:500])
    mean, std = model.predict(X[500:], return_std=True, include_noise=True)
    assert np.mean(np.abs(y[500:] - mean) < 1.96 * std) > 0.88


@pytest.fixture(scope="module")
def with_height():
    rng, field, X, y = survey(n=400)
    height = wave_field(rng, 8, 2.5, n_waves=300)(X)
    model = FRKRegressor().fit(np.column_stack([X, height]), y / 2 + np.sin(2 * height))
    assert "also varies along" in model.summary()
    return model, field, X


def test_a_training_site_is_predicted_at_another_height(with_height):
    model, field, X = with_height
    rows = np.column_stack([X, np.full(400, 0.7)])
    mean, std = model.predict(rows, return_std=True)
    assert_allclose([mean, std], model.predict(rows + 1e-5, return_std=True), atol=1e-3)
    assert np.mean(np.abs(mean - field(X) / 2 - np.sin(1.4)) < 1.96 * std) > 0.85
    assert_allclose(model.sample_y(rows[:30], 2000).std(axis=1), std[:30], rtol=0.1)


def test_polygons_borrow_the_relief_and_are_warned_of(with_height):
    model, field, X = with_height
    square = geopandas.GeoDataFrame({"height": [0.7]}, geometry=[shapely.box(0, 0, 100, 100)])
    with pytest.warns(UserWarning, match="not linear in the covariate 2"):
        mean = model.predict(square)
    # Heights vary with unit variance, so the mean of sin(2 h) is exp(−2) sin(1.4), not sin(1.4).
    assert mean == pytest.approx(field(X).mean() / 2 + np.exp(-2) * np.sin(1.4), abs=0.25)


@pytest.mark.parametrize(
    ("variogram", "cause"),
    [
        (Variogram(1, 0.5, 2.5, 0.01), "range is probably too short"),
        (Variogram(0.01, 40, 2.5, 0.0001), "too narrow"),
        (Variogram(100, 40, 2.5, 1), "too wide"),
        (Variogram(1, 40, 2.5, 0), "nugget is probably too small"),
    ],
)
@pytest.mark.filterwarnings("ignore:noise_variance=1 is far")
def test_a_variogram_that_the_data_deny_is_warned_of(variogram, cause):
    _, _, X, y = survey()
    with pytest.warns(UserWarning, match=cause):
        FRKRegressor(covariance=variogram).fit(X, y)


def test_replicates_do_not_hide_a_wrong_sill():
    rng, _, X, y = survey(n=100)
    with pytest.warns(UserWarning, match="too narrow"):
        FRKRegressor(covariance=Variogram(0.03, 40, 2.5, 0.04)).fit(
            X.repeat(3, axis=0), y.repeat(3) + rng.normal(0, 0.2, 300)
        )


def crowded(layout, seed=0):
    rng, field, places, _ = survey(seed, n=40)
    X = {
        "clusters": places.repeat(10, axis=0) + rng.normal(0, 0.3, (400, 2)),
        "town": np.vstack([places, rng.normal(50, 1, (360, 2))]),
    }[layout]
    return X, field(X) + rng.normal(0, 0.2, 400)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize("layout", ["clusters", "town"])
@pytest.mark.mostly_slow
def test_close_neighbours_do_not_hide_a_wrong_sill(layout, wrap):
    X, y = map(wrap, crowded(layout))
    FRKRegressor(covariance=Variogram(1, 40, 2.5, 0.04)).fit(X, y)
    with pytest.warns(UserWarning, match="at held-out places .* too narrow"):
        FRKRegressor(covariance=Variogram(0.15, 40, 2.5, 0.04)).fit(X, y)


def test_a_range_in_degrees_is_warned_of_for_counts_too():
    rng, _, X, y = survey()
    model = GeneralizedFRKRegressor(covariance=Variogram(1, 4, 2.5), metric="great_circle")
    with pytest.warns(UserWarning, match="range is in km"):
        model.fit(X / 10, rng.poisson(np.exp(1 + y)))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_reused_covariance_in_other_units_is_warned_of(wrap):
    _, _, X, y = survey()
    model = FRKRegressor(covariance=FRKRegressor().fit(X, y).covariance_).fit(wrap(X), wrap(y))
    for rows, values in (X, 10 * y), (X / 1000, y):
        with pytest.warns(UserWarning, match="given covariance does not fit"):
            model.fit(wrap(rows), wrap(values))


@pytest.mark.slow
def test_true_models_are_seldom_warned_of():
    n_warned = 0
    for seed in range(100):
        _, _, X, y = survey(seed, n=(40, 100, 300, 600)[seed % 4])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            FRKRegressor(covariance=Variogram(1, 40, 2.5, 0.01)).fit(X, y)
        n_warned += any("No spatial signal" not in str(each.message) for each in caught)
    assert n_warned < 2


@pytest.mark.slow
def test_true_models_of_crowded_sites_are_seldom_warned_of(monkeypatch):
    set_sizes(monkeypatch, variogram_kriging_neighbours=(32,))
    n_warned = 0
    for seed in range(100):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            X, y = crowded(("clusters", "town")[seed % 2], seed)
            FRKRegressor(covariance=Variogram(1, 40, 2.5, 0.04)).fit(X, y)
        n_warned += any("is kriged from 32" not in str(each.message) for each in caught)
    assert n_warned < 2


@pytest.mark.filterwarnings("ignore:No spatial signal", "ignore:.*gross errors")
@pytest.mark.parametrize("n_plots", [1, 4])
def test_rare_amounts_keep_their_total(n_plots):
    rng, field, X, _ = survey()
    y = ((rng.logistic(field(X)) > 3) * rng.gamma(2, 5, 300)).repeat(n_plots)
    plots = X.repeat(n_plots, axis=0) + rng.normal(0, 0.05, (len(y), 2))
    model = GeneralizedFRKRegressor(family="box_cox").fit(plots, y * rng.uniform(0.8, 1.2, len(y)))
    assert model.predict(rng.uniform(0, 100, (1000, 2))).mean() == pytest.approx(y.mean(), rel=0.3)
    assert model.predict(plots).max() < 1.5 * y.max()


def test_the_residuals_of_box_cox_follow_each_rows_weight():
    rng, field, X, _ = survey()
    weight = np.resize([1, 25], 300)
    y = np.exp(field(X) + rng.normal(0, 0.6 / np.sqrt(weight)))
    model = GeneralizedFRKRegressor(family="box_cox", power=0).fit(X, y, weight)
    assert quantile_residuals(model, y).reshape(-1, 2).std(axis=0) == pytest.approx(1, abs=0.2)


def test_cokriging_across_separate_regions_is_kriging_alone():
    rng, field, west, _ = survey()
    west = west / [3, 1]
    east = rng.uniform([80, 0], 100, (80, 2))
    X = np.vstack([west, east])
    Y = np.full((380, 2), np.nan)
    Y[:300, 0] = field(west)
    Y[300:, 1] = 2 * field(east)
    Y += rng.normal(0, 0.1, Y.shape)
    with pytest.warns(UserWarning, match="relation cannot be learnt"):
        model = CokrigingRegressor().fit(X, Y)
    with pytest.warns(UserWarning, match="far outside the data of column 1"):
        mean = model.predict(west)[:, 1]
    with pytest.warns(UserWarning, match="far outside"):
        assert_allclose(mean, FRKRegressor().fit(east, Y[300:, 1]).predict(west), atol=1e-3)


def test_a_search_that_stalls_says_that_it_has_not_converged(monkeypatch):
    X, y, _ = make_case()
    derivatives = Point.derivatives.fget

    def downhill(point):
        gradient, curvature = derivatives(point)
        return -50 * gradient, curvature

    monkeypatch.setattr(Point, "derivatives", property(downhill))
    with pytest.warns(ConvergenceWarning):
        assert not FRKRegressor(fine_scale="white", n_knots=60).fit(X, y).converged_
