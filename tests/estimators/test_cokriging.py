"""Cokriging as a chain of fits."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from geopandas import GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.tree import DecisionTreeRegressor

from sklearn_frk import CokrigingRegressor, FRKClassifier, FRKRegressor, diagnostics
from sklearn_frk.metrics import coverage, crps, crps_scorer

from cases import wave_field

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, (800, 2))
CHEAP, OWN = (wave_field(RNG, 3, 1.5)(X) for _ in range(2))
FIELDS = np.c_[2 * CHEAP + 0.5 * OWN, CHEAP, CHEAP - OWN]
READINGS = FIELDS + RNG.normal(0, 0.15, FIELDS.shape)
Y = np.full((450, 3), np.nan)  # the first column has some of the second's sites, and some others
Y[370:430, 0] = READINGS[370:430, 0]
Y[:400, 1] = READINGS[:400, 1]
Y[300:, 2] = READINGS[300:450, 2]
EACH = FRKRegressor(n_knots=150, anisotropy=False)


@pytest.fixture(scope="module")
def model():
    return CokrigingRegressor(EACH).fit(X[:450], Y)


def test_the_well_known_variables_inform_the_others(model):
    assert_array_equal(model.order_, [1, 2, 0])
    mean, std = model.predict(X[450:], return_std=True)
    alone = clone(EACH).fit(X[370:430], Y[370:430, 0]).predict(X[450:])
    assert np.std(mean[:, 0] - FIELDS[450:, 0]) < 0.7 * np.std(alone - FIELDS[450:, 0])
    assert 0.9 < coverage(FIELDS[450:], mean, std) < 0.99
    assert 0.9 < coverage(READINGS[450:], *model.predict(X[450:], True, True)) < 0.99


def test_a_reading_is_used_where_there_is_one_and_errors_pass_down_the_chain(model):
    places = X[[0, 320, 440, 600]]
    covariates = []
    errors = []
    is_read = ~np.isnan(readings := np.vstack([Y[[0, 320, 440]], [np.nan] * 3]))
    mean, std = model.predict(places, return_std=True)
    for step, (variable, fit) in enumerate(zip(model.order_, model.estimators_, strict=True)):
        expected, own = fit.predict(np.column_stack([places, *covariates]), return_std=True)
        error = np.outer(own, np.eye(3)[step])
        error += sum(slope * other for slope, other in zip(fit.coef_[2:], errors, strict=True))
        assert_allclose(mean[:, variable], expected)
        assert_allclose(std[:, variable], np.linalg.norm(error, axis=1))
        covariates += [expected, np.nan_to_num(readings[:, variable] - expected)]
        errors += [error, -error * is_read[:, [variable]]]


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_reading_counts_as_far_as_the_variables_share_their_noise(is_shared):
    y = READINGS[:500, 1]
    costly = 3 * (y if is_shared else CHEAP[:500]) + np.random.default_rng(1).normal(0, 0.1, 500)
    model = CokrigingRegressor(EACH).fit(X[:500], np.c_[np.r_[costly[:60], [np.nan] * 440], y])
    at, beside = (model.predict(X[60:500] + step, True, True) for step in (0, 1e-6))
    ratio = np.std(at[0][:, 0] - costly[60:]) / np.std(beside[0][:, 0] - costly[60:])
    assert ratio < (0.4 if is_shared else 1.1)
    assert coverage(costly[60:], at[0][:, 0], at[1][:, 0]) > 0.9


def test_row_order_and_pickling_do_not_matter(model):
    expected = model.predict(X, True)
    assert_allclose(clone(model).fit(X[449::-1], Y[::-1]).predict(X, True), expected, atol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X, True), expected)


def test_named_variables_on_geometries_are_mapped():
    points = GeoSeries.from_xy(*X[:450].T, crs=4326)
    model = CokrigingRegressor(EACH).fit(points, pd.DataFrame(Y[:, :2], columns=["cd", "zn"]))
    grid = model.predict_grid((2, 8, 3, 7), shape=(2, 2))
    mean, std = model.predict(GeoSeries.from_xy([2, 8], [3, 3], crs=4326), return_std=True)
    assert_allclose(grid["mean"][0], mean)
    assert_allclose(grid["std"].sel(field="cd")[0], std[:, 0])
    with pytest.raises(ValueError, match="must have the columns"):
        model.score(points, pd.DataFrame(Y[:, :2], columns=["zn", "cd"]))
    with pytest.raises(ValueError, match="polygons or lines"):
        model.predict(points.to_crs(3857).buffer(9000))


def test_dates_and_a_learner():
    table = pd.DataFrame(X[:450], columns=["x", "y"]).assign(depth=OWN[:450])
    table.insert(0, "day", np.datetime64("2020-01-01") + np.arange(450) % 4)
    each = clone(EACH).set_params(time="day", mean=DecisionTreeRegressor(max_depth=2))
    model = CokrigingRegressor(each).fit(table, Y[:, :2])
    assert model.score(table[:300], FIELDS[:300, :2]) > 0.9
    assert np.all(model.predict(table, return_std=True)[1] > 0)


def test_the_score_ignores_gaps_so_that_a_search_works(model):
    mean = model.predict(X[:450])
    each = [r2_score(y[y == y], m[y == y]) for y, m in zip(Y.T, mean.T, strict=True)]
    assert model.score(X[:450], Y) == pytest.approx(np.mean(each))
    std = model.predict(X[:450], True, True)[1]
    each = []
    for y, m, s in zip(Y.T, mean.T, std.T, strict=True):
        each.append(crps(y[y == y], m[y == y], s[y == y]))
    assert crps_scorer(model, X[:450], Y) == pytest.approx(-np.mean(each))
    folds = KFold(2, shuffle=True, random_state=0)
    each = FRKRegressor(fine_scale="white", local_variance=False)
    search = GridSearchCV(CokrigingRegressor(each), {"estimator__n_knots": [6, 150]}, cv=folds)
    assert search.fit(X[:450], Y[:, :2]).best_params_ == {"estimator__n_knots": 150}


def test_bad_input_is_refused_and_leaves_the_model_as_it_was(model):
    before = model.predict(X)
    sparse = Y.copy()
    sparse[375:, 0] = np.nan
    for rows, y, message in [
        (X[:450], pd.DataFrame(sparse, columns=list("abc")), "Column a of y has 5 readings"),
        (X[:450], np.nan_to_num(Y, nan=np.inf), "infinite"),
        (X, Y, "inconsistent numbers of samples"),
        (da.from_array(X[:450]), Y, "Dask"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(rows, y)
    assert_array_equal(model.predict(X), before)
    with pytest.raises(ValueError, match="variances of its own"):
        CokrigingRegressor(FRKRegressor(noise_variance=1)).fit(X[:450], Y)
    with pytest.raises(TypeError, match="must be an FRKRegressor"):
        CokrigingRegressor(FRKClassifier()).fit(X[:450], Y)


def test_blocks_agree_with_rows_and_with_draws(model):
    places = np.vstack([X[295:305], X[500:530]])
    mean, std = model.predict(places, return_std=True)
    singles = model.predict_blocks(places, np.arange(40), return_std=True)
    assert_allclose(singles, (mean, std), rtol=0.03)
    is_east = places[:, 0] > 5
    totals, errors = model.predict_blocks(places, is_east, return_std=True, total=True)
    assert_allclose(totals[1], mean[is_east].sum(axis=0))
    drawn = model.sample_y(places, 4000)[is_east].sum(axis=0)
    assert_allclose(errors[1], drawn.std(axis=1), rtol=0.05)


def test_draws_of_related_variables_err_together(model):
    draws = model.sample_y([[10.5, 10.5]], 2000)[0]
    assert np.corrcoef(draws[0], draws[1])[0, 1] > 0.5


def test_residuals_are_standardised_errors_with_gaps(model):
    readings = READINGS[450:].copy()
    readings[::2, 0] = np.nan
    mean, std = model.predict(X[450:], return_std=True, include_noise=True)
    residuals = diagnostics.quantile_residuals(model, readings, X=X[450:])
    assert_allclose(residuals, (readings - mean) / std)


def test_the_summary_has_each_variable_and_names_the_earlier_ones(model):
    text = model.summary()
    assert text.index("VARIABLE 1") < text.index("VARIABLE 2") < text.index("VARIABLE 0")
    assert text.count("kriging of 1") == 2


def test_what_needs_one_fit_points_to_the_estimators(model):
    assert not hasattr(model, "loo_predict")
    with pytest.raises(ValueError, match="estimators_"):
        diagnostics.quantile_residuals(model, Y)
    with pytest.raises(TypeError, match="estimators_"):
        diagnostics.semivariogram(model, X[:450], Y)


def test_a_one_dimensional_y_is_kriged_alone():
    model = CokrigingRegressor(EACH).fit(X[:200], READINGS[:200, 1])
    alone = clone(EACH).fit(X[:200], READINGS[:200, 1])
    assert_allclose(
        model.predict(X[200:], return_std=True), alone.predict(X[200:], return_std=True)
    )
    assert model.sample_y(X[:5], 3, include_noise=True).shape == (5, 3)
    assert model.score(X, READINGS[:, 1]) == pytest.approx(alone.score(X, READINGS[:, 1]))
