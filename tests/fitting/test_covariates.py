"""A learner as the mean, and a covariate as an axis of δ."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from geopandas import GeoDataFrame, GeoSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor

from sklearn_frk import FRKClassifier, FRKRegressor, GeneralizedFRKRegressor, diagnostics
from sklearn_frk.metrics import coverage

from cases import finite_differences, first_of, wave_field
from dense import DenseKriging

pytestmark = pytest.mark.filterwarnings("ignore:No spatial signal")
RNG = np.random.default_rng(0)
X = RNG.uniform([0, 0, -2], [10, 10, 2], (900, 3))
FIELD = np.sin(X[:, 0]) * np.cos(X[:, 1] / 2) + X[:, 2] ** 2
Y = FIELD + RNG.normal(0, 0.2, 900)
TREES = ExtraTreesRegressor(15, min_samples_leaf=3)


def rmse(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


@pytest.fixture(scope="module")
def model():
    return FRKRegressor(mean=TREES, n_knots=150, anisotropy=False).fit(X[:500], Y[:500])


def test_a_learner_finds_a_curved_effect_with_honest_intervals(model):
    linear = clone(model).set_params(mean=None).fit(X[:500], Y[:500])
    mean, std = model.predict(X[500:], return_std=True, include_noise=True)
    assert rmse(mean, FIELD[500:]) < 0.3 * rmse(linear.predict(X[500:]), FIELD[500:])
    assert 0.92 < coverage(Y[500:], mean, std) < 0.99
    assert rmse(model.loo_predict(), Y[:500]) == pytest.approx(rmse(mean, Y[500:]), rel=0.2)
    assert model.coef_.shape == (3,)
    assert "learner" in model.summary()
    assert not hasattr(TREES, "estimators_")


@pytest.mark.usefixtures("flat_slopes")
def test_it_is_kriging_on_the_cross_fitted_prediction(model):
    model = clone(model).fit(X[:500], Y[:500])
    learner = model._posterior.design.columns.learner
    each = np.transpose([member.predict(X) for member in learner.members])
    folds = learner.folds.of_places(X[:500])
    assert_array_equal(np.bincount(folds), [100] * 5)
    assert all(m.estimators_[0].tree_.n_node_samples[0] == 400 for m in learner.members)
    distances = cdist(X[500:, :2], X[:500, :2])
    weights = np.transpose([distances[:, folds == fold].min(axis=1) ** -2 for fold in range(5)])
    elsewhere = np.average(each[500:], axis=1, weights=weights)
    whole = np.c_[X, np.r_[each[np.arange(500), folds], elsewhere]]
    plain = clone(model).set_params(mean=None).fit(whole[:500], Y[:500])
    readings = model.predict(X, True, include_noise=True)
    assert_allclose(readings, plain.predict(whole, True, include_noise=True), atol=1e-8)


def test_neither_row_order_nor_the_kind_of_table_nor_pickling_matters(model):
    other = clone(model).set_params(n_jobs=2).fit(sparse.csr_array(X[499::-1]), Y[499::-1])
    assert_allclose(other.predict(X), model.predict(X), atol=1e-7)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    assert_allclose(model.predict(da.from_array(X, (400, 3))).compute(), model.predict(X))


def test_maps_blocks_samples_and_checks_use_the_learner(model):
    grid = model.predict_grid((2, 8, 3, 7), shape=(2, 2), covariates={2: [[1.5, 0], [0, np.nan]]})
    assert_allclose(grid["mean"][0], model.predict([[2, 3, 1.5], [8, 3, 0]]))
    assert np.isnan(grid["mean"][1, 1])
    mean = model.predict(X[600:610])
    assert_allclose(model.predict_blocks(X[600:610], np.zeros(10)), mean.mean())
    assert_allclose(model.sample_y(X[600:610], 2000).mean(axis=1), mean, atol=0.03)
    assert_allclose(sum(model.predict_components(X[600:610])), mean)
    assert diagnostics.semivariogram(model, X[:500], Y[:500]).empirical.max() < 0.5
    assert len(diagnostics.find_outliers(model)) < 3


def test_a_learner_that_knows_stations_by_heart_does_no_harm():
    rng = np.random.default_rng(0)
    day = np.arange(20).repeat(60)
    stations = np.tile(np.c_[rng.uniform(0, 10, (60, 2)), rng.normal(size=60)], (20, 1))
    rows = np.c_[stations, day, day]
    is_new = np.arange(1200) % 60 >= 40
    y = wave_field(rng, 4, 1.5, (1, 1, 1))(rows[:, [0, 1, 3]]) + rng.normal(0, 0.1, 1200)
    y += np.tile(rng.normal(0, 0.3, 60), 20)
    plain, learnt = (
        FRKRegressor(mean=mean, time=3, n_knots=100).fit(rows[~is_new], y[~is_new])
        for mean in (None, TREES)
    )
    errors = [rmse(model.predict(rows[is_new]), y[is_new]) for model in (plain, learnt)]
    assert errors[1] < 1.02 * errors[0]


@pytest.mark.parametrize("family", ["poisson", "box_cox", "classes"])
@pytest.mark.mostly_slow
def test_the_other_estimators(family):
    rng = np.random.default_rng(0)
    model = GeneralizedFRKRegressor(family=family)
    y = rng.poisson(np.exp(FIELD / 2))
    if family == "classes":
        model = FRKClassifier()
        y = rng.logistic(2 * FIELD - 3) > 0
    linear, learnt = (
        clone(model).set_params(mean=mean, n_knots=100, anisotropy=False).fit(X[:500], y[:500])
        for mean in (None, TREES)
    )
    assert learnt.score(X[500:], y[500:]) > linear.score(X[500:], y[500:]) + 0.15
    assert np.isfinite(learnt.loo_predict()).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These look like fill")
def test_named_columns_of_polygons_reach_the_learner_with_weights_and_without_gross_errors():
    square = make_column_transformer((PolynomialFeatures(), ["depth"]))
    model = FRKRegressor(mean=make_pipeline(square, LinearRegression()), n_knots=100)
    table = GeoDataFrame({"depth": X[:, 2]}, geometry=GeoSeries.from_xy(*X[:, :2].T))
    areas = table[:150].set_geometry(table[:150].buffer(0.1, cap_style="square"))
    model.fit(areas, np.r_[99, Y[1:150]], np.arange(150) > 0)
    assert rmse(model.predict(table[500:]), FIELD[500:]) < 0.25
    with pytest.warns(UserWarning, match="gross errors"):
        model.fit(table[:300], np.r_[90, Y[1:300]])
    assert_array_equal(model.outliers_, [0])
    assert rmse(model.predict(table[500:]), FIELD[500:]) < 0.2


def test_the_learner_can_be_searched():
    model = FRKRegressor(mean=DecisionTreeRegressor(), n_knots=60, anisotropy=False)
    search = GridSearchCV(model, {"mean__max_depth": [1, 4]}, cv=2).fit(X[:400], Y[:400])
    assert search.best_params_ == {"mean__max_depth": 4}


def test_bad_requests_for_a_learner(model):
    with pytest.warns(UserWarning, match="Covariates lie far outside"):
        model.predict([[5, 5, 40]])
    with pytest.raises(ValueError, match="NaN or inf: 1 in column 2"):
        model.predict([[5, 5, np.nan]])
    for options, rows, y, message in [
        ({"mean": LogisticRegression()}, X, Y, "must be None or a scikit-learn regressor"),
        ({"mean": "constant"}, X, Y, "set trend"),
        ({}, da.from_array(X), da.from_array(Y), "a Dask collection"),
        ({}, X, np.c_[Y, Y], "y of several columns"),
        ({"time": 2}, X, Y, "reads only the covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(model).set_params(**options).fit(rows, y)


def hills(n, seed=0):
    """A field that varies along the second of two covariates too."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0, [10, 10, 1, 900], (n, 4))
    field = wave_field(rng, 6, 1.5, (1, 1, 60))(rows[:, [0, 1, 3]])
    return rows, field + rng.normal(0, 0.05, n)


@pytest.mark.slow
def test_delta_finds_the_covariate_along_which_it_varies():
    rows, y = hills(900)
    table = pd.DataFrame(rows, columns=["x", "y", "cover", "height"])
    model, flat = (FRKRegressor(anisotropy=a).fit(table[:600], y[:600]) for a in ("auto", False))
    mean, std = model.predict(table[600:], return_std=True, include_noise=True)
    assert rmse(mean, y[600:]) < 0.4 * rmse(flat.predict(table[600:]), y[600:])
    assert 0.9 < coverage(y[600:], mean, std) < 0.99
    assert "also varies along height" in model.summary()
    assert model.fine_scale_axis_ranges_.shape == (2,)
    assert model.predict_grid(shape=(2, 2), covariates={"cover": 0, "height": 9})["std"].ndim == 2

    reusing = FRKRegressor(covariance=pickle.loads(pickle.dumps(model.covariance_)))
    assert_allclose(reusing.fit(table[:600], y[:600]).predict(table[600:]), mean, atol=1e-6)
    with pytest.raises(ValueError, match="depends on the covariates"):
        reusing.fit(table.drop(columns="cover"), y)
    changed = (table * [1, 1, 3, -0.01] + [0, 0, 5, 7]).iloc[::-1]
    model.fit(changed[300:], y[599::-1])
    assert_allclose(model.predict(changed[:300])[::-1], mean, atol=1e-6)


def test_a_covariate_that_acts_linearly_is_no_axis():
    model = FRKRegressor(fine_scale="matern").fit(X, Y - X[:, 2] ** 2 + X[:, 2])
    assert "also varies" not in model.summary()


@pytest.mark.usefixtures("all_neighbours")
@pytest.mark.slow
@pytest.mark.usefixtures("converged_slopes")
def test_delta_along_a_covariate_agrees_with_dense_algebra():
    rows, y = hills(130)
    model = FRKRegressor(n_knots=40, local_variance=False).fit(rows[:110], y[:110])
    assert "also varies along x3" in model.summary()
    dense = DenseKriging(model, rows[:110], y[:110])
    assert model.log_likelihood_ == pytest.approx(dense.restricted_log_likelihood(), abs=1e-6)
    for found, expected in zip(
        model.predict(rows[100:], return_cov=True), dense.predict(rows[100:]), strict=True
    ):
        assert_allclose(found, expected, atol=1e-6)
    start, objective = first_of(model, rows, y)
    differences = finite_differences(lambda other: objective(other).value, start)
    assert_allclose(objective(start).derivatives[0], differences, rtol=1e-4, atol=1e-4)
