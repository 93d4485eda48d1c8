"""The regressor in `mean`: honest folds, and scikit-learn's conventions."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from benchmarks.yardstick import sweep
from sklearn_frk import CokrigingRegressor, FRKRegressor, GeneralizedFRKRegressor, metrics

QUICK = {"n_knots": 40, "b_bounds": "fixed", "fine_scale": "white", "local_variance": False}


class Recorder(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        self.X_ = X
        self.weight_ = sample_weight
        self.ridge_ = Ridge().fit(X, y)
        return self

    def predict(self, X):
        return self.ridge_.predict(X)


def table(seed=0, n=150):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(0, 10, (n, 3)), columns=["x", "y", "a"])
    return X, np.sin(X["x"] / 2) + np.abs(X["a"] - 5) / 3 + rng.normal(0, 0.2, n)


def members(model):
    return model._posterior.design.columns.learner.members


@pytest.mark.parametrize(
    "design", ["clusters", "boreholes", "shared-by-days", "shared-by-districts"]
)
@pytest.mark.mostly_slow
def test_a_forest_leaves_intervals_as_honest_as_they_were(design):
    with_forest, without = (sweep.trial(design, option, 0) for option in ("forest", "default"))
    assert with_forest[1] > min(without[1], 0.93) - 0.03


@pytest.mark.parametrize("decimals", [8, 1])
@pytest.mark.mostly_slow
def test_a_forest_does_not_recognise_days_that_have_no_date(decimals):
    X, y, _ = sweep.undated_days(np.random.default_rng(0))
    X = (5 * X).round(decimals)

    def coverage(model):
        model.fit(X[:500], y[:500])
        low, high = model.predict_quantiles(X[500:], [0.025, 0.975], include_noise=True).T
        return np.mean((low < y[500:]) & (y[500:] < high))

    # One more coefficient, fitted on 25 days, costs about 0.02. Recognising the days costs 0.18.
    assert coverage(FRKRegressor(mean=RandomForestRegressor(20))) > coverage(FRKRegressor()) - 0.06


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_whole_numbers_are_classes_and_a_new_one_has_their_variance():
    X, y = table(n=400)
    rng = np.random.default_rng(1)
    code = rng.integers(12, size=400)
    X, y = X.assign(a=7 * code), y - np.abs(X["a"] - 5) / 3 + rng.normal(0, 2, 12)[code]
    model = FRKRegressor(mean=RandomForestRegressor(20), **QUICK).fit(X[:300], y[:300])
    assert model.score(X[300:], y[300:]) > 0.9
    _, (known, new) = model.predict(X.iloc[[0, 0]].assign(a=[7, 8]), return_std=True)
    assert known < 0.7
    assert new > 1.3


@pytest.mark.parametrize("effect", [np.sin, np.abs, np.sign])
@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_a_rounded_covariate_marks_no_sets(effect):
    X, y = table(n=500)
    rounded = (2 * X["a"]).round() / 2 - 5.1
    y += 2 * effect(rounded) - np.abs(X["a"] - 5) / 3
    model = FRKRegressor(mean=DecisionTreeRegressor(), **QUICK).fit(X.assign(a=rounded), y)
    assert len(members(model)) == 5


@pytest.mark.parametrize("seed", range(3))
def test_a_learner_that_reads_a_group_leaves_its_variance_to_the_group(seed):
    X, y = table(n=600)
    rng = np.random.default_rng(seed)
    batch = np.append(np.arange(400) % 20, 20 + np.arange(200))
    X = X.assign(batch=batch.astype(str))
    y = y + rng.normal(size=220)[batch]
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["batch"]), remainder="passthrough"
    )
    widths = []
    for mean in (None, make_pipeline(encoder, Ridge())):
        model = FRKRegressor(mean=mean).fit(X[:400], y[:400])
        with pytest.warns(UserWarning, match="no training row had"):
            widths.append(model.predict(X[400:], return_std=True)[1].mean())
    assert widths[1] == pytest.approx(widths[0], rel=0.3)


def test_the_map_does_not_jump_at_a_training_place():
    X, y = table()
    model = FRKRegressor(mean=DecisionTreeRegressor(max_depth=3), noise_variance=1, **QUICK)
    with pytest.warns(UserWarning, match="noise_variance"):
        learner = model.fit(X, y)._posterior.design.columns.learner
    assert_allclose(learner(X.to_numpy() + 1e-7), learner(X.to_numpy()), atol=1e-6)


def test_the_learner_gets_shuffled_rows_with_their_names_and_types():
    X, y = table()
    X = X.assign(a=X["a"].round().astype("Int16"), wet=X["y"] > 5, y=X["y"].astype("float32"))
    seen = members(FRKRegressor(mean=Recorder(), **QUICK).fit(X, y))[0].X_
    assert seen.dtypes.to_dict() == X.dtypes.to_dict()
    assert np.abs(seen.astype(float).corrwith(pd.Series(range(len(seen))))).max() < 0.3


@pytest.mark.parametrize(
    ("learner", "inner"),
    [
        (make_pipeline(StandardScaler(), make_pipeline(Recorder())), lambda fit: fit[-1][-1]),
        (GridSearchCV(make_pipeline(Recorder()), {}, cv=2), lambda fit: fit.best_estimator_[0]),
        (TransformedTargetRegressor(Recorder()), lambda fit: fit.regressor_),
        (VotingRegressor([("only", Recorder())]), lambda fit: fit.estimators_[0]),
    ],
)
def test_weights_reach_a_nested_learner(learner, inner):
    model = FRKRegressor(mean=learner, **QUICK).fit(*table(), np.resize([1, 3], 150))
    assert set(inner(members(model)[0]).weight_) == {0.5, 1.5}


def test_weights_are_routed_or_else_said_to_be_lost():
    weight = np.resize([1, 3], 150)
    with sklearn.config_context(enable_metadata_routing=True):
        learner = make_pipeline(Recorder().set_fit_request(sample_weight=True))
        assert members(FRKRegressor(mean=learner, **QUICK).fit(*table(), weight))[0][
            0
        ].weight_.any()
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        FRKRegressor(mean=KNeighborsRegressor(), **QUICK).fit(*table(), weight)


def test_splitters_and_grids_are_seeded_in_a_copy():
    grid = {"ridge": [RandomForestRegressor(2)]}
    search = GridSearchCV(make_pipeline(Ridge()), grid, cv=KFold(2, shuffle=True))
    first, second = (FRKRegressor(mean=search, **QUICK).fit(*table()) for _ in range(2))
    assert_array_equal(first.predict(table(1)[0]), second.predict(table(1)[0]))
    assert search.cv.random_state is grid["ridge"][0].random_state is None


def test_the_configuration_reaches_threads_and_dask():
    X, y = table()
    by_name = make_column_transformer(("passthrough", ["a"]))
    model = FRKRegressor(mean=make_pipeline(StandardScaler(), by_name, Ridge()), n_jobs=2, **QUICK)
    with sklearn.config_context(transform_output="pandas"):
        expected = model.fit(X, y).predict(X)
        lazy = model.predict(dask.dataframe.from_pandas(X, 2))
    assert_allclose(lazy.compute(), expected)


@pytest.mark.parametrize("family", [None, "box_cox", "gamma"])
@pytest.mark.mostly_slow
def test_a_frozen_learner_predicts_y(family):
    (X, y) = table()
    (other, other_y) = table(1, 2000)
    (new, truth) = table(2)
    frozen = FrozenEstimator(KNeighborsRegressor(20).fit(other[["a", "x"]], np.exp(other_y)))
    model = GeneralizedFRKRegressor(family=family) if family else FRKRegressor()
    assert model.set_params(mean=frozen).fit(X, np.exp(y)).score(new, np.exp(truth)) > 0.75
    assert members(model) == [frozen]


def test_each_variable_of_cokriging_gives_its_learner_the_names():
    X, y = table()
    Y = pd.DataFrame({"zinc": y, "gold": (2 * y + np.sin(X["y"] / 2)).mask(X.index > 90)})
    model = CokrigingRegressor(FRKRegressor(mean=Recorder(), **QUICK)).fit(X, Y)
    names = [*X.columns, "kriging of zinc", "residual of zinc"]
    assert list(members(model.estimators_[1])[0].X_.columns) == names
    assert model.score(X, Y) > 0.8


def test_scorers_unwrap_searches_and_nested_pipelines():
    X, y = table()
    pipeline = make_pipeline(StandardScaler(), make_pipeline("passthrough", FRKRegressor(**QUICK)))
    search = GridSearchCV(pipeline, {}, cv=2).fit(X, y)
    scaler, (_, model) = search.best_estimator_
    expected = metrics.log_scorer(model, scaler.transform(X), y)
    assert metrics.log_scorer(search, X, y) == expected
    assert metrics.log_scorer(FrozenEstimator(search), X, y) == expected
