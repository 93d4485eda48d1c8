"""StackedFRKRegressor."""

import pickle

import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_frk import (
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    diagnostics,
    metrics,
)

from cases import wave_field

pytestmark = pytest.mark.filterwarnings("ignore:y is never negative", "ignore:.*gross errors")
LEVELS = np.linspace(0.01, 0.99, 50)


def survey(n=1600):
    """Amounts that are often zero, and jump where two covariates agree."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(0, 100, (n, 3)), columns=["x", "y", "wet"])
    X["soil"] = rng.choice(["clay", "sand"], n)
    f = wave_field(rng, 50, 1.5, n_waves=200)(X[["x", "y"]].to_numpy())
    jump = 2 * ((X["wet"] > 50) == (X["soil"] == "clay")).to_numpy()
    return X, f, np.maximum(f + jump - 0.5 + rng.normal(0, 0.3, n), 0) ** 2


@pytest.fixture(scope="module")
def model():
    X, _, y = survey()
    return StackedFRKRegressor().fit(X[:800], y[:800])


def test_forests_mend_a_shape_that_the_kriging_lacks(model):
    X, _, y = (part[800:] for part in survey())
    assert model.weights_.sum() == pytest.approx(1)
    assert metrics.crps_scorer(model, X, y) > 0.8 * metrics.crps_scorer(model.estimator_, X, y)
    assert model.score(X, y) > model.estimator_.score(X, y)
    assert metrics.coverage_scorer(model, X, y) > -0.045
    assert abs(diagnostics.quantile_residuals(model, y, X=X).mean()) < 0.15
    assert "Stacked with the weights" in model.summary()


def test_quantiles_rise_from_exact_zeros_and_agree_with_all_else(model):
    X, _, y = (part[800:] for part in survey())
    quantiles = model.predict_quantiles(X, LEVELS)
    assert np.diff(quantiles).min() >= 0 == quantiles.min()
    assert np.mean(model.predict_exceedance(X, 0)) == pytest.approx(np.mean(y > 0), abs=0.06)
    row = quantiles[:, 10].argmax()
    assert_allclose(
        model.predict_exceedance(X[row : row + 1], quantiles[row, 10:]),
        [1 - LEVELS[10:]],
        atol=0.02,
    )
    mean, std = model.predict(X, return_std=True, include_noise=True)
    assert np.mean(np.abs(mean - quantiles.mean(axis=1))) < 0.05 * std.mean()
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X[:9]), model.predict(X[:9]))
    grid = model.predict_grid(
        (5, 5, 7, 7), 1, covariates={"wet": 30, "soil": "clay"}, quantiles=0.5
    )
    node = pd.DataFrame({"x": [5], "y": 7, "wet": 30, "soil": "clay"})
    assert_allclose(
        [grid["mean"].item(), grid["quantiles"].item()],
        [model.predict(node)[0], model.predict_quantiles(node, 0.5).item()],
    )


@pytest.mark.filterwarnings("ignore:.*no training row had")
@pytest.mark.parametrize("change", [{"x": 125}, {"wet": 120}, {"soil": "peat"}])
def test_beyond_the_data_the_estimator_takes_over(model, change):
    X = survey()[0][800:900].assign(**change)
    levels = [0.05, 0.5, 0.95]
    own = model.estimator_.predict_quantiles(X, levels, include_noise=True).clip(min=0)
    found = model.predict_quantiles(X, levels)
    assert_allclose(found[:, 1], own[:, 1], rtol=0.01, atol=0.05)
    assert np.all((found - own)[:, [0, 2]] * [-1, 1] > -0.05)


def test_intervals_do_not_shrink_beyond_the_range_of_a_covariate():
    rng = np.random.default_rng(0)
    X = rng.random((1000, 3))
    y = np.sin(5 * X[:, 0]) + (0.1 + X[:, 2]) * rng.normal(size=1000)
    model = StackedFRKRegressor(FRKRegressor(robust=False)).fit(X, y)
    calm, edge, beyond = (
        np.ptp(model.predict_quantiles(np.c_[X[:100, :2], [z] * 100], [0.05, 0.95]), axis=1).mean()
        for z in (0.1, 0.99, 1.2)
    )
    assert beyond > 0.97 * edge > 1.5 * calm
    assert "new reading" in model.predict_grid(shape=(2, 2), covariates={2: 0.5})["std"].long_name


def test_on_a_gaussian_field_the_answer_is_the_estimators_own():
    X, f, _ = survey(400)
    X = X[["x", "y"]]
    y = f + np.random.default_rng(1).normal(0, 0.3, 400)
    model = StackedFRKRegressor().fit(X, y)
    assert model.weights_.tolist() == [1, 0, 0]
    assert_array_equal(
        model.predict(X + 1, True), model.estimator_.predict(X + 1, True, include_noise=True)
    )


def test_the_order_of_the_rows_and_the_threads_do_not_matter(model):
    X, _, y = survey()
    other = StackedFRKRegressor(FRKRegressor(n_jobs=2)).fit(X[799::-1], y[799::-1])
    assert_allclose(other.predict(X[800:]), model.predict(X[800:]), atol=1e-4)


@pytest.mark.parametrize("kind", ["binomial", "hurdle", "time"])
@pytest.mark.mostly_slow
def test_exposures_weights_geometries_and_times(kind):
    (X, _, y) = survey(700)
    rng = np.random.default_rng(0)
    X = geopandas.GeoDataFrame(
        X[["wet", "soil"]], geometry=geopandas.points_from_xy(X["x"], X["y"])
    )
    X["n"] = rng.integers(1, 9, 700)
    estimator = {"hurdle": HurdleRegressor(), "time": FRKRegressor(time="n")}.get(kind)
    if kind == "binomial":
        y = rng.binomial(X["n"], y / (1 + y))
        estimator = GeneralizedFRKRegressor(family=kind, exposure="n")
    model = StackedFRKRegressor(estimator).fit(X[:500], y[:500], rng.uniform(0.5, 2, 500))
    assert metrics.crps_scorer(model, X[500:], y[500:]) > metrics.crps_scorer(
        model.estimator_, X[500:], y[500:]
    )
    quantiles = model.predict_quantiles(X[500:], LEVELS)
    assert quantiles.min() == 0
    assert kind != "binomial" or (
        np.all(X["n"][500:].to_numpy() >= quantiles.T) and not np.any(quantiles % 1)
    )


def test_what_is_the_estimators_is_refused_in_words(model):
    X, _, y = survey(60)
    for name in ("predict_blocks", "sample_y"):
        assert not hasattr(model, name)
    with pytest.raises(ValueError, match="use its estimator_"):
        model.predict_quantiles(X, 0.5, include_noise=False)
    with pytest.raises(ValueError, match="Dask"):
        StackedFRKRegressor().fit(da.zeros((60, 2)), y)


@pytest.mark.filterwarnings("ignore:No spatial signal")
def test_counts_that_never_exceeded_one_are_not_bounded_there():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(0, 10, (300, 2)), np.ones(300)])
    model = StackedFRKRegressor(GeneralizedFRKRegressor(exposure=2))
    model.fit(X, 1 * (rng.random(300) < 0.05))
    assert model.predict_exceedance([[5, 5, 500]], 5) > 0.8
