"""Compact models, which hold no reading and no site."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from sklearn_frk import (
    CokrigingRegressor,
    FRKClassifier,
    FRKRegressor,
    GeneralizedFRKRegressor,
    HurdleRegressor,
    StackedFRKRegressor,
    Variogram,
    diagnostics,
)

from cases import wave_field

pytestmark = pytest.mark.filterwarnings("ignore:.*gross errors")


def survey(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (n, 3))
    field = wave_field(np.random.default_rng(0), 3, 0.5, n_waves=300)(X[:, :2])
    return X, field * (1 + X[:, 0] / 3) + X[:, 2] / 5 + rng.normal(0, 0.1, n)


def variant(name):
    X, y = survey()
    stations = np.column_stack([X[np.arange(600) % 60], np.arange(600) // 60])
    lone_levels = pd.DataFrame(X, columns=["x", "y", "a"]).assign(
        farm=np.minimum(np.arange(600), 5).astype(str)
    )
    squares = geopandas.GeoSeries.from_xy(*X[:150, :2].T).buffer(0.2, cap_style="square")
    return {
        "default": (FRKRegressor(), X, y + 99 * (np.arange(600) == 3)),
        "white": (FRKRegressor(fine_scale="white"), X, y),
        "paper": (FRKRegressor(method="em", n_knots=30, tol=0.05, robust=False), X, y),
        "sphere": (FRKRegressor(metric="great_circle"), X, y),
        "stations": (FRKRegressor(time=3), stations, y[np.arange(600) % 60] + y / 5),
        "groups": (FRKRegressor(effects={"a": "varying"}), lone_levels, y),
        "power": (FRKRegressor(power=0), X, np.exp(y / 3)),
        "polygons": (FRKRegressor(), squares, y[:150]),
        "counts": (GeneralizedFRKRegressor(), X, np.rint(np.exp(y / 3))),
        "presence": (FRKClassifier(), X, y > 1),
        "hurdle": (HurdleRegressor(), X, y.clip(0)),
    }[name]


NAMES = "default white paper sphere stations groups power polygons counts presence hurdle"


@pytest.mark.parametrize("name", NAMES.split())
def test_the_file_holds_no_training_value_and_predicts_the_same(name):
    model, X, y = variant(name)
    whole = pickle.dumps(model.fit(X, y))
    compact = model.compact()
    saved = pickle.dumps(compact)
    table = X.centroid.get_coordinates() if name == "polygons" else X
    values = np.append(np.asarray(table)[:, :3].astype(float), y)
    patterns = [value.tobytes() for value in values[values % 1 != 0]]
    assert not any(pattern in saved for pattern in patterns)
    assert sum(pattern in whole for pattern in patterns) > len(y) / 4
    assert pickle.dumps(model) == whole

    loaded = pickle.loads(saved)
    assert_array_equal(loaded.predict_quantiles(X, 0.9), compact.predict_quantiles(X, 0.9))
    assert loaded.score(X[4:], y[4:]) > 0.3
    assert np.isfinite(loaded.sample_y(X[:20], 2)).all()
    assert np.isfinite(loaded.predict_blocks(X[:20], np.zeros(20), return_std=True)).all()
    assert loaded.summary()
    assert_array_equal(loaded.compact().predict(X), loaded.predict(X))
    with pytest.raises(ValueError, match="compact"):
        loaded.loo_predict()


def test_the_errors_allow_for_the_lost_detail():
    X, y = survey(4000)
    compact = FRKRegressor().fit(X[:2000], y[:2000]).compact()
    mean, std = compact.predict(X[2000:], return_std=True, include_noise=True)
    assert np.mean(np.abs(y[2000:] - mean) < 1.96 * std) > 0.93
    # The errors of the knots and of δ partly cancel, which a compact model cannot know.
    assert np.linalg.norm(std) < 1.5 * np.linalg.norm(y[2000:] - mean)
    _, covariance = compact.predict(X[0] + np.outer([0, 0.01], [1, 0, 0]), return_cov=True)
    assert covariance[0, 1] > 0.9 * covariance[0, 0]


def test_with_a_white_delta_nothing_is_lost_between_the_sites():
    X, y = survey()
    model = FRKRegressor(fine_scale="white", local_variance=False).fit(X, y)
    assert_allclose(model.compact().predict(X + 0.01, True), model.predict(X + 0.01, True))


def test_the_size_does_not_grow_with_the_rows():
    few, many = (
        len(pickle.dumps(FRKRegressor(n_knots=300, b_bounds="fixed").fit(*survey(n)).compact()))
        for n in (2000, 20_000)
    )
    assert many < 1.3 * few


def test_what_cannot_drop_its_rows_refuses():
    X, y = survey(200)
    for model, readings in [
        (StackedFRKRegressor(), y),
        (CokrigingRegressor(), np.column_stack([y, y**2])),
        (FRKRegressor(mean=LinearRegression()), y),
        (FRKRegressor(covariance=Variogram()), y),
    ]:
        with pytest.raises(ValueError, match="cannot be compact"):
            model.fit(X, readings).compact()
    with pytest.raises(ValueError, match="compact"):
        diagnostics.find_outliers(FRKRegressor().fit(X, y).compact())
